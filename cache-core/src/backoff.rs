//! Pauses that grow, with jitter so that nodes do not retry in step.

use std::time::Duration;

pub(crate) struct Backoff {
    pause: Duration,
    longest: Duration,
}

impl Backoff {
    pub(crate) fn for_reconnects() -> Self {
        Self::between(20, 500)
    }

    /// For waiting on another node's load or write.
    pub(crate) fn for_contention() -> Self {
        Self::between(2, 32)
    }

    fn between(first_ms: u64, longest_ms: u64) -> Self {
        Self { pause: Duration::from_millis(first_ms), longest: Duration::from_millis(longest_ms) }
    }

    pub(crate) fn next(&mut self) -> Duration {
        let pause = self.pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.pause = self.longest.min(self.pause * 2);
        pause
    }
}
