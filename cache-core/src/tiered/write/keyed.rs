//! The writes that take keys, and ask the loader whom else they concern.

use std::sync::Arc;

use super::{Batch, Writing};
use crate::entity::IndexKind;
use crate::error::Error;
use crate::key::{Key, KeySet};
use crate::row::Row;
use crate::task::RunToEnd;
use crate::tiered::{Source, Ticket, Tiers};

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

impl Tiers {
    /// A writer-only handle has no `source`.
    pub(crate) fn write_keys(
        self: &Arc<Self>,
        source: Option<Arc<dyn Source>>,
        keys: Vec<Result<Key, Error>>,
        write: KeyedWrite,
    ) -> RunToEnd<'_, Result<(), Error>> {
        let writer = KeyedWriter { tiers: self.clone(), source };
        self.tasks.run_to_end(async move {
            match write {
                KeyedWrite::Refresh => Box::pin(writer.refresh(keys)).await,
                _ => writer.invalidate(keys, write == KeyedWrite::InvalidateMembers).await,
            }
        })
    }
}

struct KeyedWriter {
    tiers: Arc<Tiers>,
    source: Option<Arc<dyn Source>>,
}

/// The rows that the loader gave, and its error for the keys that it failed on.
struct Reloaded {
    rows: Vec<Row>,
    outcome: Result<(), Error>,
}

impl KeyedWriter {
    async fn invalidate(
        &self,
        keys: Vec<Result<Key, Error>>,
        with_members: bool,
    ) -> Result<(), Error> {
        let tiers = &self.tiers;
        let leads_to_rows = |key: &&Key| with_members || key.kind() == IndexKind::Unique;
        let followed: Vec<Key> = keys.iter().flatten().filter(leads_to_rows).cloned().collect();
        let mut batch = Batch::default();
        keys.into_iter().for_each(|key| batch.invalidate_key(key));
        // First, so that a slow or failing loader does not hold it up.
        let first =
            batch.write(tiers, Ticket::default(), Writing::with_members(with_members)).await;
        if followed.is_empty() {
            return first.outcome;
        }
        // Such a row may be cached by its primary key alone.
        let reloaded = Box::pin(self.reload(&followed)).await;
        let mut batch = Batch::default();
        reloaded.rows.iter().for_each(|row| batch.invalidate(&tiers.space, None, Some(&**row)));
        let second = batch.write(tiers, Ticket::default(), Writing::FENCED).await;
        reloaded.outcome.and(first.outcome).and(second.outcome)
    }

    /// Loads first, so that the old and the new keys go out in one message. A second round by
    /// primary key follows for rows that have left a key, or came from a lagging source.
    async fn refresh(&self, mut keys: Vec<Result<Key, Error>>) -> Result<(), Error> {
        let (tiers, space) = (&self.tiers, &self.tiers.space);
        let mut outcome = Ok(());
        loop {
            let usable: Vec<Key> = keys.iter().flatten().cloned().collect();
            let lagging = usable.first().is_some_and(|key| space.indexes[key.index()].lagging);
            let mut ticket = tiers.write_ticket();
            let heard = tiers.heard_ticket();
            let reloaded = self.reload(&usable).await;
            tiers.limit_to_heard(&mut ticket.shared, &heard);

            let primaries: KeySet =
                reloaded.rows.iter().filter_map(|row| space.primary_of(&**row)).collect();
            let mut batch = Batch::default();
            keys.retain(|key| !key.as_ref().is_ok_and(|key| primaries.contains(key)));
            keys.into_iter().for_each(|key| batch.invalidate_key(key));
            for row in reloaded.rows {
                if lagging || tiers.lag.is_some() {
                    batch.invalidate(space, None, Some(&*row));
                } else {
                    batch.store(space, row);
                }
            }
            let written = batch.write(tiers, ticket, Writing::with_members(true)).await;
            outcome = outcome.and(reloaded.outcome).and(written.outcome);

            let mut again: KeySet = written.holders.into_iter().collect();
            if lagging {
                again.extend(primaries);
            } else {
                again.retain(|holder| !primaries.contains(holder));
            }
            if again.is_empty() || usable.iter().all(Key::is_primary) {
                return outcome;
            }
            keys = again.into_iter().map(Ok).collect();
        }
    }

    async fn reload(&self, keys: &[Key]) -> Reloaded {
        let mut reloaded = Reloaded { rows: Vec::new(), outcome: Ok(()) };
        let Some(source) = &self.source else { return reloaded };
        for loaded in self.tiers.load(&**source, keys).await {
            match loaded {
                Ok(loaded) => reloaded.rows.extend(loaded.rows),
                Err(error) => reloaded.outcome = Err(error),
            }
        }
        reloaded
    }
}
