//! Counting round trips.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::window::Window;

/// A running count of the round trips whose request contains given bytes.
pub struct RoundTrips(Arc<Counter>);

impl RoundTrips {
    /// The count so far.
    pub fn get(&self) -> u64 {
        self.0.count.load(Ordering::SeqCst)
    }

    /// The count so far, which then starts again from zero.
    pub fn take(&self) -> u64 {
        self.0.count.swap(0, Ordering::SeqCst)
    }
}

struct Counter {
    needle: Vec<u8>,
    count: AtomicU64,
}

/// The counters that have already counted a connection's present burst of requests.
#[derive(Default)]
pub(super) struct Burst(Mutex<Vec<Arc<Counter>>>);

impl Burst {
    pub fn end(&self) {
        self.0.lock().unwrap().clear();
    }
}

#[derive(Default)]
pub(super) struct Counters(Mutex<Vec<Weak<Counter>>>);

impl Counters {
    pub fn add(&self, needle: &[u8]) -> RoundTrips {
        let counter = Arc::new(Counter { needle: needle.to_vec(), count: AtomicU64::new(0) });
        let mut counters = self.0.lock().unwrap();
        counters.retain(|other| other.strong_count() > 0);
        counters.push(Arc::downgrade(&counter));
        RoundTrips(counter)
    }

    pub fn observe(&self, request: &Window, burst: &Burst) {
        let mut counted = burst.0.lock().unwrap();
        for counter in self.0.lock().unwrap().iter().filter_map(Weak::upgrade) {
            let is_new = !counted.iter().any(|other| Arc::ptr_eq(other, &counter));
            if is_new && request.contains(&counter.needle) {
                counter.count.fetch_add(1, Ordering::SeqCst);
                counted.push(counter);
            }
        }
    }
}
