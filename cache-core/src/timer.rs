//! Timers for futures that may change runtimes, as a write does that outlives its caller.
//!
//! A tokio timer belongs to the runtime that made it: it never fires if that stands still, and panics
//! once that has ended. These are set anew on whichever runtime polls them.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{self, Instant};

use crate::clock::LONGEST;
use crate::runtime::{Background, current_id};

pub(crate) async fn sleep(span: Duration) {
    timeout(span, pending::<()>()).await;
}

pub(crate) async fn sleep_until(deadline: Instant) {
    timeout_at(deadline, pending::<()>()).await;
}

/// `None` if the time ran out.
pub(crate) fn timeout<T>(
    limit: Duration,
    work: impl Future<Output = T>,
) -> impl Future<Output = Option<T>> {
    timeout_at(Instant::now() + limit.min(LONGEST), work)
}

/// `None` if the time ran out. Outside any runtime, the library's thread keeps the time.
pub(crate) async fn timeout_at<T>(
    mut deadline: Instant,
    work: impl Future<Output = T>,
) -> Option<T> {
    let (mut work, limit) = (pin!(work), deadline.saturating_duration_since(Instant::now()));
    loop {
        let owner = current_id();
        let mut timed = pin!({
            let stand_in = owner.is_none().then(Background::shared).transpose().ok()?;
            let _context = stand_in.as_ref().map(Handle::enter);
            time::timeout_at(deadline, &mut work)
        });
        let unless_moved = poll_fn(|context| {
            let has_moved = current_id() != owner;
            if has_moved { Poll::Ready(None) } else { timed.as_mut().poll(context).map(Some) }
        });
        if let Some(outcome) = unless_moved.await {
            return outcome.ok();
        }
        // The last runtime's clock may have been paused, and far ahead of this one.
        deadline = deadline.min(Instant::now() + limit);
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use tokio::runtime::{Builder, Runtime};

    use super::*;

    const SPAN: Duration = Duration::from_millis(50);

    fn runtime() -> Runtime {
        Builder::new_current_thread().enable_all().build().unwrap()
    }

    #[test]
    fn a_sleep_ends_whatever_becomes_of_the_runtime_that_began_it() {
        for first_ends in [false, true] {
            let (first, mut asleep, began) = (runtime(), Box::pin(sleep(SPAN)), Instant::now());
            {
                let _context = first.enter();
                assert!(asleep.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            }
            let _first = (!first_ends).then_some(first);
            runtime().block_on(async { time::timeout(1000 * SPAN, asleep).await }).unwrap();
            assert!(began.elapsed() >= SPAN);
        }
    }

    #[test]
    fn a_sleep_that_leaves_a_clock_far_ahead_lasts_no_longer_for_it() {
        let mut asleep = Box::pin(sleep(SPAN));
        runtime().block_on(async {
            time::pause();
            time::advance(100_000 * SPAN).await;
            assert!(asleep.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        });
        runtime().block_on(async { time::timeout(1000 * SPAN, asleep).await }).unwrap();
    }

    #[test]
    fn a_time_limit_holds_outside_any_runtime() {
        let outcome = crate::blocking::park_on(timeout(SPAN, pending::<()>()));
        assert_eq!(outcome.unwrap(), None);
    }
}
