//! Futures that outlive their callers.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;

use crate::error::{Error, ErrorKind};

pub(crate) fn runtime() -> Result<Handle, Error> {
    Handle::try_current()
        .map_err(|_| Error::new(ErrorKind::Runtime, "a cache must be built within a tokio runtime"))
}

/// The runtime that a cache was built in, and the writes that it finishes for callers who left.
pub(crate) struct Tasks {
    pub(crate) runtime: Handle,
    orphans: TaskTracker,
}

impl Tasks {
    pub(crate) fn new() -> Result<Self, Error> {
        let orphans = TaskTracker::new();
        // A closed tracker still takes tasks, and its `wait` returns whenever it is empty.
        orphans.close();
        Ok(Self { runtime: runtime()?, orphans })
    }

    /// Spawns on the caller's runtime, where the loader's own connections are likely to live.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        match Handle::try_current() {
            Ok(current) => drop(current.spawn(work)),
            Err(_) => drop(self.runtime.spawn(work)),
        }
    }

    /// Runs `work` in its caller's task, and moves it to a task of its own if it is dropped
    /// half-way. That keeps a write whole without the cost of a spawn for each one.
    pub(crate) fn run_to_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> RunToEnd<'_, T> {
        RunToEnd { rest: Some(Box::pin(work)), started: false, tasks: self }
    }

    pub(crate) async fn orphans_finished(&self) {
        self.orphans.wait().await;
    }
}

pub(crate) struct RunToEnd<'a, T: Send + 'static> {
    /// Empty once it has finished, and while it is polled so that a panic does not leave it here.
    rest: Option<BoxFuture<'static, T>>,
    started: bool,
    tasks: &'a Tasks,
}

impl<T: Send + 'static> Future for RunToEnd<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let Some(mut rest) = self.rest.take() else {
            return Poll::Pending;
        };
        self.started = true;
        let outcome = rest.as_mut().poll(context);
        if outcome.is_pending() {
            self.rest = Some(rest);
        }
        outcome
    }
}

impl<T: Send + 'static> Drop for RunToEnd<'_, T> {
    fn drop(&mut self) {
        if let Some(rest) = self.rest.take().filter(|_| self.started) {
            self.tasks.orphans.spawn_on(rest, &self.tasks.runtime);
        }
    }
}
