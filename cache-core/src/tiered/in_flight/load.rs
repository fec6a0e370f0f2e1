//! One shared load, as its leader and its waiters see it.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Notify, SetOnce};
use tokio::time::Instant;

use super::{Mode, Table};
use crate::clock::Tick;
use crate::few::Few;
use crate::key::Key;
use crate::local::LocalTicket;
use crate::runtime::stands_still;
use crate::tiered::loader::Failure;
use crate::tiered::read::Answer;
use crate::timer::sleep_until;

/// A load on another runtime is given up when that has run no task for this long.
const RUNTIME_PATIENCE: Duration = Duration::from_secs(1);

static LOADS: AtomicU64 = AtomicU64::new(0);

/// Orders the loads of the whole process by their start.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LoadId(u64);

impl LoadId {
    pub(super) fn next() -> Self {
        Self(LOADS.fetch_add(1, SeqCst))
    }

    /// No load that starts from now on has a lower id.
    pub(super) fn upcoming() -> Self {
        Self(LOADS.load(SeqCst))
    }

    pub(super) fn successor(self) -> Self {
        Self(self.0 + 1)
    }
}

/// How a load ended for one key.
#[derive(Clone)]
pub(crate) enum Outcome {
    Answered {
        answer: Answer,
        /// It may lack a write that L1's fence cannot show, so a caller who came late must not take it.
        refused: bool,
    },
    Failed(Failure),
    /// It ended without a result, or the waiter stopped waiting.
    CutShort,
}

/// Where a load runs.
#[derive(Clone)]
pub(crate) enum Runner {
    /// A task of its own, on this runtime.
    Task(Option<Handle>),
    /// The task of a caller who brought the future along.
    Caller { is_shared: bool },
}

impl Runner {
    pub(super) fn is_caller(&self) -> bool {
        matches!(self, Self::Caller { .. })
    }

    pub(super) fn is_shared(&self) -> bool {
        !matches!(self, Self::Caller { is_shared: false })
    }

    /// Whether a caller who would run its load in this way may wait for one that runs in the `other`.
    /// One with a future of its own may hold the last connection, which a loader would need.
    pub(super) fn may_wait_for(&self, other: &Self) -> bool {
        self.is_shared() && (other.is_caller() || !self.is_caller())
    }
}

/// What was true when a load began.
pub(crate) struct Start {
    pub(crate) id: LoadId,
    pub(crate) ticket: LocalTicket,
    /// L1 was trusted, so the load may build on it.
    pub(crate) trusts_l1: bool,

    /// Until when its answer is recent enough for a node that cannot hear the bus.
    pub(super) good_until: Tick,
    pub(super) at: Instant,
}

pub(super) struct Load {
    pub(super) start: Start,
    pub(super) runner: Runner,
    outcomes: Few<SetOnce<Outcome>>,
    /// Once this has fallen to zero, the load ends and nobody can join it.
    waiters: AtomicUsize,
    abandoned: Notify,
    has_waited_for_lease: AtomicBool,
    ignores_leases: AtomicBool,
    /// A waiter has found that its runtime stands still.
    is_stalled: AtomicBool,
}

impl Load {
    /// It starts with one waiter counted, which its creator must remove.
    pub(super) fn new(start: Start, runner: Runner, keys: usize) -> Self {
        Self {
            start,
            runner,
            outcomes: (0..keys).map(|_| SetOnce::new()).collect(),
            waiters: AtomicUsize::new(1),
            abandoned: Notify::new(),
            has_waited_for_lease: AtomicBool::new(false),
            ignores_leases: AtomicBool::new(false),
            is_stalled: AtomicBool::new(false),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.outcomes.len()
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.is_stalled.load(SeqCst)
    }

    /// From now on it loads at once, whoever holds the lease.
    pub(super) fn ignore_leases(&self) {
        self.ignores_leases.store(true, SeqCst);
    }

    pub(super) fn remove_waiter(&self) {
        if self.waiters.fetch_sub(1, SeqCst) == 1 {
            self.abandoned.notify_one();
        }
    }
}

/// The duty to load some keys. However it ends, they leave the table and their waiters go on.
pub(crate) struct Leader {
    load: Arc<Load>,
    keys: Few<Key>,
    mode: Mode,
    table: Arc<Table>,
}

impl Leader {
    pub(super) fn new(load: Arc<Load>, keys: Few<Key>, mode: Mode, table: Arc<Table>) -> Self {
        Self { load, keys, mode, table }
    }

