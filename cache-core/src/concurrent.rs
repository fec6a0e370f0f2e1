//! Futures that run side by side within one that may change runtimes.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{FuturesUnordered, Stream, StreamExt};
use tokio::runtime::Id;

use crate::runtime;

/// A `FuturesUnordered` polls only the futures that were woken, and a runtime that stands still wakes
/// none. So this polls all of them on a new runtime, which lets each take its [timers](crate::timer) there.
pub(crate) struct Concurrent<F> {
    futures: FuturesUnordered<Pin<Box<F>>>,
    polled_on: Option<Id>,
}

impl<F> Concurrent<F> {
    pub(crate) fn push(&mut self, future: F) {
        self.futures.push(Box::pin(future));
    }

    pub(crate) fn len(&self) -> usize {
        self.futures.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.futures.is_empty()
    }
}

impl<F> Default for Concurrent<F> {
    fn default() -> Self {
        Self { futures: FuturesUnordered::new(), polled_on: runtime::current_id() }
    }
}

impl<F> FromIterator<F> for Concurrent<F> {
    fn from_iter<I: IntoIterator<Item = F>>(futures: I) -> Self {
        let mut all = Self::default();
        futures.into_iter().for_each(|future| all.push(future));
        all
    }
}

impl<F: Future> Stream for Concurrent<F> {
    type Item = F::Output;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<F::Output>> {
        let current = runtime::current_id();
        if mem::replace(&mut self.polled_on, current) != current {
            self.futures = mem::take(&mut self.futures).into_iter().collect();
        }
        self.futures.poll_next_unpin(context)
    }
}
