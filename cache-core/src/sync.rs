//! The lock that L1 and the merged loads use, with the hook that a schedule explorer needs.

#[cfg(not(test))]
pub(crate) use parking_lot::Mutex;

/// A point at which another thread may run.
#[cfg(not(test))]
#[inline(always)]
pub(crate) fn interleave() {}

#[cfg(test)]
pub(crate) use explored::{Mutex, explore, interleave};

#[cfg(test)]
mod explored {
    use std::cell::Cell;

    // Shuttle runs all the threads of a schedule on the thread that called it.
    thread_local!(static EXPLORING: Cell<bool> = const { Cell::new(false) });

    /// Runs `scenario` under many schedules. The seed is fixed, so a failure replays.
    pub(crate) fn explore(schedules: usize, scenario: impl Fn() + Send + Sync + 'static) {
        EXPLORING.set(true);
        shuttle::check_random_with_seed(scenario, 0x5eed, schedules);
        EXPLORING.set(false);
    }

    pub(crate) fn interleave() {
        if EXPLORING.get() && !std::thread::panicking() {
            shuttle::thread::yield_now();
        }
    }

    #[derive(Default)]
    pub(crate) struct Mutex<T>(parking_lot::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(parking_lot::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> parking_lot::MutexGuard<'_, T> {
            loop {
                interleave();
                if let Some(guard) = self.0.try_lock() {
                    return guard;
                }
            }
        }
    }
}
