//! Waiting for a condition that no event announces.

use std::time::Duration;

use tokio::time::{sleep, timeout};

/// Only a failing test waits this long, so it can allow for a very busy machine.
pub(crate) const DEADLINE: Duration = Duration::from_secs(30);

/// Polls `condition` until it holds, and panics with `description` if that takes 30 seconds.
// With `AsyncFnMut` as the bound, the compiler could not prove a caller's future to be `Send`.
pub async fn eventually<F: Future<Output = bool>>(
    description: &str,
    mut condition: impl FnMut() -> F,
) {
    let poll = async {
        let mut pause = Duration::from_millis(1);
        while !condition().await {
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(25));
        }
    };
    if timeout(DEADLINE, poll).await.is_err() {
        panic!("still not true after {DEADLINE:?}: {description}");
    }
}
