//! The writes that take keys, and ask the loader whom else they concern.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::change_set::Batch;
use super::{MultiIndexCache, Saved, Writer};
use crate::entity::{IndexKind, Query};
use crate::error::Error;
use crate::key::{Key, KeySet};
use crate::tiered::{Ticket, Writing};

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

/// `invalidate_by_*`, `refresh_by_*` and their kin.
pub fn write_keys<E: MultiIndexCache, Q: Query<E>>(
    writer: &Writer<E>,
    queries: impl Iterator<Item = Q>,
    write: KeyedWrite,
) -> BoxFuture<'_, Result<(), Error>> {
    let keys: Vec<_> = queries.map(|query| writer.tiers.local.space.key(&query)).collect();
    let follows_rows = match E::INDEXES[Q::INDEX].kind {
        IndexKind::Primary => false,
        IndexKind::Unique => true,
        IndexKind::List => write == KeyedWrite::InvalidateMembers,
    };
    Box::pin(async move {
        let owner = writer.clone();
        let work = async move {
            match write {
                KeyedWrite::Refresh => owner.refresh(keys).await,
                _ => owner.invalidate_keys(keys, follows_rows).await,
            }
        };
        writer.tiers.tasks.run_to_end(work).await
    })
}

/// `save_by_*`.
pub async fn save_by<E: MultiIndexCache, Q: Query<E>, X: Send + 'static>(
    writer: &Writer<E>,
    query: Q,
    write: impl Future<Output = Result<E, X>> + Send + 'static,
) -> Result<Saved<E>, X> {
    writer.save_under(Some(writer.tiers.local.space.key(&query)), write).await
}

/// The rows that the loader gave, and the first error for the keys that it failed on.
struct Reloaded<E> {
    rows: Vec<Arc<E>>,
    outcome: Result<(), Error>,
}

impl<E: MultiIndexCache> Writer<E> {
    async fn invalidate_keys(
        &self,
        keys: Vec<Result<Key, Error>>,
        follows_rows: bool,
    ) -> Result<(), Error> {
        let usable: Vec<Key> = keys.iter().flatten().filter(|_| follows_rows).cloned().collect();
        let mut batch = Batch::new();
        batch.also_invalidate(keys);
        // First, so that a slow or failing loader does not hold it up.
        let outcome =
            batch.write(self, Ticket::default(), Writing::with_members(follows_rows)).await.outcome;
        if usable.is_empty() {
            return outcome;
        }
        // Such a row may be cached by its primary key alone.
        let reloaded = Box::pin(self.reload(&usable)).await;
        let mut batch = Batch::new();
        reloaded.rows.iter().for_each(|row| batch.invalidate(self, None, Some(row)));
        let followed = batch.write(self, Ticket::default(), Writing::FENCED).await.outcome;
        reloaded.outcome.and(outcome).and(followed)
    }

    /// Loads first, so that the old and the new keys go out in one message.
    async fn refresh(&self, mut keys: Vec<Result<Key, Error>>) -> Result<(), Error> {
        let mut outcome = Ok(());
        // The second round is by primary key, for rows that have left a key or came from a lagging source.
        while !keys.is_empty() {
            let usable: Vec<Key> = keys.iter().flatten().cloned().collect();
            let lagging = usable.first().is_some_and(|key| E::INDEXES[key.index()].lagging);
            let may_store = !lagging && self.tiers.settings.source_lag.is_zero();
            let ticket = self.tiers.write_ticket();
            let reloaded = self.reload(&usable).await;

            let space = &self.tiers.local.space;
            let primaries: KeySet =
                reloaded.rows.iter().filter_map(|row| space.primary_of(&**row)).collect();
            let mut batch = Batch::new();
            batch.also_invalidate(
                keys.into_iter()
                    .filter(|key| !key.as_ref().is_ok_and(|key| primaries.contains(key))),
            );
            for row in reloaded.rows {
                if may_store {
                    batch.store(self, row)
                } else {
                    batch.invalidate(self, None, Some(&row))
                }
            }
            let written = batch.write(self, ticket, Writing::with_members(true)).await;
            outcome = outcome.and(reloaded.outcome).and(written.outcome);

            let mut again: KeySet = written.holders.into_iter().collect();
            if lagging {
                again.extend(primaries);
            } else {
                again.retain(|holder| !primaries.contains(holder));
            }
            keys =
                again.into_iter().filter(|_| !usable.iter().all(Key::is_primary)).map(Ok).collect();
        }
        outcome
    }

    async fn reload(&self, keys: &[Key]) -> Reloaded<E> {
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
