//! The library's own threads, and waits that tell a slow peer from a slow runtime.
//!
//! There is one rule for runtimes. Whatever must go on without a caller (the bus, the heartbeat,
//! replays, sweeps) runs on a thread of the library's own. Loaders and `save` futures
//! run on the runtime of their caller, and whoever else needs their result checks that it still runs.

use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Id, RuntimeFlavor};
use tokio::sync::oneshot;
use tokio::task::yield_now;

use crate::error::{Error, ErrorKind};
use crate::timer::{sleep, timeout};

/// A wait is split into this many sleeps. A reply needs about three turns of the runtime to get
/// from the socket to its caller, so a runtime that is far behind still sees it in time.
const SLEEPS: u32 = 8;

pub(crate) fn current() -> Result<Handle, Error> {
    Handle::try_current()
        .map_err(|_| Error::new(ErrorKind::Runtime, "a cache must be built within a tokio runtime"))
}

pub(crate) fn current_id() -> Option<Id> {
    Handle::try_current().ok().map(|runtime| runtime.id())
}

/// A thread with a runtime of its own. Dropping this ends the thread and all its tasks.
pub(crate) struct Background {
    handle: Handle,
    _stop: oneshot::Sender<()>,
}

impl Background {
    pub(crate) fn start() -> Result<Self, Error> {
        let failed = |error: &dyn std::fmt::Display| {
            Error::new(ErrorKind::Runtime, format!("cannot start the cache's thread: {error}"))
        };
        let (stop, stopped) = oneshot::channel();
        let (report, reported) = std::sync::mpsc::channel();
        // Built on its thread: tokio panics if a runtime is dropped in async code.
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = report.send(Ok(runtime.handle().clone()));
                let _ = runtime.block_on(stopped);
            }
            Err(error) => drop(report.send(Err(error))),
        };
        let thread = std::thread::Builder::new().name("multi-index-cache".into());
        thread.spawn(run).map_err(|error| failed(&error))?;
        let handle = reported.recv().map_err(|error| failed(&error))?;
        Ok(Self { handle: handle.map_err(|error| failed(&error))?, _stop: stop })
    }

    /// The one thread of the process for work that needs no connection, such as sweeps.
    pub(crate) fn shared() -> Result<Handle, Error> {
        static SHARED: Mutex<Option<Background>> = Mutex::new(None);
        let mut shared = SHARED.lock();
        let background = shared.take().map_or_else(Self::start, Ok)?;
        Ok(shared.insert(background).handle().clone())
    }

    pub(crate) fn handle(&self) -> &Handle {
        &self.handle
    }
}

/// Lets the tasks that are ready run before a batch is closed. A runtime with one thread has done
/// so already, but one with workers runs a task right after the one that woke it.
pub(crate) async fn let_others_join() {
    if Handle::try_current()
        .is_ok_and(|runtime| runtime.runtime_flavor() != RuntimeFlavor::CurrentThread)
    {
        yield_now().await;
    }
}

/// Like a time-out, but a stall of this thread or process uses up only one eighth of it, so the
/// node's own delay is not blamed on what it waits for.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    for _ in 0..SLEEPS {
        if let Some(output) = timeout(limit / SLEEPS, &mut work).await {
            return Some(output);
        }
    }
    None
}

/// Returns when another runtime has ended, or has not run a new task for `patience`.
pub(crate) async fn stands_still(runtime: &Handle, patience: Duration) {
    loop {
        sleep(patience / 4).await;
        if !matches!(within(patience, runtime.spawn(async {})).await, Some(Ok(()))) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_thread_ends_with_its_owner() {
        let background = Background::start().unwrap();
        let task = background.handle().spawn(std::future::pending::<()>());
        drop(background);
        assert!(task.await.unwrap_err().is_cancelled());
    }

    #[tokio::test]
    async fn a_stall_of_the_thread_does_not_use_up_a_wait() {
        let limit = Duration::from_millis(80);
        let stalled = async {
            std::thread::sleep(2 * limit);
            sleep(Duration::from_millis(1)).await;
        };
        assert!(within(limit, stalled).await.is_some());
        assert!(within(limit, std::future::pending::<()>()).await.is_none());
    }
}
