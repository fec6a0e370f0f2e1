//! The writes that take entities.

use std::fmt;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;

use futures_util::FutureExt;

use super::entity_codec::copy_row;
use super::{ChangeSet, MultiIndexCache};
use crate::boxed::{Boxed, boxed};
use crate::entity::Query;
use crate::error::Error;
use crate::key::Key;
use crate::row::{AnyRow, Row};
use crate::stats::Stats;
use crate::tasks::RunToEnd;
use crate::tiered::write::{self, Batch, Save, Ticket};
use crate::tiered::{self, ChangeKind, Expiry, Front, Health, KeyedWrite, Source};

/// The writes of a cache, which a generated cache and a writer-only handle both dereference to.
///
/// Each reaches every index, both tiers and all nodes. Apart from `save`, call them after the
/// database has committed. Once polled, a write runs to its end even if its caller is dropped.
/// An error of the kind [`Unfinished`](crate::ErrorKind::Unfinished) needs no retry.
pub struct Writer<E> {
    pub(crate) front: Front<E>,
    /// `None` in a writer-only handle.
    pub(super) source: Option<Arc<dyn Source>>,
}

impl<E: MultiIndexCache> Writer<E> {
    /// Runs a database write and caches the row that it yields. Safe under concurrent writers:
    /// where another write may be newer, the row is invalidated instead of stored.
    ///
    /// `write` must include the commit. Inside an open transaction, `save` would give every node a
    /// row that may still be rolled back: use a [`ChangeSet`] there.
    ///
    /// The error is the write's own. A fault of the cache is in [`Saved::cache_error`], so that
    /// a committed write is never reported as failed.
    pub async fn save<X: Send + 'static>(
        &self,
        write: impl Future<Output = Result<E, X>> + Send + 'static,
    ) -> Result<Saved<E>, X> {
        self.save_under(None, None, write).await
    }

    /// [`save`](Self::save) with a TTL (a `Duration`) or a deadline (a `SystemTime`) for the row,
    /// in place of the cache's TTL. If the row is invalidated instead, its next load has the cache's TTL.
    pub async fn save_with<X: Send + 'static>(
        &self,
        expiry: impl Into<Expiry>,
        write: impl Future<Output = Result<E, X>> + Send + 'static,
    ) -> Result<Saved<E>, X> {
        self.save_under(None, Some(expiry.into()), write).await
    }

    /// Like `save`, and invalidates `primary` on every outcome, a panic included.
    fn save_under<X: Send + 'static>(
        &self,
        primary: Option<Result<Key, Error>>,
        expiry: Option<Expiry>,
        write: impl Future<Output = Result<E, X>> + Send + 'static,
    ) -> RunToEnd<'_, Result<Saved<E>, X>> {
        let tiers = Arc::clone(&self.front);
        self.front.tasks.run_to_end(async move {
            let save = Save::begin(&tiers, primary, expiry);
            let (entity, row) = match AssertUnwindSafe(write).catch_unwind().await {
                Ok(Ok(entity)) => {
                    let entity = Arc::new(entity);
                    (Ok(Ok(entity.clone())), Some(entity as Row))
                }
                Ok(Err(error)) => (Ok(Err(error)), None),
                Err(panic) => (Err(panic), None),
            };
            let cache_error = save.finish(row).await.err();
            let entity = entity.unwrap_or_else(|panic| resume_unwind(panic))?;
            Ok(Saved { entity, cache_error })
        })
    }

    /// Caches an entity that the caller vouches is the newest version. A write that reaches
    /// the cache after this call is made still wins, even if this future is late. On a cache that
    /// follows a feed, it only invalidates.
    pub fn put(&self, entity: E) -> impl Future<Output = Result<(), Error>> + Send + Unpin + '_ {
        write::put(&self.front, Arc::new(entity), None)
    }

    /// [`put`](Self::put) with a TTL (a `Duration`) or a deadline (a `SystemTime`), in place of the
    /// cache's TTL. A deadline in the past only invalidates.
    pub fn put_with(
        &self,
        entity: E,
        expiry: impl Into<Expiry>,
    ) -> impl Future<Output = Result<(), Error>> + Send + Unpin {
        write::put(&self.front, Arc::new(entity), Some(expiry.into()))
    }

    /// [`put`](Self::put) in bulk. On a writer-only handle, a call with more than 1,000 entities
    /// that is awaited at once counts as made when it has read the store's ledgers.
    pub fn put_many<I: IntoIterator<Item = E>>(
        &self,
        entities: I,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<'_, E, I> {
        let ticket = Ticket::take(&self.front);
        let mut batch = Batch::default();
        entities.into_iter().for_each(|entity| batch.vouch(&self.front, Arc::new(entity)));
        batch.put(&self.front, ticket)
    }

    /// Invalidates an entity after an insert, update or delete, under its keys and those of
    /// whatever copy is cached.
    pub async fn invalidate(&self, entity: &E) -> Result<(), Error> {
        self.invalidate_many([entity]).await
    }

    /// [`invalidate`](Self::invalidate) in bulk.
    pub fn invalidate_many<'a, I: IntoIterator<Item = &'a E>>(
        &self,
        entities: I,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<'_, E, I> {
        let mut batch = Batch::default();
        for entity in entities {
            self.record(&mut batch, ChangeKind::Unknown, None, Some(entity));
        }
        batch.commit(&self.front, None)
    }

    /// Invalidates the keys of both versions of an entity.
    pub async fn invalidate_change(&self, original: &E, modified: &E) -> Result<(), Error> {
        let mut batch = Batch::default();
        self.record(&mut batch, ChangeKind::Updated, Some(original), Some(modified));
        batch.commit(&self.front, None).await
    }

    pub(super) fn record(
        &self,
        batch: &mut Batch,
        kind: ChangeKind,
        original: Option<&dyn AnyRow>,
        modified: Option<&dyn AnyRow>,
    ) {
        batch.record(&self.front, kind, original, modified, copy_row::<E>);
    }

    /// Starts collecting the changes of a database transaction.
    pub fn change_set(&self) -> ChangeSet<E> {
        ChangeSet::new(self.clone())
    }

    /// Drops every entity of this type in this namespace, on all nodes, in constant time.
    pub async fn clear(&self) -> Result<(), Error> {
        write::clear(&self.front).await
    }

    /// A barrier: afterwards this node reflects every write that any node had finished before
    /// the call, and its own queued writes have reached the store.
    pub async fn sync(&self) -> Result<(), Error> {
        tiered::sync(&self.front).await
    }

    /// Waits for the writes whose callers were dropped, and for those that wait out `source_lag`,
    /// then does [`sync`](Self::sync). Call it before the process ends, or such a write could lose its invalidation.
    pub async fn drain(&self) -> Result<(), Error> {
        tiered::drain(&self.front).await
    }

    /// This node's counters.
    pub fn stats(&self) -> Stats {
        self.front.stats()
    }

    /// How this node stands with its store.
    pub fn health(&self) -> Health {
        self.front.health()
    }
}

