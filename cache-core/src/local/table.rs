//! A concurrent map from key hashes to slots.

use std::mem;
use std::sync::LazyLock;
use std::thread::available_parallelism;

use dashmap::DashMap;

use super::slot::Slot;
use crate::key::{KeyHash, Prehashed};
use crate::sync::interleave;

/// Guards never leave this type, and no closure given to it may call into the same table:
/// that is how a dashmap deadlocks.
pub(super) struct Table<T>(DashMap<KeyHash, Slot<T>, Prehashed>);

impl<T: Send + 'static> Table<T> {
    /// More shards than this measured slower: each is an allocation, and so a page, of its own.
    pub(super) fn for_capacity(capacity: usize) -> Self {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| available_parallelism().map_or(1, usize::from));
        let shards = (capacity / 128).clamp(2, 4 * *CORES).next_power_of_two();
        Self(DashMap::with_hasher_and_shard_amount(Prehashed::default(), shards))
    }

    #[inline(always)]
    pub(super) fn read<R>(
        &self,
        hash: KeyHash,
        f: impl FnOnce(&Slot<T>) -> Option<R>,
    ) -> Option<R> {
        interleave();
        f(self.0.get(&hash)?.value())
    }

    pub(super) fn insert(&self, hash: KeyHash, slot: Slot<T>) -> Option<Slot<T>> {
        interleave();
        self.0.insert(hash, slot)
    }

    pub(super) fn remove(&self, hash: KeyHash) -> Option<Slot<T>> {
        self.remove_if(hash, |_| true)
    }

    pub(super) fn remove_if(
        &self,
        hash: KeyHash,
        f: impl FnOnce(&Slot<T>) -> bool,
    ) -> Option<Slot<T>> {
        interleave();
        self.0.remove_if(&hash, |_, slot| f(slot)).map(|(_, slot)| slot)
    }

    /// Visits every slot, and returns the hashes of those that `f` picks.
    pub(super) fn select(&self, mut f: impl FnMut(&Slot<T>) -> bool) -> Vec<KeyHash> {
        interleave();
        let picked = self.0.iter().filter(|entry| f(entry.value()));
        picked.map(|entry| *entry.key()).collect()
    }

    /// Empties the table in a time that does not depend on its size. Dropping the result frees it.
    pub(super) fn detach(&self) -> Box<dyn Send> {
        interleave();
        let shards = self.0.shards().iter();
        let taken: Vec<_> = shards.map(|shard| mem::take(&mut *shard.write())).collect();
        Box::new(taken)
    }
}
