//! The writes that take keys, and ask the loader whom else they concern.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::{Batch, Fallback, Ticket};
use crate::backoff::Backoff;
use crate::entity::IndexKind;
use crate::error::{Error, ErrorKind};
use crate::key::{Key, KeySet};
use crate::row::Row;
use crate::tasks::RunToEnd;
use crate::tiered::admission::RowOrigin;
use crate::tiered::loader::{CallContext, Loader, LoaderCall, OwnReads};
use crate::tiered::{ChangeKind, Source, Tiers};
use crate::timer::sleep;

/// The keys that may wait for the source's lag to pass. Beyond that, their writers wait for room.
const LAG_REPEAT_KEYS: u32 = 100_000;
/// How often such a repeat asks a failing loader.
const LAG_REPEAT_ATTEMPTS: usize = 10;

/// What to do about some keys of one index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyedWrite {
    /// Invalidate them, and the entity that a unique key gives.
    Invalidate,
    /// Invalidate lists and their members.
    InvalidateMembers,
    /// Reload what they give, and invalidate its old and new keys.
    Refresh,
}

/// Bounds the writes that will ask the loader again when the source's lag has passed.
pub(in crate::tiered) struct LagRepeats(Arc<Semaphore>);

impl LagRepeats {
    pub(in crate::tiered) fn new() -> Self {
        Self(Arc::new(Semaphore::new(LAG_REPEAT_KEYS as usize)))
    }

    async fn room_for(&self, keys: usize) -> Option<OwnedSemaphorePermit> {
        let keys = u32::try_from(keys).unwrap_or(u32::MAX).min(LAG_REPEAT_KEYS);
        self.0.clone().acquire_many_owned(keys).await.ok()
    }
}

/// A writer-only handle has no `source`.
pub(crate) fn write_keys(
    tiers: &Arc<Tiers>,
    source: Option<Arc<dyn Source>>,
    keys: Vec<Result<Key, Error>>,
    write: KeyedWrite,
) -> RunToEnd<'_, Result<(), Error>> {
    let writer = KeyedWriter { tiers: tiers.clone(), source, write };
    tiers.tasks.run_to_end(async move {
        let bad_key = keys.iter().find_map(|key| key.as_ref().err().cloned());
        let keys: Vec<Key> = keys.into_iter().flatten().collect();
        let lag = writer.tiers.settings.source_lag;
        let caught_up = (!lag.is_zero() && writer.asks_loader(&keys)).then(|| Instant::now() + lag);
        let done = writer.run(&keys).await;
        if let Some(caught_up) = caught_up {
            Box::pin(writer.repeat_at(caught_up, keys, done.former_holders)).await;
        }
        done.outcome.and(bad_key.map_or(Ok(()), Err))
    })
}

struct KeyedWriter {
    tiers: Arc<Tiers>,
    source: Option<Arc<dyn Source>>,
    write: KeyedWrite,
}

struct Done {
    outcome: Result<(), Error>,
    /// For a refresh: the rows that had the keys, or may have them, and were reloaded by primary key.
    former_holders: Vec<Key>,
}

struct Reloaded {
    rows: Vec<(Row, RowOrigin)>,
    /// The keys for which the loader gave no row.
    absent: KeySet,
    /// The loader's error, if it failed on some key.
    outcome: Result<(), Error>,
    reads_this_cache: bool,
}

impl KeyedWriter {
    fn asks_loader(&self, keys: &[Key]) -> bool {
        let is_asked =
            |key: &Key| self.write != KeyedWrite::Invalidate || key.kind() == IndexKind::Unique;
        self.source.is_some() && keys.first().is_some_and(is_asked)
    }

    async fn run(&self, keys: &[Key]) -> Done {
        if self.write != KeyedWrite::Refresh {
            return Done { outcome: self.invalidate(keys).await, former_holders: Vec::new() };
        }
        let first = Box::pin(self.refresh(keys)).await;
        if first.former_holders.is_empty() {
            return first;
        }
        let second = Box::pin(self.refresh(&first.former_holders)).await;
        Done { outcome: first.outcome.and(second.outcome), ..first }
    }

