//! A counter for the hit path. Each thread owns a cache line of it, and so needs no atomic add.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

/// Threads beyond this many share one more stripe.
const OWNED: usize = u64::BITS as usize;
const UNASSIGNED: usize = usize::MAX;

/// A bit for each stripe that a living thread owns, in all counters.
static TAKEN: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// Apart from the claim, since a thread-local with a destructor is slower to read.
    static STRIPE: Cell<usize> = const { Cell::new(UNASSIGNED) };
    static CLAIM: Claim = Claim::new();
}

struct Claim(usize);

impl Claim {
    fn new() -> Self {
        let take_lowest = |taken: u64| taken.checked_add(1).map(|next| taken | next);
        let (Ok(before) | Err(before)) = TAKEN.fetch_update(AcqRel, Acquire, take_lowest);
        Self(before.trailing_ones() as usize)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        STRIPE.set(OWNED);
        if self.0 < OWNED {
            TAKEN.fetch_and(!(1 << self.0), Release);
        }
    }
}

pub(crate) struct StripedCounter([CachePadded<AtomicU64>; OWNED + 1]);

impl StripedCounter {
    #[inline]
    pub(crate) fn add(&self, amount: usize) {
        match self.0[..OWNED].get(STRIPE.get()) {
            Some(own) => own.store(own.load(Relaxed).wrapping_add(amount as u64), Relaxed),
            None => self.add_shared(amount),
        }
    }

    #[cold]
    fn add_shared(&self, amount: usize) {
        if STRIPE.get() == UNASSIGNED {
            STRIPE.set(CLAIM.try_with(|claim| claim.0).unwrap_or(OWNED));
        }
        self.0[OWNED].fetch_add(amount as u64, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.load(Relaxed)).sum()
    }
}

impl Default for StripedCounter {
    fn default() -> Self {
        Self(std::array::from_fn(|_| CachePadded::default()))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn no_count_is_lost_with_more_threads_than_stripes_or_when_stripes_change_hands() {
        let (counter, all_claimed) = (StripedCounter::default(), Barrier::new(2 * OWNED));
        let count = || {
            counter.add(1);
            all_claimed.wait();
            (0..9999).for_each(|_| counter.add(1));
        };
        for _ in 0..2 {
            std::thread::scope(|scope| (0..2 * OWNED).for_each(|_| drop(scope.spawn(count))));
        }
        assert_eq!(counter.get(), 4 * OWNED as u64 * 10_000);
    }
}
