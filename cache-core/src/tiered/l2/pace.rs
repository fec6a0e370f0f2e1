//! Slows a node's writes down while it cannot apply messages as fast as they are published.
//!
//! Otherwise they would pile up until its L1 lost its trust, or Redis closed its subscription. Every
//! node hears every message, so its own delay also stands for that of the others.

use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Tick;
use crate::store::{Partition, Position};
use crate::tiered::bus::Bus;
use crate::timer::sleep;

/// How long a write's message may come after its reply before further writes wait for it.
const LAG: Duration = Duration::from_millis(25);
const PAUSE: Duration = Duration::from_millis(5);
/// Writes stop waiting when no message has come for this long. Waiting cannot mend that.
const SILENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Pace(Mutex<Option<Sample>>);

/// One of this node's writes, whose message is watched for.
struct Sample {
    partition: Partition,
    position: Position,
    replied: Tick,
    /// The messages up to it that had not come at the last look.
    missing: u64,
    /// When that number was last seen to fall.
    progressed: Option<Tick>,
}

impl Pace {
    pub(super) fn note_published(&self, bus: &Bus, partition: Partition, position: Position) {
        let mut sample = self.0.lock();
        if sample.is_none()
            && let Some(missing) = bus.state().messages_missing(partition, position)
        {
            *sample = Some(Sample {
                partition,
                position,
                replied: Tick::now(),
                missing,
                progressed: None,
            });
        }
    }

    pub(super) async fn wait(&self, bus: &Bus) {
        while self.is_catching_up(bus) {
            Box::pin(sleep(PAUSE)).await;
        }
    }

    fn is_catching_up(&self, bus: &Bus) -> bool {
        let (mut held, now) = (self.0.lock(), Tick::now());
        let Some(sample) = held.as_mut().filter(|sample| now.since(sample.replied) > LAG) else {
            return false;
        };
        let Some(missing @ 1..) = bus.state().messages_missing(sample.partition, sample.position)
        else {
            *held = None;
            return false;
        };
        if missing < sample.missing {
            (sample.missing, sample.progressed) = (missing, Some(now));
        }
        sample.progressed.is_some_and(|progressed| now.since(progressed) < SILENCE)
    }
}
