//! This node's L1, with all that must change when it does: the caches that depend on it, the
//! application's listeners, and the times of the last writes for a source that lags.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;

use super::Settings;
use super::events::Listeners;
use crate::clock::{AtomicTick, Life, Tick};
use crate::drop_later::drop_later;
use crate::entity::IndexKind;
use crate::few::Few;
use crate::key::{Key, KeySpace};
use crate::local::{Fill, Local, LocalTicket, Rejected};
use crate::marks::{Marks, PrefixDigest};
use crate::record::Record;
use crate::stats::Counters;
use crate::store::text_hash;

/// Dropping more entries than this is left to another thread.
const DROP_IN_PLACE: usize = 4096;
const LAG_BUCKETS: usize = 16_384;

/// L1 answers until the earlier of these.
struct Trust {
    /// Its lock also orders the extensions, so that each sees the other's end.
    bus: Mutex<Tick>,
    /// It never ends for a cache that follows no feed.
    feed: AtomicTick,
    /// With `serve_through_outage`, the feed's proof only matters to `health`.
    needs_feed: bool,
}

impl Trust {
    fn new(settings: &Settings) -> Self {
        let feed = AtomicTick::default();
        if !settings.is_followed {
            feed.raise(Tick::NEVER);
        }
        Self { bus: Mutex::default(), feed, needs_feed: !settings.serve_through_outage }
    }

    fn feed_allows_until(&self) -> Tick {
        if self.needs_feed { self.feed.get() } else { Tick::NEVER }
    }
}

pub(super) struct L1 {
    tier: Arc<Local>,
    space: KeySpace,
    counters: Arc<Counters>,
    listeners: Listeners,
    trust: Trust,
    source_lag: Duration,
    /// Until when the source may lack the last write to a key. It needs no copy in L2: a node
    /// with a lag fills only keys whose every write it has heard of.
    lags_until: Mutex<Marks<Tick>>,
    /// The caches that this one depends on. It answers only while they do.
    upstreams: Vec<Arc<L1>>,
    /// The caches that any write to this one empties.
    dependents: RwLock<Vec<Weak<L1>>>,
    background: Handle,
}

impl L1 {
    pub(super) fn new(
        tier: Arc<Local>,
        space: KeySpace,
        counters: Arc<Counters>,
        settings: &Settings,
        upstreams: Vec<Arc<L1>>,
        background: Handle,
    ) -> Arc<Self> {
        let source_lag = settings.source_lag;
        // A new node has heard of no earlier write, so any key may just have been written.
        let lags_until =
            Mutex::new(Marks::new(LAG_BUCKETS, Tick::now().no_sooner_than(source_lag)));
        let (listeners, dependents) = Default::default();
        let l1 = Arc::new(Self {
            tier,
            space,
            counters,
            listeners,
            trust: Trust::new(settings),
            source_lag,
            lags_until,
            upstreams,
            dependents,
            background,
        });
        for upstream in &l1.upstreams {
            let mut dependents = upstream.dependents.write();
            dependents.retain(|other| other.strong_count() > 0);
            dependents.push(Arc::downgrade(&l1));
        }
        l1
    }

    pub(super) fn tier(&self) -> &Local {
        &self.tier
    }

    pub(super) fn space(&self) -> &KeySpace {
        &self.space
    }

    pub(super) fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    /// Until when L1 may answer, by the last heartbeat.
    pub(super) fn trusted_until(&self) -> Tick {
        let upstreams = self.upstreams.iter().map(|upstream| upstream.trusted_until());
        upstreams.fold(self.tier.trusted_until().get(), Tick::min)
    }

    pub(super) fn is_trusted(&self, now: Tick) -> bool {
        now < self.trusted_until()
    }

    pub(super) fn trust_until(&self, end: Tick) {
        let mut bus = self.trust.bus.lock();
        *bus = end.max(*bus);
        self.tier.trusted_until().raise(self.trust.feed_allows_until().min(*bus));
    }

    #[cfg(feature = "postgres")]
    pub(super) fn trust_feed_until(&self, end: Tick) {
        let bus = self.trust.bus.lock();
        self.trust.feed.raise(end);
        self.tier.trusted_until().raise(self.trust.feed_allows_until().min(*bus));
    }

    pub(super) fn trusts_feed(&self) -> bool {
        Tick::now() < self.trust.feed_allows_until()
    }

    pub(super) fn has_feed_proof(&self) -> bool {
        Tick::now() < self.trust.feed.get()
    }

    /// The primary keys of the entities that L1 holds under a unique key, or in a list.
    pub(super) fn holders(&self, key: &Key) -> Vec<Key> {
        match (key.kind() != IndexKind::Primary).then(|| self.tier.held(key)).flatten() {
            Some(Record::Row(row)) => self.space.primary_of(&*row).into_iter().collect(),
            record => record.map(|record| record.members().to_vec()).unwrap_or_default(),
        }
    }

    pub(super) fn fill(&self, ticket: LocalTicket, fills: Few<Fill>) {
        if !fills.is_empty() {
            self.count(self.tier.fill(ticket, fills));
        }
    }

    pub(super) fn count(&self, rejected: Rejected) {
        self.counters.refused_fills.add_unless_zero(rejected.by_fence);
        (0..rejected.by_weigher_panic)
            .for_each(|_| self.counters.note_uncacheable(&"the weigher panicked"));
    }

    /// Starts the source's lag for keys, by their text. Call it before they leave L1.
    pub(super) fn note_writes<'k>(&self, keys: impl IntoIterator<Item = &'k str>) {
        self.start_lag(|marks, until| {
            keys.into_iter().for_each(|key| marks.mark(text_hash(key), until))
        });
    }

    /// How long after `now` the source may lack a write that a load from `started` could have missed.
    pub(super) fn lag_left(&self, key: &Key, started: Tick, now: Tick) -> Life {
        if self.source_lag.is_zero() {
            return Life::Forever;
        }
        let until = self.lags_until.lock().latest(text_hash(key.text()), key);
        if until > started { Life::of(until.since(now)) } else { Life::Forever }
    }

    fn start_lag(&self, mark: impl FnOnce(&mut Marks<Tick>, Tick)) {
        if !self.source_lag.is_zero() {
            mark(&mut self.lags_until.lock(), Tick::now().no_sooner_than(self.source_lag));
        }
    }

    pub(super) fn note_prefix_write(&self, prefix: PrefixDigest) {
        self.start_lag(|marks, until| marks.mark_prefix(prefix, until));
    }

    pub(super) fn invalidate_prefix(&self, prefix: &str) {
        self.note_prefix_write(PrefixDigest::of(prefix.as_bytes()));
        self.tier.invalidate_prefix(prefix);
    }

    /// Drops L1 and refuses the loads under way.
    pub(super) fn flush(&self) {
        self.start_lag(Marks::mark_all);
        match self.tier.flush() {
            Some(garbage) if garbage.entries > DROP_IN_PLACE => {
                self.background.spawn(async move { drop(garbage) });
            }
            Some(garbage) => drop_later(garbage),
            None => {}
        }
        self.flush_dependents();
    }

    pub(super) fn flush_dependents(&self) {
        let dependents: Few<_> = self.dependents.read().iter().filter_map(Weak::upgrade).collect();
        for dependent in dependents {
            dependent.flush();
            drop_later(dependent);
        }
    }

    /// Flushes, and tells the application that anything may have changed.
    pub(super) fn reset(&self) {
        self.flush();
        self.counters.resets.add(1);
        self.listeners.reset();
    }
}
