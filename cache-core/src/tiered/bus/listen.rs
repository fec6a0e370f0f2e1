//! Applies what the bus delivers.

use std::sync::Arc;

use super::message::{self, Content, Line};
use crate::clock::Tick;
use crate::key::Key;
use crate::store::{Listener, Partition, Position};
use crate::tiered::remote::{Lanes, Remote, Verdict};
use crate::tiered::{ChangeNotice, Notice, Tiers};

impl Listener for Tiers {
    fn message(&self, partition: Partition, message: &[u8]) {
        let Some(remote) = &self.remote else { return };
        let applied = self.apply_message(remote, partition, message);
        let mut lanes = remote.lanes.lock();
        // Under the lock, so that `sync` and the dependents' version never run ahead of L1.
        if lanes.hear(partition, applied.map(|applied| applied.position)) == Verdict::Broken {
            self.flush();
            remote.work.notify_one();
        } else if applied.is_some_and(|applied| applied.is_foreign) {
            self.dependents.flush();
        }
        drop(lanes);
        remote.progress.notify_waiters();
    }

    fn alive(&self, partition: Partition, as_of: Tick) {
        let Some(remote) = &self.remote else { return };
        let mut lanes = remote.lanes.lock();
        lanes.prove(partition, as_of);
        self.extend_trust(&lanes);
    }

    fn lost(&self, partition: Partition) {
        let Some(remote) = &self.remote else { return };
        // L1 is no staler for this than after any silence: its trust runs out by itself.
        remote.lanes.lock().lose(partition);
        remote.work.notify_one();
    }
}

#[derive(Clone, Copy)]
struct Applied {
    position: Position,
    is_foreign: bool,
}

impl Tiers {
    pub(super) fn extend_trust(&self, lanes: &Lanes) {
        if let Some(proof) = lanes.oldest_proof() {
            self.local.trusted_until().raise(proof.deadline(self.settings.max_staleness));
        }
    }

    /// `None` if the message is unreadable. Evicting is safe whether or not it came in order.
    fn apply_message(
        &self,
        remote: &Remote,
        partition: Partition,
        message: &[u8],
    ) -> Option<Applied> {
        let (position, body) = Position::unstamp(message)?;
        let (origin, rest) = message::split(body)?;
        let is_foreign = origin.is_some_and(|origin| origin != remote.origin());
        if is_foreign || self.lag.is_some() {
            let content = message::parse(rest, &self.space)?;
            if let Some(lag) = &self.lag {
                lag.mark(content.changes.iter().flatten().filter_map(|line| line.key.as_ref()));
            }
            if is_foreign {
                self.counters.invalidations_received.add(1);
                self.evict(&content, |line| remote.layout.partition(line.text) == partition);
            }
        }
        Some(Applied { position, is_foreign })
    }

    /// A change is sent whole to each partition that it touches, and each evicts its own keys.
    fn evict(&self, content: &Content<'_>, is_here: impl Fn(&Line<'_>) -> bool) {
        content.prefixes.iter().for_each(|prefix| self.invalidate_prefix(prefix));
        for lines in &content.changes {
            let keys = |pick: &dyn Fn(&Line<'_>) -> bool| -> Vec<Key> {
                lines.iter().filter(|line| pick(line)).filter_map(|line| line.key.clone()).collect()
            };
            let mut evicted = keys(&is_here);
            if !lines.iter().any(|line| line.key.as_ref().is_some_and(Key::is_primary)) {
                // The sender knew only the key, and this node may know who has it.
                let holders: Vec<Key> =
                    evicted.iter().filter_map(|key| self.local_holder(key)).collect();
                evicted.extend(holders);
            }
            let previous = self.local.invalidate(&evicted);
            if lines.first().is_some_and(&is_here) {
                self.notices.send(|| {
                    Notice::Changed(Arc::new(ChangeNotice {
                        is_local: false,
                        original: keys(&|line| line.is_original),
                        modified: keys(&|line| line.is_modified),
                        entity: None,
                        previous,
                    }))
                });
            }
        }
    }

    pub(in crate::tiered) fn invalidate_prefix(&self, prefix: &str) {
        if let Some(lag) = &self.lag {
            lag.mark_all();
        }
        self.local.invalidate_prefix(prefix);
    }
}
