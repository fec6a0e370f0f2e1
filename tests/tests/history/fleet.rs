//! The nodes, and what is known of their history.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use multi_index_cache::Store;

use crate::database::Database;
use crate::promises::{MAX_STALENESS, Promises};
use crate::row::RowCache;

pub const NODES: usize = 4;

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, amount: impl Into<u64>) {
        self.0.fetch_add(amount.into(), Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

pub struct Node {
    pub cache: RowCache,
    /// Calls: a batch counts once.
    pub reads: Count,
    pub reads_past_l1: Count,
    pub writes: Count,
    pub unfinished_writes: Count,
    pub syncs: Count,
}

pub struct Fleet {
    pub nodes: Vec<Node>,
    pub database: Database,
    promises: Mutex<Promises>,
}

impl Fleet {
    pub async fn start(stores: Vec<impl Store>) -> Self {
        let database = Database::new();
        let mut nodes = Vec::new();
        for (index, store) in stores.into_iter().enumerate() {
            let mut builder = RowCache::builder(database.clone())
                .store(store)
                .max_staleness(MAX_STALENESS)
                // So that no expiry hides a stale entry.
                .ttl(Duration::from_secs(3600))
                .negative_ttl(Duration::from_secs(3600))
                .load_lease(Duration::from_millis(30));
            if index == NODES - 1 {
                // This one keeps evicting from L1, and its queue overflows.
                builder = builder.capacity(5).max_queued_keys(12);
            }
            nodes.push(Node {
                cache: builder.build().await.expect("build a node"),
                reads: Count::default(),
                reads_past_l1: Count::default(),
                writes: Count::default(),
                unfinished_writes: Count::default(),
                syncs: Count::default(),
            });
        }
        Self { promises: Mutex::new(Promises::new(nodes.len())), nodes, database }
    }

    pub fn promises(&self) -> MutexGuard<'_, Promises> {
        self.promises.lock().unwrap()
    }

    /// Whether it succeeded.
    pub async fn sync(&self, node: usize) -> bool {
        let barrier = self.promises().sync_starts(node);
        let succeeded = self.nodes[node].cache.sync().await.is_ok();
        if succeeded {
            self.promises().sync_succeeded(node, &barrier);
            self.nodes[node].syncs.add(1u8);
        }
        succeeded
    }

    pub fn total(&self, of: impl Fn(&Node) -> u64) -> u64 {
        self.nodes.iter().map(of).sum()
    }
}
