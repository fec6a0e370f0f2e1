//! Counters. The store does the arithmetic, exactly over all of `i64`.

use std::sync::Arc;

use super::ValueWriter;
use super::pair::value_of;
use crate::error::{Error, ErrorKind};
use crate::store::{Arithmetic, Status, Update};
use crate::tiered::Expiry;

struct Outcome {
    changed: bool,
    number: i64,
}

/// A key without a value gets the cache's TTL; one with a value keeps the time that it has left.
impl ValueWriter<i64> {
    /// Adds `amount`, which may be negative, and returns the sum. A missing key counts as zero.
    ///
    /// It is never sent twice and never queued. After an error of the kind
    /// [`OutcomeUnknown`](ErrorKind::OutcomeUnknown) it may have been applied; after any other it was not.
    pub async fn increment(&self, key: &str, amount: i64) -> Result<i64, Error> {
        Ok(self.combine(key, Arithmetic::Add, amount, None).await?.number)
    }

    /// [`increment`](Self::increment) with an expiry of its own for a key that it creates.
    pub async fn increment_with(
        &self,
        key: &str,
        amount: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<i64, Error> {
        Ok(self.combine(key, Arithmetic::Add, amount, Some(expiry.into())).await?.number)
    }

    /// Stores `number` if the key has no value or a lower one. True if it did.
    pub async fn set_if_higher(&self, key: &str, number: i64) -> Result<bool, Error> {
        Ok(self.combine(key, Arithmetic::Max, number, None).await?.changed)
    }

    /// Stores `number` if the key has no value or a higher one. True if it did.
    pub async fn set_if_lower(&self, key: &str, number: i64) -> Result<bool, Error> {
        Ok(self.combine(key, Arithmetic::Min, number, None).await?.changed)
    }

    async fn combine(
        &self,
        key: &str,
        arithmetic: Arithmetic,
        operand: i64,
        expiry: Option<Expiry>,
    ) -> Result<Outcome, Error> {
        let (tiers, key) = (Arc::clone(&self.front), self.key(key)?);
        let combine = async move {
            let decision = tiers.decide(&key).await?;
            let (head, life) = (decision.head(), tiers.settings.life(expiry));
            let updated =
                decision.update(Update::Number { arithmetic, operand, head: &head, life }).await?;
            let number = updated.current.and_then(|current| Some(**value_of(&current.row?)?));
            match (updated.status, number) {
                (status @ (Status::Done | Status::Unmet), Some(number)) => {
                    Ok(Outcome { changed: status == Status::Done, number })
                }
                (Status::Overflow, Some(_)) => {
                    Err(Error::new(ErrorKind::Overflow, "the increment would overflow an i64"))
                }
                _ => Err(Error::new(ErrorKind::Value, "the key holds something other than an i64")),
            }
        };
        self.front.tasks.run_to_end(combine).await
    }
}