    pub(crate) fn start(&self) -> &Start {
        &self.load.start
    }

    pub(crate) fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub(crate) fn mode(&self) -> Mode {
        self.mode
    }

    pub(crate) fn ignores_leases(&self) -> bool {
        self.load.ignores_leases.load(SeqCst)
    }

    pub(crate) fn note_lease_wait(&self) {
        self.load.has_waited_for_lease.store(true, SeqCst);
    }

    /// Returns when every waiter has gone.
    pub(crate) async fn abandoned(&self) {
        self.load.abandoned.notified().await;
    }

    /// Ends the load for the keys at these positions.
    pub(crate) fn finish(&self, outcomes: Few<(usize, Outcome)>) {
        if outcomes.is_empty() {
            return;
        }
        let mut table = self.table.lock();
        for (position, _) in &outcomes {
            let slot = (self.keys[*position].clone(), self.mode);
            if table.get(&slot).is_some_and(|place| Arc::ptr_eq(&place.load, &self.load)) {
                table.remove(&slot);
            }
        }
        if table.is_empty() {
            table.shrink_to(1024);
        }
        drop(table);
        for (position, outcome) in outcomes {
            let _ = self.load.outcomes[position].set(outcome);
        }
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let open =
            (0..self.keys.len()).filter(|&position| !self.load.outcomes[position].initialized());
        self.finish(open.map(|position| (position, Outcome::CutShort)).collect());
    }
}

/// A caller's wait for one key of a load.
pub(crate) struct Waiter {
    pub(super) load: Arc<Load>,
    pub(super) position: usize,
    /// Its caller started the load.
    pub(super) is_leader: bool,
    /// Its caller asked for every key of the load, so it would be no better off alone.
    pub(super) wants_every_key: bool,
    /// When it stops waiting for a batch with other callers' keys, or for another caller's future.
    pub(super) deadline: Option<Instant>,
}

impl Waiter {
    /// `None` if the load's last waiter has gone.
    pub(super) fn join(load: &Arc<Load>, position: usize, is_leader: bool) -> Option<Self> {
        load.waiters
            .fetch_update(SeqCst, SeqCst, |waiters| (waiters > 0).then_some(waiters + 1))
            .ok()?;
        Some(Self {
            load: load.clone(),
            position,
            is_leader,
            wants_every_key: is_leader,
            deadline: None,
        })
    }

    pub(crate) fn started(&self) -> Instant {
        self.load.start.at
    }

    pub(super) fn has_waited_for_lease(&self) -> bool {
        self.load.has_waited_for_lease.load(SeqCst)
    }

    /// Lets the load run to its end even if nobody waits for it.
    pub(crate) fn detach(&self) {
        self.load.waiters.fetch_add(1, SeqCst);
    }

    pub(crate) async fn outcome(&self) -> Outcome {
        let outcome = &self.load.outcomes[self.position];
        // Without a runtime there are no timers.
        let Some(current) = (!self.is_leader).then(Handle::try_current).and_then(Result::ok) else {
            return outcome.wait().await.clone();
        };
        tokio::select! {
            biased;
            outcome = outcome.wait() => outcome.clone(),
            () = Box::pin(self.out_of_patience(&current)) => Outcome::CutShort,
        }
    }

    async fn out_of_patience(&self, current: &Handle) {
        let stalled = async {
            match &self.load.runner {
                Runner::Task(Some(runtime)) if runtime.id() != current.id() => {
                    if !self.load.is_stalled() {
                        stands_still(runtime, RUNTIME_PATIENCE).await;
                        self.load.is_stalled.store(true, SeqCst);
                    }
                }
                _ => pending().await,
            }
        };
        match self.deadline {
            Some(deadline) => {
                tokio::select! { () = sleep_until(deadline) => {}, () = stalled => {} }
            }
            None => stalled.await,
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.load.remove_waiter();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_that_its_last_waiter_has_left_cannot_be_joined() {
        let start = Start {
            id: LoadId::next(),
            ticket: LocalTicket::default(),
            trusts_l1: true,
            good_until: Tick::NEVER,
            at: Instant::now(),
        };
        let load = Arc::new(Load::new(start, Runner::Task(None), 1));
        let first = Waiter::join(&load, 0, true).unwrap();
        load.remove_waiter();
        let second = Waiter::join(&load, 0, false).unwrap();
        drop((first, second));
        assert!(Waiter::join(&load, 0, false).is_none());
    }
}