/// The future of a write by keys.
pub type Written<'a> = Boxed<'a, Result<(), Error>>;

/// `invalidate_by_*`, `refresh_by_*` and their kin.
pub fn write_key<E: MultiIndexCache>(
    writer: &Writer<E>,
    query: impl Query<E>,
    write: KeyedWrite,
) -> Written<'_> {
    boxed(write::write_keys(
        &writer.front,
        writer.source.clone(),
        vec![writer.front.key(&query)],
        write,
    ))
}

/// The same in bulk.
pub fn write_keys<'a, 'k, E: MultiIndexCache, T, Q: Query<E>>(
    writer: &'a Writer<E>,
    keys: &'k [T],
    query: fn(&'k T) -> Q,
    write: KeyedWrite,
) -> Written<'a> {
    let mut owned = Vec::with_capacity(keys.len());
    for key in keys {
        owned.push(writer.front.key(&query(key)));
    }
    boxed(write::write_keys(&writer.front, writer.source.clone(), owned, write))
}

/// `save_by_*`.
pub fn save_by<E: MultiIndexCache, X: Send + 'static>(
    writer: &Writer<E>,
    query: impl Query<E>,
    write: impl Future<Output = Result<E, X>> + Send + 'static,
) -> impl Future<Output = Result<Saved<E>, X>> {
    writer.save_under(Some(writer.front.key(&query)), None, write)
}

impl<E> Clone for Writer<E> {
    fn clone(&self) -> Self {
        Self { front: self.front.clone(), source: self.source.clone() }
    }
}

impl<E> fmt::Debug for Writer<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").finish_non_exhaustive()
    }
}

/// A database write that has succeeded.
pub struct Saved<E> {
    pub(super) entity: Arc<E>,
    pub(super) cache_error: Option<Error>,
}

impl<E> Saved<E> {
    /// The row that the write yielded.
    pub fn entity(&self) -> &Arc<E> {
        &self.entity
    }

    /// Why the cache's part of the write is not finished, if it is not.
    pub fn cache_error(&self) -> Option<&Error> {
        self.cache_error.as_ref()
    }
}

impl<E> fmt::Debug for Saved<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Saved").field("cache_error", &self.cache_error).finish_non_exhaustive()
    }
}