    /// A source that lags gave the rows' old keys, so the write is done again once it has the new
    /// ones. Nobody waits for that but `drain`.
    async fn repeat_at(self, caught_up: Instant, keys: Vec<Key>, former_holders: Vec<Key>) {
        let tiers = self.tiers.clone();
        let room = tiers.lag_repeats.room_for(keys.len() + former_holders.len()).await;
        tiers.tasks.detach(Some(caught_up), Box::pin(async move {
            let mut backoff = Backoff::for_reconnects();
            for _ in 0..LAG_REPEAT_ATTEMPTS {
                let outcomes = [self.run(&keys).await.outcome, self.run(&former_holders).await.outcome];
                // An unfinished write is queued, and needs no retry.
                if outcomes.iter().all(|outcome| outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Unfinished)) {
                    return drop(room);
                }
                sleep(backoff.next()).await;
            }
            tracing::warn!(
                cache = %self.tiers.counters.cache,
                "the loader kept failing after `source_lag`, so a written row's new keys stay stale until their TTL" ); }));
    }

    async fn invalidate(&self, keys: &[Key]) -> Result<(), Error> {
        let mut batch = Batch::default();
        let with_members = self.write == KeyedWrite::InvalidateMembers;
        keys.iter().for_each(|key| batch.invalidate_key(Ok(key.clone()), with_members));
        // First, so that a slow or failing loader does not hold it up.
        let first = batch.write(&self.tiers, None).await;
        if !self.asks_loader(keys) {
            return first.outcome;
        }
        // A row that has one of the keys may be cached by its primary key alone.
        let reloaded = Box::pin(self.reload(keys)).await;
        let mut batch = Batch::default();
        for (row, _) in &reloaded.rows {
            batch.invalidate(&self.tiers.space, None, Some(&**row));
        }
        let second = Box::pin(batch.write(&self.tiers, None)).await;
        reloaded.outcome.and(first.outcome).and(second.outcome)
    }

    /// Loads first, so that the old and the new keys go out in one message.
    async fn refresh(&self, keys: &[Key]) -> Done {
        let Tiers { space, admission, l2, .. } = &*self.tiers;
        let fallback = Fallback::for_keys(&self.tiers, keys, true);
        let mut ticket = Ticket::take(&self.tiers);
        let in_l1 = l2.as_ref().map(|l2| l2.bus().state().read_ticket(admission.horizon(true)));
        let reloaded = self.reload(keys).await;
        if let Some(in_l1) = in_l1.filter(|_| reloaded.reads_this_cache) {
            ticket.shared = ticket.shared.earlier(&in_l1);
        }

        // A row that did not come from the source itself may show old keys.
        let (mut current, mut doubtful) = (KeySet::default(), KeySet::default());
        for (row, origin) in &reloaded.rows {
            let set = if admission.stores_rows(*origin) { &mut current } else { &mut doubtful };
            set.extend(space.primary_of(&**row));
        }
        let mut batch = Batch::default();
        let unloaded = keys.iter().filter(|key| !current.contains(key) && !doubtful.contains(key));
        let shows_deletes = admission.stores_refreshed(RowOrigin::Source);
        for key in unloaded {
            if key.is_primary() && shows_deletes && reloaded.absent.contains(key) {
                batch.invalidate_as(key.clone(), ChangeKind::Deleted);
            } else {
                batch.invalidate_key(Ok(key.clone()), true);
            }
        }
        for (row, origin) in reloaded.rows {
            if admission.stores_refreshed(origin) {
                batch.store(space, row);
            } else {
                batch.invalidate(space, None, Some(&*row));
            }
        }
        fallback.dismiss();
        let written = batch.write(&self.tiers, Some(ticket)).await;
        if !keys.iter().all(Key::is_primary) {
            doubtful.extend(written.holders.into_iter().filter(|holder| !current.contains(holder)));
        }
        Done {
            outcome: reloaded.outcome.and(written.outcome),
            former_holders: doubtful.into_iter().collect(),
        }
    }

    async fn reload(&self, keys: &[Key]) -> Reloaded {
        let mut reloaded = Reloaded {
            rows: Vec::new(),
            absent: KeySet::default(),
            outcome: Ok(()),
            reads_this_cache: false,
        };
        let Some(source) = self.source.as_deref() else { return reloaded };
        let loader = Loader {
            tiers: &self.tiers,
            source,
            context: CallContext::inline(LoaderCall::current()),
        };
        for (key, loaded) in keys.iter().zip(loader.load_all(keys).await) {
            match loaded {
                Ok(loaded) => {
                    reloaded.reads_this_cache |= !matches!(loaded.own_reads, OwnReads::None);
                    reloaded.absent.extend(loaded.rows.is_empty().then(|| key.clone()));
                    let with_origin =
                        |row: &Row| (row.clone(), loader.origin(key, row, &loaded.own_reads));
                    reloaded.rows.extend(loaded.rows.iter().map(with_origin));
                }
                Err(error) => reloaded.outcome = Err(error),
            }
        }
        reloaded
    }
}
