//! Markers for a source that lags by a known time.
//!
//! They live on the node and not in L2. A node may fill L2 only for keys whose every write it has
//! heard of, so it knows when each was, and a writer needs to know nothing of the lag.

use std::time::Duration;

use crate::clock::{AtomicTick, Life, Tick};
use crate::key::Key;

const BUCKETS: usize = 16_384;

pub(super) struct LagMarkers {
    lag: Duration,
    /// Until when the source may lack the last write to a bucket. A collision only costs hits.
    markers: Box<[AtomicTick]>,
    /// The same for writes that this node may not have heard of.
    floor: AtomicTick,
}

impl LagMarkers {
    pub(super) fn new(lag: Duration) -> Self {
        let markers = (0..BUCKETS).map(|_| AtomicTick::default()).collect();
        let this = Self { lag, markers, floor: AtomicTick::default() };
        this.mark_all();
        this
    }

    pub(super) fn mark<'k>(&self, keys: impl IntoIterator<Item = &'k Key>) {
        let until = Tick::now().no_sooner_than(self.lag);
        keys.into_iter().for_each(|key| self.marker(key).raise(until));
    }

    pub(super) fn mark_all(&self) {
        self.floor.raise(Tick::now().no_sooner_than(self.lag));
    }

    /// The longest life for what a load that began at `started` found.
    pub(super) fn limit(&self, key: &Key, started: Tick) -> Life {
        let until = self.marker(key).get().max(self.floor.get());
        if until > started { Life::of(until.since(Tick::now())) } else { Life::Forever }
    }

    fn marker(&self, key: &Key) -> &AtomicTick {
        &self.markers[key.local_hash().0 as usize % BUCKETS]
    }
}
