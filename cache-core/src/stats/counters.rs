//! The live counters behind [`Stats`](super::Stats).

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::striped::StripedCounter;

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    /// Leaves the shared cache line alone in the common case.
    pub(crate) fn add_unless_zero(&self, amount: usize) {
        if amount > 0 {
            self.add(amount);
        }
    }

    /// Counts one and says whether it is the first, which is the one to log.
    pub(crate) fn add_is_first(&self) -> bool {
        self.0.fetch_add(1, Relaxed) == 0
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct IndexCounters {
    pub(crate) l1_hits: StripedCounter,
    pub(crate) l2_hits: Counter,
    pub(crate) loads: Counter,
    /// Rows that the loader gave for a key which they do not have.
    pub(crate) loose_rows: Counter,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) indexes: Box<[IndexCounters]>,
    pub(crate) merged_waits: Counter,
    pub(crate) refused_fills: Counter,
    pub(crate) invalidations_sent: Counter,
    pub(crate) invalidations_received: Counter,
    pub(crate) load_errors: Counter,
    pub(crate) store_errors: Counter,
    pub(crate) unreadable: Counter,
    pub(crate) uncacheable: Counter,
    pub(crate) stale_hits: Counter,
    pub(crate) resets: Counter,
}

impl Counters {
    pub(crate) fn new(indexes: usize) -> Self {
        Self {
            indexes: (0..indexes).map(|_| IndexCounters::default()).collect(),
            ..Self::default()
        }
    }
}
