//! A concurrent map from key hashes to slots.

use std::mem;
use std::sync::LazyLock;
use std::thread::available_parallelism;

use dashmap::{DashMap, SharedValue};

use super::slot::Slot;
use crate::key::{KeyHash, Prehashed};
use crate::sync::interleave;

/// It picks the shard itself, and so can use any number of them. Their sizes are powers of two,
/// and a fixed number would leave the tables of some capacities more than half empty.
///
/// Guards never leave this type, and no closure given to it may call into the same table:
/// that is how a dashmap deadlocks.
///
/// It is compiled for each entity type, so it has loops where iterator adapters would bloat a debug build.
pub(super) struct Table<T> {
    map: DashMap<KeyHash, Slot<T>, Prehashed>,
    used_shards: u64,
}

/// More shards than this measured slower: each is an allocation, and so a page, of its own.
fn fewest_shards(capacity: usize) -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| available_parallelism().map_or(1, usize::from));
    (capacity / 128).clamp(2, 4 * *CORES)
}

/// As many shards, from `fewest` to twice that, as need the least memory when the table is full.
fn leanest_shards(capacity: usize, fewest: usize) -> usize {
    // A shard doubles when it is seven eighths full. It must stay well below that even when
    // chance gives it four standard deviations more than its share.
    let buckets = |&shards: &usize| {
        let share = capacity / shards;
        let most = share.checked_add(4 * share.isqrt())?;
        (most / 3).checked_mul(4)?.checked_next_power_of_two()?.checked_mul(shards)
    };
    (fewest..2 * fewest).min_by_key(buckets).unwrap_or(fewest)
}

impl<T: Send + 'static> Table<T> {
    pub(super) fn for_capacity(capacity: usize) -> Self {
        Self::with_shards(leanest_shards(capacity, fewest_shards(capacity)))
    }

    fn with_shards(shards: usize) -> Self {
        let map =
            DashMap::with_hasher_and_shard_amount(Prehashed::default(), shards.next_power_of_two());
        Self { map, used_shards: shards as u64 }
    }

    /// Within a shard, the lowest bits and the highest seven are used.
    #[inline(always)]
    fn shard(&self, hash: KeyHash) -> usize {
        ((u64::from((hash.0 >> 25) as u32) * self.used_shards) >> 32) as usize
    }

    #[inline(always)]
    pub(super) fn read<R>(
        &self,
        hash: KeyHash,
        f: impl FnOnce(&Slot<T>) -> Option<R>,
    ) -> Option<R> {
        interleave();
        let shard = self.map.shards()[self.shard(hash)].read();
        f(shard.get(hash.0, |(key, _)| *key == hash)?.1.get())
    }

    pub(super) fn insert(&self, hash: KeyHash, slot: Slot<T>) -> Option<Slot<T>> {
        interleave();
        let mut shard = self.map.shards()[self.shard(hash)].write();
        if let Some((_, held)) = shard.get_mut(hash.0, |(key, _)| *key == hash) {
            return Some(mem::replace(held.get_mut(), slot));
        }
        // Removed entries use up its room too. Left to itself, it would double to get that back.
        if shard.len() == shard.capacity() {
            let entries = mem::take(&mut *shard);
            shard.reserve(entries.len() + entries.len() / 16 + 1, hash_of);
            for entry in entries {
                shard.insert(entry.0.0, entry, hash_of);
            }
        }
        shard.insert(hash.0, (hash, SharedValue::new(slot)), hash_of);
        None
    }

    pub(super) fn remove(&self, hash: KeyHash) -> Option<Slot<T>> {
        self.remove_if(hash, |_| true)
    }

    pub(super) fn remove_if(
        &self,
        hash: KeyHash,
        mut f: impl FnMut(&Slot<T>) -> bool,
    ) -> Option<Slot<T>> {
        interleave();
        let mut shard = self.map.shards()[self.shard(hash)].write();
        let (_, slot) = shard.remove_entry(hash.0, |(key, slot)| *key == hash && f(slot.get()))?;
        Some(slot.into_inner())
    }

    /// Visits every slot, and returns the hashes of those that `f` picks.
    pub(super) fn select(&self, mut f: impl FnMut(&Slot<T>) -> bool) -> Vec<KeyHash> {
        interleave();
        let mut picked = Vec::new();
        for entry in &self.map {
            if f(entry.value()) {
                picked.push(*entry.key());
            }
        }
        picked
    }

    /// Empties the table in a time that does not depend on its size. Dropping the result frees it.
    pub(super) fn detach(&self) -> Box<dyn Send> {
        interleave();
        let mut taken = Vec::with_capacity(self.map.shards().len());
        for shard in self.map.shards() {
            taken.push(mem::take(&mut *shard.write()));
        }
        Box::new(taken)
    }
}

fn hash_of<V>((key, _): &(KeyHash, V)) -> u64 {
    key.0
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::clock::Tick;
    use crate::local::slot::State;

    #[test]
    fn under_churn_a_full_table_stays_more_than_half_full() {
        for (capacity, fewest_shards) in [(10_000, 8), (10_000, 32), (25_000, 128), (14_400, 8)] {
            let (table, mut random) = (
                Table::with_shards(leanest_shards(capacity, fewest_shards)),
                fastrand::Rng::with_seed(1),
            );
            let mut held = VecDeque::new();
            for _ in 0..15 * capacity {
                if held.len() == capacity {
                    assert!(held.pop_front().and_then(|hash| table.remove(hash)).is_some());
                }
                let hash = KeyHash(random.u64(..));
                table.insert(hash, Slot::new((), State::new(Tick::NEVER)));
                held.push_back(hash);
            }
            let buckets: usize =
                table.map.shards().iter().map(|shard| shard.read().buckets()).sum();
            assert!(
                buckets < 2 * capacity,
                "{buckets} buckets for {capacity} in {fewest_shards} shards"
            );
        }
    }
}
