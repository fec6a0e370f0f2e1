//! A snapshot for readiness probes.

use std::time::Duration;

use crate::clock::Tick;
use crate::tiered::Tiers;

/// How one cache on one node stands with its store. Taking it makes no call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    store_reachable: bool,
    bus_live: bool,
    serves_l1: bool,
    has_unfinished_writes: bool,
    queued_keys: usize,
    heartbeat_age: Option<Duration>,
}

impl Health {
    /// The store answers, the bus is heard, and no write is waiting. Always true without a store.
    /// A cache that is not ready still gives right answers, from its loader.
    pub fn is_ready(&self) -> bool {
        self.store_reachable && self.bus_live && !self.has_unfinished_writes
    }

    /// False while a circuit breaker is open.
    pub fn store_reachable(&self) -> bool {
        self.store_reachable
    }

    /// Whether every partition is subscribed, in step, and proven within `max_staleness`.
    /// A writer-only handle has no subscription, and reports whether it has read the ledgers.
    pub fn bus_live(&self) -> bool {
        self.bus_live
    }

    /// Whether reads are answered from L1.
    pub fn serves_l1(&self) -> bool {
        self.serves_l1
    }

    /// Whether writes wait to be replayed.
    pub fn has_unfinished_writes(&self) -> bool {
        self.has_unfinished_writes
    }

    /// The keys that wait to be replayed. Zero again once an overflow has turned them into a `clear`.
    pub fn queued_keys(&self) -> usize {
        self.queued_keys
    }

    /// The time since the bus was last proven alive, if it ever was.
    pub fn heartbeat_age(&self) -> Option<Duration> {
        self.heartbeat_age
    }
}

impl Tiers {
    pub(crate) fn health(&self) -> Health {
        let now = Tick::now();
        let mut health = Health {
            store_reachable: true,
            bus_live: true,
            serves_l1: now < self.trusted_until(),
            has_unfinished_writes: false,
            queued_keys: 0,
            heartbeat_age: None,
        };
        if let Some(remote) = &self.remote {
            health.store_reachable = remote.region.is_reachable();
            let lanes = remote.lanes.lock();
            health.heartbeat_age =
                lanes.oldest_proof().filter(|_| remote.listens).map(|proof| now.since(proof));
            let proven = health.heartbeat_age.is_some_and(|age| age < self.settings.max_staleness);
            health.bus_live = lanes.is_following() && (proven || !remote.listens);
            health.has_unfinished_writes = lanes.is_in_debt();
            health.queued_keys = lanes.owed_keys();
        }
        health
    }
}
