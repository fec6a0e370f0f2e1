//! Who shares which load. Callers of one key share a load unless a write came between them. It
//! finishes key by key, and a waiter that it fails for no fault of its own key loads for itself.

mod load;
#[cfg(test)]
mod schedules;
mod wait_graph;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::read::Answer;
use super::{Expiry, Settings};
use crate::clock::Tick;
use crate::error::{Error, ErrorKind};
use crate::few::Few;
use crate::key::{Key, KeySpace, distinct};
use crate::local::Local;
use crate::sync::Mutex;
pub(crate) use load::{Leader, LoadId, Outcome, Runner, Waiter};
use load::{Load, Start};
use wait_graph::Wait;

/// A caller shares loads in this many attempts. After that it starts its own.
const SHARED_ATTEMPTS: usize = 2;

/// How long a caller with a future of its own waits for another's, which may need its connection.
const OWN_LOAD_PATIENCE: Duration = Duration::from_millis(100);

/// Callers share a load only if they ask in the same mode.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Mode {
    /// False when what the tiers hold is known to be incomplete.
    pub(crate) reads_tiers: bool,
    pub(crate) loads: bool,
    pub(crate) fills: bool,
    pub(crate) expiry: Option<Expiry>,
}

struct Place {
    load: Arc<Load>,
    position: usize,
}

/// Holds only keys that a caller waits for, or that a bounded task refreshes.
type Table = Mutex<HashMap<(Key, Mode), Place, foldhash::fast::RandomState>>;

pub(super) struct InFlight {
    table: Arc<Table>,
    max_staleness: Duration,
    /// How long a caller waits for a batch that has other callers' keys too, or for another's future.
    patience: Duration,
}

/// One read's history with the loads that it has waited for.
pub(super) struct Caller {
    /// A load from this id on began after the caller came, so its answer needs no check.
    arrival: LoadId,
    /// In a later attempt, the oldest load that it may join.
    oldest: LoadId,
    attempts: usize,
    /// It has waited for one lease holder already. Or the holder may be a load that it has left, or
    /// the very load whose loader makes this read.
    ignores_leases: bool,
    /// The load whose loader makes this read.
    within: Option<LoadId>,
}

/// The waits of one attempt.
pub(super) struct Attempt {
    /// One for each key.
    pub(super) waiters: Few<Waiter>,
    /// For the keys that no load was under way for.
    pub(super) leader: Option<Leader>,
    /// How many keys share another caller's load.
    pub(super) shared: usize,
    _waits: Vec<Wait>,
}

impl InFlight {
    pub(super) fn new(settings: &Settings) -> Self {
        let lease = Some(settings.load_lease).filter(|lease| !lease.is_zero());
        Self {
            table: Arc::new(Mutex::new(HashMap::default())),
            max_staleness: settings.max_staleness,
            patience: lease.unwrap_or(Settings::default().load_lease),
        }
    }

    pub(super) fn has_load(&self, key: &Key, mode: Mode) -> bool {
        let table = self.table.lock();
        !table.is_empty() && table.contains_key(&(key.clone(), mode))
    }

    /// Joins the loads under way, and starts one for the other keys.
    pub(super) fn join_or_start(
        &self,
        keys: &[&Key],
        mode: Mode,
        caller: &mut Caller,
        (l1, trusted_until): (&Local, Tick),
        runner: Runner,
    ) -> Attempt {
        let now = Tick::now();
        let (mut waits, mut awaitable) = (Vec::new(), foldhash::HashMap::default());
        let mut may_wait_for = |load: LoadId| {
            let Some(within) = caller.within else { return true };
            *awaitable
                .entry(load)
                .or_insert_with(|| Wait::begin(within, load).map(|wait| waits.push(wait)).is_some())
        };
        let mut table = self.table.lock();
        let mut join = |key: &Key| {
            let Place { load, position } = table.get(&(key.clone(), mode))?;
            let is_recent = || {
                (now < trusted_until || now < load.start.good_until)
                    && l1.unchanged_since(load.start.ticket, key, &[])
            };
            let may_join = runner.may_wait_for(&load.runner)
                && caller.may_join(load, is_recent)
                && may_wait_for(load.start.id);
            may_join.then(|| Waiter::join(load, *position, false))?
        };
        let mut waiters: Few<Option<Waiter>> = keys.iter().map(|key| join(key)).collect();
        let shared = waiters.iter().flatten().count();

        let mut leader = None;
        if shared < keys.len() {
            let unshared = keys.iter().zip(&waiters).filter(|(_, waiter)| waiter.is_none());
            let (own_keys, positions) = distinct(unshared.map(|(&key, _)| key));
            let own_keys: Few<Key> = own_keys.into_iter().cloned().collect();
            let trusts_l1 = now < trusted_until;
            let start = Start {
                id: LoadId::next(),
                ticket: l1.ticket(),
                trusts_l1,

                good_until: if trusts_l1 {
                    trusted_until
                } else {
                    now.deadline(self.max_staleness)
                },
                at: Instant::now(),
            };
            may_wait_for(start.id);
            let load = Arc::new(Load::new(start, runner.clone(), own_keys.len()));
            for (waiter, position) in
                waiters.iter_mut().filter(|waiter| waiter.is_none()).zip(positions)
            {
                *waiter = Waiter::join(&load, position, true);
            }
            load.remove_waiter();
            for (position, key) in own_keys.iter().enumerate().filter(|_| runner.is_shared()) {
                table.insert((key.clone(), mode), Place { load: load.clone(), position });
            }
            leader = Some(Leader::new(load, own_keys, mode, self.table.clone()));
        }
        drop(table);

        let mut waiters: Few<Waiter> = waiters.into_iter().flatten().collect();
        // Whoever holds a lease may be waiting for a connection too.
        if caller.ignores_leases || runner.is_caller() {
            waiters.iter().for_each(|waiter| waiter.load.ignore_leases());
        }
        if shared > 0 {
            let most = if runner.is_caller() { OWN_LOAD_PATIENCE } else { Duration::MAX };
            Self::limit_waits(&mut waiters, caller, self.patience.min(most));
        }
        caller.attempts += 1;
        Attempt { waiters, leader, shared, _waits: waits }
    }

