//! Keeps out of L1 what a write has overtaken.

use super::Fill;
use crate::key::KeyHash;

const BUCKETS: usize = 4096;

/// How many invalidations this node had applied when a load or a write began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LocalTicket(pub(crate) u64);

pub(super) struct Fence {
    latest: LocalTicket,
    /// Refuses every older ticket, for removals that cannot name their keys.
    floor: LocalTicket,
    /// The last invalidation in each bucket of keys. A collision only refuses a fill.
    marks: Box<[LocalTicket]>,
}

impl Fence {
    pub(super) fn new() -> Self {
        Self {
            latest: LocalTicket(0),
            floor: LocalTicket(0),
            marks: vec![LocalTicket(0); BUCKETS].into(),
        }
    }

    pub(super) fn ticket(&self) -> LocalTicket {
        self.latest
    }

    pub(super) fn admits(&self, ticket: LocalTicket, key: KeyHash) -> bool {
        ticket >= self.floor && ticket >= self.marks[key.0 as usize % BUCKETS]
    }

    /// Takes out the fills and links that a write has overtaken, and counts those fills.
    pub(super) fn screen(&self, ticket: LocalTicket, fills: &mut Vec<Fill>) -> usize {
        let offered = fills.len();
        fills.retain_mut(|fill| {
            if let Fill::Row { links, .. } = fill {
                links.retain(|link| self.admits(ticket, link.local_hash()));
            }
            self.admits(ticket, fill.key().local_hash())
        });
        offered - fills.len()
    }

    pub(super) fn mark(&mut self, key: KeyHash) {
        self.latest.0 += 1;
        self.marks[key.0 as usize % BUCKETS] = self.latest;
    }

    pub(super) fn mark_all(&mut self) {
        self.latest.0 += 1;
        self.floor = self.latest;
    }
}
