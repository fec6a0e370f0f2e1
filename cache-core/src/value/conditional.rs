//! Writes that depend on what L2 holds. Each is atomic across nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::pair::{Pair, value_of};
use super::{Storable, ValueWriter};
use crate::backoff::Backoff;
use crate::clock::Life;
use crate::error::{Error, ErrorKind};
use crate::store::{Expected, Status, Update};
use crate::tiered::Expiry;

/// How long a read-modify-write starts over before it gives up.
const CONTENTION_LIMIT: Duration = Duration::from_secs(10);

/// What a read-modify-write makes of the value that it has read.
pub(super) enum Edit<V> {
    Keep,
    /// With the cache's TTL.
    Replace(Arc<V>),
    /// For the time that the old value has left.
    Amend(Arc<V>),
    Remove,
}

impl<V: Storable> ValueWriter<V> {
    /// Stores a value if the key has none. True if it did.
    pub async fn add(&self, key: &str, value: V) -> Result<bool, Error> {
        self.swap(key, Expected::Absent, Some(value), None).await
    }

    /// [`add`](Self::add) with an expiry of its own.
    pub async fn add_with(
        &self,
        key: &str,
        value: V,
        expiry: impl Into<Expiry>,
    ) -> Result<bool, Error> {
        self.swap(key, Expected::Absent, Some(value), Some(expiry.into())).await
    }

    /// Stores a value, for the cache's TTL, if the key has one. True if it did.
    pub async fn replace(&self, key: &str, value: V) -> Result<bool, Error> {
        self.swap(key, Expected::Present, Some(value), None).await
    }

    /// [`replace`](Self::replace) with an expiry of its own.
    pub async fn replace_with(
        &self,
        key: &str,
        value: V,
        expiry: impl Into<Expiry>,
    ) -> Result<bool, Error> {
        self.swap(key, Expected::Present, Some(value), Some(expiry.into())).await
    }

    /// The time that the value has left in L2, as [`Expiry::After`] or [`Expiry::Never`].
    pub async fn time_left(&self, key: &str) -> Result<Option<Expiry>, Error> {
        let current = self.front.decide(&self.key(key)?).await?.read().await?;
        Ok(current.map(|current| match current.value.life {
            Life::For(left) => Expiry::After(left),
            Life::Forever => Expiry::Never,
        }))
    }

    /// Changes when the value ends; a deadline in the past removes it. False if the key has none.
    pub async fn set_expiry(&self, key: &str, expiry: impl Into<Expiry>) -> Result<bool, Error> {
        let life = self.front.settings.life(Some(expiry.into()));
        if life.is_over() {
            return self.swap(key, Expected::Present, None, None).await;
        }
        let (tiers, key) = (Arc::clone(&self.front), self.key(key)?);
        let expire = async move {
            Ok(tiers.decide(&key).await?.update(Update::Expire(life)).await?.status == Status::Done)
        };
        self.front.tasks.run_to_end(expire).await
    }

    async fn swap(
        &self,
        name: &str,
        expected: Expected<'static>,
        value: Option<V>,
        expiry: Option<Expiry>,
    ) -> Result<bool, Error> {
        let (tiers, key) = (Arc::clone(&self.front), self.key(name)?);
        let life = tiers.settings.life(expiry);
        let pair = value.filter(|_| !life.is_over()).map(|value| Pair::new(name.to_owned(), value));
        let swap = async move {
            let decision = tiers.decide(&key).await?;
            if pair.is_none() && matches!(expected, Expected::Absent) {
                return Ok(decision.read().await?.is_none());
            }
            let payload = pair.map(|pair| decision.payload(&pair)).transpose()?;
            let update =
                Update::Swap { expected, payload: payload.as_deref(), life, keep_life: false };
            Ok(decision.update(update).await?.status == Status::Done)
        };
        self.front.tasks.run_to_end(swap).await
    }

    /// Reads L2, edits here, and writes back if the bytes are still those that were read. So values
    /// are compared as values, in any codec. `edit` also yields the result, and may run again.
    pub(super) async fn modify<R: Send + 'static>(
        &self,
        name: &str,
        mut edit: impl FnMut(Option<&V>) -> (Edit<V>, R) + Send + 'static,
    ) -> Result<R, Error> {
        let (this, key, name) = (self.clone(), self.key(name)?, name.to_owned());
        let modify = async move {
            let _turn = this.turns[key.local_hash().0 as usize % this.turns.len()].lock().await;
            let (started, mut backoff) = (Instant::now(), Backoff::for_contention());
            while started.elapsed() < CONTENTION_LIMIT {
                let decision = this.front.decide(&key).await?;
                let current = decision.read().await?;
                let (edit, result) = edit(
                    current.as_ref().and_then(|current| Some(&**value_of(current.row.as_ref()?)?)),
                );
                let keep_life = matches!(edit, Edit::Amend(_));
                let payload = match edit {
                    Edit::Keep => return Ok(result),
                    Edit::Remove => None,
                    Edit::Replace(value) | Edit::Amend(value) => {
                        Some(decision.payload(&Pair::shared(name.clone(), value))?)
                    }
                };
                let update = Update::Swap {
                    expected: current.as_ref().map_or(Expected::Absent, |current| {
                        Expected::Payload(&current.value.payload)
                    }),
                    payload: payload.as_deref(),
                    life: this.front.settings.life(None),
                    keep_life,
                };
                if decision.update(update).await?.status == Status::Done {
                    return Ok(result);
                }
                tokio::time::sleep(backoff.next()).await;
            }
            Err(Error::new(ErrorKind::Contended, "other writers kept changing the value first"))
        };
        self.front.tasks.run_to_end(modify).await
    }
}

impl<V: Storable + PartialEq> ValueWriter<V> {
    /// Stores `value`, for the cache's TTL, if the key holds one that equals `expected`. True if it did.
    pub async fn replace_if_equal(&self, key: &str, expected: V, value: V) -> Result<bool, Error> {
        let value = Arc::new(value);
        self.modify(key, move |current| match current {
            Some(current) if *current == expected && *current == *value => (Edit::Keep, true),
            Some(current) if *current == expected => (Edit::Replace(value.clone()), true),
            _ => (Edit::Keep, false),
        })
        .await
    }

    /// Removes the key if it holds a value that equals `expected`. True if it did.
    pub async fn remove_if_equal(&self, key: &str, expected: V) -> Result<bool, Error> {
        self.modify(key, move |current| match current {
            Some(current) if *current == expected => (Edit::Remove, true),
            _ => (Edit::Keep, false),
        })
        .await
    }
}
