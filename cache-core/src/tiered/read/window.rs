//! `gather_loads`: single misses that arrive within a window become one load.
//!
//! A window has no task. Whichever of its callers first sees it close starts an ordinary batch load,
//! and gives each of the others the wait for its key. That load takes its tickets after all have come.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::gather::Shown;
use super::{Answer, Read};
use crate::error::Error;
use crate::key::Key;
use crate::tiered::Settings;
use crate::tiered::in_flight::{Caller, Mode, Waiter};
use crate::timer::sleep_until;

/// Reads with different expiries cannot share one. Beyond this many, callers load by themselves.
const OPEN_WINDOWS: usize = 64;

/// The open windows. Each ends with its last caller.
#[derive(Default)]
pub(in crate::tiered) struct Windows(Mutex<Vec<Weak<Window>>>);

struct Window {
    index: usize,
    mode: Mode,
    closes: Instant,
    /// `None` once its load has been started.
    misses: Mutex<Option<Vec<Miss>>>,
}

struct Miss {
    key: Key,
    sender: oneshot::Sender<Waiter>,
}

/// One caller's place in a window. Dropping it withdraws the key.
pub(super) struct Place {
    window: Arc<Window>,
    receiver: oneshot::Receiver<Waiter>,
    has_filled_it: bool,
}

impl Windows {
    fn join(&self, key: &Key, mode: Mode, settings: &Settings) -> Option<Place> {
        let mut open = self.0.lock();
        let has_room = |window: &Window| {
            window.misses.lock().as_ref().is_some_and(|misses| misses.len() < settings.batch_size)
        };
        open.retain(|window| window.upgrade().is_some_and(|window| has_room(&window)));
        let mut windows = open.iter().filter_map(Weak::upgrade);
        if let Some(window) =
            windows.find(|window| window.index == key.index() && window.mode == mode)
            && let Some(place) = window.add(key, settings)
        {
            return Some(place);
        } else if open.len() >= OPEN_WINDOWS {
            return None;
        }
        let (closes, misses) =
            (Instant::now() + settings.gather_window, Mutex::new(Some(Vec::new())));
        let window = Arc::new(Window { index: key.index(), mode, closes, misses });
        open.push(Arc::downgrade(&window));
        window.add(key, settings)
    }
}

impl Window {
    /// `None` if it has closed.
    fn add(self: Arc<Self>, key: &Key, settings: &Settings) -> Option<Place> {
        let (sender, receiver) = oneshot::channel();
        let count = self.misses.lock().as_mut().map(|misses| {
            misses.push(Miss { key: key.clone(), sender });
            misses.len()
        })?;
        Some(Place { window: self, receiver, has_filled_it: count >= settings.batch_size })
    }

    /// Gives the misses whose callers still wait, to the first who asks.
    fn close(&self) -> Vec<Miss> {
        let mut misses = self.misses.lock().take().unwrap_or_default();
        misses.retain(|miss| !miss.sender.is_closed());
        misses
    }
}

impl Read<'_> {
    pub(super) fn join_window(&self, key: &Key) -> Option<Place> {
        let (tiers, mode) = (self.tiers, self.mode(true));
        // A loader's read keeps a load of its own, which knows on whose behalf it runs.
        let may_wait = !tiers.settings.gather_window.is_zero()
            && mode.loads
            && self.parent.is_none()
            && Handle::try_current().is_ok()
            && !tiers.in_flight.has_load(key, mode);
        may_wait.then(|| tiers.windows.join(key, mode, &tiers.settings))?
    }

    /// `None` says to load the key alone.
    pub(super) async fn load_with_window(
        &self,
        key: &Key,
        mut place: Place,
        shown: Shown,
        caller: &mut Caller,
    ) -> Option<Result<Answer, Error>> {
        let waiter = tokio::select! {
            biased;
            waiter = &mut place.receiver => waiter,
            () = async { if !place.has_filled_it { sleep_until(place.window.closes).await } } => {
                self.start_load(place.window.close(), shown);
                (&mut place.receiver).await
            }
        };
        let waiter = self.tiers.in_flight.hand_over(waiter.ok()?, caller);
        self.await_answer(key, &waiter, true, caller).await
    }

    fn start_load(&self, misses: Vec<Miss>, shown: Shown) {
        let keys: Vec<&Key> = misses.iter().map(|miss| &miss.key).collect();
        let attempt =
            self.join_or_fetch(&keys, true, shown, &mut Caller::arrive(None, false), None);
        for (miss, waiter) in misses.into_iter().zip(attempt.waiters) {
            let _ = miss.sender.send(waiter);
        }
    }
}