    /// Turns one wait of a load that was started for many callers into the wait of one of them.
    pub(super) fn hand_over(&self, mut waiter: Waiter, caller: &mut Caller) -> Waiter {
        let is_windows_own = std::mem::replace(&mut waiter.is_leader, false);
        Self::limit_waits(std::slice::from_mut(&mut waiter), caller, self.patience);
        // All its callers would give up at once, and send a query each to a source that is slow already.
        waiter.deadline.take_if(|_| is_windows_own);
        caller.attempts += 1;
        waiter
    }

    /// A batch is as slow as its slowest key, so a caller that wants only some waits only so long.
    /// The same goes for another caller's future, which that caller may have stopped polling.
    fn limit_waits(waiters: &mut [Waiter], caller: &Caller, patience: Duration) {
        let mut wanted: HashMap<LoadId, HashSet<usize>> = HashMap::new();
        for waiter in waiters.iter().filter(|waiter| !waiter.is_leader && waiter.load.len() > 1) {
            wanted.entry(waiter.load.start.id).or_default().insert(waiter.position);
        }
        for waiter in waiters.iter_mut().filter(|waiter| !waiter.is_leader) {
            let load = &waiter.load;
            waiter.wants_every_key =
                wanted.get(&load.start.id).is_none_or(|keys| keys.len() == load.len());
            // Only once: if the source is slow for every key, more loads would make it slower.
            if load.runner.is_caller() || !waiter.wants_every_key && caller.attempts == 0 {
                waiter.deadline = Some(Instant::now() + patience);
            }
        }
    }
}

impl Caller {
    /// Make it before looking in L1.
    pub(super) fn arrive(within: Option<LoadId>, is_own_loader: bool) -> Self {
        let arrival = LoadId::upcoming();
        Self { arrival, oldest: arrival, attempts: 0, ignores_leases: is_own_loader, within }
    }

    fn may_join(&self, load: &Load, is_recent: impl FnOnce() -> bool) -> bool {
        self.attempts < SHARED_ATTEMPTS
            && !load.is_stalled()
            && (load.start.id >= self.oldest || self.attempts == 0 && is_recent())
    }

    /// What a load's outcome means for this caller. `None` says to try again.
    pub(super) fn accept(
        &mut self,
        waiter: &Waiter,
        outcome: Outcome,
        key: &Key,
        (l1, space): (&Local, &KeySpace),
    ) -> Option<Result<Answer, Error>> {
        let start = &waiter.load.start;
        // Joining checked the key itself. Which rows a secondary key leads to shows only now.
        let is_current = |answer: &Answer| {
            let rows: Few<_> = answer.rows().iter().map(|row| row.primary_hash(space)).collect();
            (key.is_primary() || l1.unchanged_since(start.ticket, key, &rows))
                && !answer.rows().iter().any(|row| row.has_ended())
        };
        match outcome {
            Outcome::Answered { answer, refused }
                if start.id >= self.arrival || !refused && is_current(&answer) =>
            {
                return Some(Ok(answer));
            }
            // Another caller's future may have failed for reasons of that caller's own.
            Outcome::Failed(_) if waiter.load.runner.is_caller() && !waiter.is_leader => {}
            Outcome::Failed(failure) if !failure.in_batch || waiter.wants_every_key => {
                return Some(Err(failure.error));
            }
            Outcome::CutShort if waiter.is_leader => {
                let message = "the load was cut short by a panic, or by the end of its runtime";
                return Some(Err(Error::new(ErrorKind::Runtime, message)));
            }
            Outcome::CutShort => self.ignores_leases = true,
            _ => self.ignores_leases |= waiter.has_waited_for_lease(),
        }
        self.oldest = self.oldest.max(start.id.successor());
        None
    }
}
