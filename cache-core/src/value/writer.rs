//! The unconditional writes of plain values.

use std::fmt;
use std::sync::Arc;

use super::Storable;
use super::pair::{Name, Pair};
use crate::error::Error;
use crate::key::Key;
use crate::stats::Stats;
use crate::tiered::{Batch, Expiry, Front, Health, Ticket};

const TURNS: usize = 16;

/// The writes of a [`ValueCache`](super::ValueCache), and its writer-only handle. Cheap to clone.
///
/// L2 decides, and once polled a write runs to its end even if its caller is dropped. While the
/// store is unreachable, `set` and `remove` are queued as removals; conditional writes fail.
pub struct ValueWriter<V> {
    pub(super) front: Front<Pair<V>>,
    /// One node's read-modify-write calls take turns, instead of making each other start over.
    pub(super) turns: Arc<[tokio::sync::Mutex<()>; TURNS]>,
}

impl<V: Storable> ValueWriter<V> {
    pub(super) fn new(front: Front<Pair<V>>) -> Self {
        Self { front, turns: Arc::default() }
    }

    pub(super) fn key(&self, key: &str) -> Result<Key, Error> {
        self.front.key(&Name(key))
    }

    /// Stores a value for the cache's TTL. Of racing calls, the last to reach L2 stands.
    /// A value that cannot be stored is an error, and the old one is removed.
    pub async fn set(&self, key: &str, value: V) -> Result<(), Error> {
        self.store([(key, value)], None).await
    }

    /// [`set`](Self::set) with a TTL (a `Duration`), a deadline (a `SystemTime`) or
    /// [`Expiry::Never`]. A deadline in the past removes the key.
    pub async fn set_with(
        &self,
        key: &str,
        value: V,
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error> {
        self.store([(key, value)], Some(expiry.into())).await
    }

    /// [`set`](Self::set) in bulk.
    pub async fn set_many(
        &self,
        values: impl IntoIterator<Item = (impl Into<String>, V)>,
    ) -> Result<(), Error> {
        self.store(values, None).await
    }

    /// [`set_with`](Self::set_with) in bulk.
    pub async fn set_many_with(
        &self,
        values: impl IntoIterator<Item = (impl Into<String>, V)>,
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error> {
        self.store(values, Some(expiry.into())).await
    }

    /// Removes a key. A load under way cannot put it back.
    pub async fn remove(&self, key: &str) -> Result<(), Error> {
        self.remove_many(&[key]).await
    }

    /// [`remove`](Self::remove) in bulk.
    pub async fn remove_many(&self, keys: &[impl AsRef<str>]) -> Result<(), Error> {
        let mut batch = Batch::default();
        keys.iter().for_each(|key| batch.invalidate_key(self.key(key.as_ref())));
        self.front.commit(batch, Ticket::default()).await
    }

    /// Removes every key that starts with `prefix`, which is text and never a pattern.
    /// On Redis this scans the whole keyspace in small steps.
    pub async fn remove_by_prefix(&self, prefix: &str) -> Result<(), Error> {
        self.key(prefix)?;
        self.front.remove_by_prefix(prefix.to_owned()).await
    }

    /// Removes every key of this cache, on all nodes, in constant time.
    pub async fn clear(&self) -> Result<(), Error> {
        self.front.clear().await
    }

    /// A barrier: afterwards this node reflects every write that any node had finished before
    /// the call, to this cache and to the entity types that it depends on.
    pub async fn sync(&self) -> Result<(), Error> {
        self.front.sync().await
    }

    /// Waits for the writes whose callers were dropped, then does [`sync`](Self::sync). Call it
    /// before the process ends, or such a write could lose its invalidation.
    pub async fn drain(&self) -> Result<(), Error> {
        self.front.drain().await
    }

    /// This node's counters.
    pub fn stats(&self) -> Stats {
        self.front.stats()
    }

    /// How this node stands with its store.
    pub fn health(&self) -> Health {
        self.front.health()
    }

    async fn store(
        &self,
        values: impl IntoIterator<Item = (impl Into<String>, V)>,
        expiry: Option<Expiry>,
    ) -> Result<(), Error> {
        let mut batch = Batch::default();
        for (name, value) in values {
            batch.store(&self.front.space, Arc::new(Pair::new(name.into(), value)));
        }
        self.front.set(batch, expiry).await
    }
}

impl<V> Clone for ValueWriter<V> {
    fn clone(&self) -> Self {
        Self { front: self.front.clone(), turns: self.turns.clone() }
    }
}

impl<V> fmt::Debug for ValueWriter<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueWriter").finish_non_exhaustive()
    }
}
