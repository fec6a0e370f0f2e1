//! Writes that depend on what L2 holds. Each is atomic across nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Storable;
use super::pair::{Pair, value_of};
use crate::backoff::Backoff;
use crate::clock::Life;
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::store::{Arithmetic, Expected, Status, Update};
use crate::tiered::write::Decision;
use crate::tiered::{Expiry, Front};
use crate::timer::{sleep, timeout};

/// How long a read-modify-write starts over before it gives up.
const CONTENTION_LIMIT: Duration = Duration::from_secs(10);

/// Changes nothing in L2, but drops the key from every L1 if L2 has no value. L2 may have evicted
/// one that they still hold, and that the caller is told is not there.
const CONFIRM_ABSENT: Update<'static> = Update::Swap {
    expected: Expected::Absent,
    payload: None,
    life: Life::Forever,
    keep_life: false,
};

/// One node's read-modify-write calls take turns, instead of making each other start over.
pub(super) type Turns = [tokio::sync::Mutex<()>; 16];

/// What a read-modify-write makes of the value that it has read.
pub(super) enum Edit<V> {
    Keep,
    /// With the call's expiry.
    Replace(Arc<V>),
    /// For the time that the old value has left, or else with the call's expiry.
    Amend(Arc<V>),
    Remove,
}

pub(super) struct Combined {
    pub(super) changed: bool,
    pub(super) number: i64,
}

/// One conditional call on one key.
pub(super) struct Conditional<'a, V> {
    pub(super) front: &'a Front<Pair<V>>,
    pub(super) turns: &'a Arc<Turns>,
    pub(super) name: &'a str,
    pub(super) key: Key,
}

impl<V: Storable> Conditional<'_, V> {
    pub(super) async fn time_left(self) -> Result<Option<Expiry>, Error> {
        let current = Decision::begin(self.front, &self.key, None).await?.read().await?;
        Ok(current.map(|current| match current.value.life {
            Life::For(left) => Expiry::After(left),
            Life::Forever => Expiry::Never,
        }))
    }

    pub(super) async fn set_expiry(self, expiry: Expiry) -> Result<bool, Error> {
        let (tiers, key) = (Arc::clone(self.front), self.key);
        let expire = async move {
            let decision = Decision::begin(&tiers, &key, Some(expiry)).await?;
            let update = match decision.life {
                life if life.is_over() => Update::Swap {
                    expected: Expected::Present,
                    payload: None,
                    life,
                    keep_life: false,
                },
                life => Update::Expire(life),
            };
            Ok(decision.update(update).await?.status == Status::Done)
        };
        self.front.tasks.run_to_end(expire).await
    }

    pub(super) async fn swap(
        self,
        expected: Expected<'static>,
        value: V,
        expiry: Option<Expiry>,
    ) -> Result<bool, Error> {
        let (tiers, key) = (Arc::clone(self.front), self.key);
        let pair = Arc::new(Pair::new(self.name.to_owned(), value));
        let swap = async move {
            let decision = Decision::begin(&tiers, &key, expiry).await?;
            let life = decision.life;
            if life.is_over() && matches!(expected, Expected::Absent) {
                return decision.update(CONFIRM_ABSENT).await.map(|_| false);
            }
            let payload = (!life.is_over()).then(|| decision.payload(pair)).transpose()?;
            let update =
                Update::Swap { expected, payload: payload.as_deref(), life, keep_life: false };
            Ok(decision.update(update).await?.status == Status::Done)
        };
        self.front.tasks.run_to_end(swap).await
    }

    /// Reads L2, edits here, and writes back if the bytes are still those that were read. So values
    /// are compared as values, in any codec. `edit` also yields the result, and may run again.
    pub(super) async fn modify<R: Send + 'static>(
        self,
        expiry: Option<Expiry>,
        mut edit: impl FnMut(Option<&Arc<V>>) -> (Edit<V>, R) + Send + 'static,
    ) -> Result<R, Error> {
        let (tiers, turns, key, name) =
            (Arc::clone(self.front), self.turns.clone(), self.key, self.name.to_owned());
        let modify = async move {
            // The turn only saves work, so one whose holder is on a stopped runtime is not waited out.
            let turn = turns[key.local_hash().0 as usize % turns.len()].lock();
            let _turn = timeout(CONTENTION_LIMIT, turn).await;
            let (started, mut backoff) = (Instant::now(), Backoff::for_contention());
            while started.elapsed() < CONTENTION_LIMIT {
                let decision = Decision::begin(&tiers, &key, expiry).await?;
                let current = decision.read().await?;
                let (edit, result) =
                    edit(current.as_ref().and_then(|current| value_of(current.row.as_ref()?)));
                let keep_life = matches!(edit, Edit::Amend(_)) && current.is_some();
                let payload = match edit {
                    Edit::Keep if let Some(current) = &current => {
                        decision.keep(current);
                        return Ok(result);
                    }
                    // With no value in L2, keeping it so is `CONFIRM_ABSENT`.
                    Edit::Keep | Edit::Remove => None,
                    _ if decision.life.is_over() && !keep_life => None,
                    Edit::Replace(value) | Edit::Amend(value) => {
                        Some(decision.payload(Arc::new(Pair::shared(name.clone(), value)))?)
                    }
                };
                let update = Update::Swap {
                    expected: current.as_ref().map_or(Expected::Absent, |current| {
                        Expected::Payload(&current.value.payload)
                    }),
                    payload: payload.as_deref(),
                    life: decision.life,
                    keep_life,
                };
                if decision.update(update).await?.status == Status::Done {
                    return Ok(result);
                }
                sleep(backoff.next()).await;
            }
            Err(Error::new(ErrorKind::Contended, "other writers kept changing the value first"))
        };
        self.front.tasks.run_to_end(modify).await
    }
}

impl Conditional<'_, i64> {
    /// The store does the arithmetic, exactly over all of `i64`.
    pub(super) async fn combine(
        self,
        arithmetic: Arithmetic,
        operand: i64,
        expiry: Option<Expiry>,
    ) -> Result<Combined, Error> {
        let (tiers, key) = (Arc::clone(self.front), self.key);
        let combine = async move {
            let decision = Decision::begin(&tiers, &key, expiry).await?;
            let (head, life) = (decision.head(), decision.life);
            let updated =
                decision.update(Update::Number { arithmetic, operand, head: &head, life }).await?;
            let number = updated.current.and_then(|current| Some(**value_of(&current.row?)?));
            match (updated.status, number) {
                (status @ (Status::Done | Status::Unmet), Some(number)) => {
                    Ok(Combined { changed: status == Status::Done, number })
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
