//! Futures that outlive their callers.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

use crate::error::{Error, ErrorKind};

pub(crate) fn runtime() -> Result<Handle, Error> {
    Handle::try_current()
        .map_err(|_| Error::new(ErrorKind::Runtime, "a cache must be built within a tokio runtime"))
}

/// Runs in its caller's task, and moves to a task of its own if it is dropped half-way.
/// That keeps a write whole without the cost of a spawn for each one.
pub(crate) struct RunToEnd<'a, T: Send + 'static> {
    /// Empty once it has finished, and while it is polled so that a panic does not leave it here.
    rest: Option<BoxFuture<'static, T>>,
    fallback: &'a Handle,
}

impl<'a, T: Send + 'static> RunToEnd<'a, T> {
    pub(crate) fn new(
        fallback: &'a Handle,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Self {
        let rest = Some(Box::pin(work) as _);
        Self { rest, fallback }
    }
}

impl<T: Send + 'static> Future for RunToEnd<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(mut rest) = self.rest.take() else {
            return Poll::Pending;
        };
        let outcome = rest.as_mut().poll(context);
        if outcome.is_pending() {
            self.rest = Some(rest);
        }
        outcome
    }
}

impl<T: Send + 'static> Drop for RunToEnd<'_, T> {
    fn drop(&mut self) {
        if let Some(rest) = self.rest.take() {
            self.fallback.spawn(rest);
        }
    }
}

/// Spawns on the caller's runtime, where the loader's own connections are likely to live.
pub(crate) fn spawn(fallback: &Handle, work: impl Future<Output = ()> + Send + 'static) {
    match Handle::try_current() {
        Ok(current) => drop(current.spawn(work)),
        Err(_) => drop(fallback.spawn(work)),
    }
}
