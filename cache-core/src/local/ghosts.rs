//! Remembers roughly which keys were evicted lately, in two bytes each.

use crate::key::KeyHash;

const WAYS: usize = 8;

/// Many short FIFO queues of fingerprints. A wrong answer only picks the other eviction queue.
#[derive(Default)]
pub(super) struct Ghosts(Vec<[u16; WAYS]>);

impl Ghosts {
    /// Keeps about as many ghosts as there are `entries`.
    pub(super) fn remember(&mut self, hash: KeyHash, entries: usize) {
        let wanted = entries.div_ceil(WAYS).max(1);
        if wanted > self.0.len() + self.0.len() / 4 {
            self.0 = vec![[0; WAYS]; wanted];
        }
        if let Some(queue) = self.queue(hash) {
            queue.rotate_right(1);
            queue[0] = fingerprint(hash);
        }
    }

    /// Whether the key was a ghost. It is none afterwards.
    pub(super) fn revive(&mut self, hash: KeyHash) -> bool {
        let Some(queue) = self.queue(hash) else {
            return false;
        };
        let Some(at) = queue.iter().position(|&ghost| ghost == fingerprint(hash)) else {
            return false;
        };
        queue[at] = 0;
        queue[at..].rotate_left(1);
        true
    }

    fn queue(&mut self, hash: KeyHash) -> Option<&mut [u16; WAYS]> {
        let at = (hash.0 >> 16) as usize % self.0.len().max(1);
        self.0.get_mut(at)
    }
}

fn fingerprint(hash: KeyHash) -> u16 {
    (hash.0 as u16).max(1)
}
