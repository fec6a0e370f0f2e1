//! The time limit on one call of the loader.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::time;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, ErrorKind};
use crate::tasks::Tasks;
use crate::timer::timeout;

/// Half-way through, it also tries whether the runtime has a blocking thread to spare. Blocking
/// callers may hold them all while they wait for a loader that needs one, and only the error can say so.
pub(super) async fn within<T>(
    tasks: &Tasks,
    limit: Duration,
    call: impl Future<Output = T>,
) -> Result<T, Error> {
    let (mut call, start) = (pin!(call), time::Instant::now());
    if let Some(output) = timeout(limit / 2, &mut call).await {
        return Ok(output);
    }
    let asked = Instant::now();
    let probe =
        AbortOnDropHandle::new(tasks.callers_runtime().spawn_blocking(move || asked.elapsed()));
    if let Some(output) =
        timeout(limit.saturating_sub(start.elapsed()).min(limit / 2), &mut call).await
    {
        return Ok(output);
    }
    let mut message = format!("the loader timed out: it ran past `load_timeout` ({limit:?})");
    let waited = probe.now_or_never().and_then(Result::ok).unwrap_or_else(|| asked.elapsed());
    if waited > limit / 4 {
        message += ", and every blocking thread of the runtime was taken. If callers in `spawn_blocking` wait for a \
                    loader that uses `spawn_blocking` too, let them run the query with `get_or_load_by_*`, or keep \
                    their number below the runtime's `max_blocking_threads`";
    }
    Err(Error::new(ErrorKind::LoadTimeout, message))
}
