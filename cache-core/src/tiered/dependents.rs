//! Cached queries that any write to an entity type drops.
//!
//! In L1 the entity cache flushes its dependents. In L2 a dependent's fingerprint includes the
//! position of the entity's ledgers, so a write voids its entries without knowing of them.

use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Node, Tiers, record};
use crate::clock::Tick;
use crate::error::Error;

#[derive(Default)]
pub(super) struct Dependents(RwLock<Vec<Weak<Tiers>>>);

impl Dependents {
    pub(super) fn add(&self, dependent: Weak<Tiers>) {
        let mut dependents = self.0.write();
        dependents.retain(|other| other.strong_count() > 0);
        dependents.push(dependent);
    }

    pub(super) fn flush(&self) {
        let dependents: Vec<_> = self.0.read().iter().filter_map(Weak::upgrade).collect();
        dependents.iter().for_each(|dependent| dependent.flush());
    }
}

impl Tiers {
    #[inline]
    pub(crate) fn is_dependent(&self) -> bool {
        !self.upstreams.is_empty()
    }

    /// Changes with every write. `None` while this node's L1 is at no one point of the history.
    fn version(&self) -> Option<u64> {
        match &self.remote {
            Some(remote) => remote.version(),
            // No other node shares the history, so it is hashed with this cache's own seed.
            None => Some(self.space.hash_number(self.local.ticket().0)),
        }
    }

    /// What this cache's payloads start with now. Read it after taking the L1 ticket.
    pub(super) fn shape(&self) -> Option<Arc<str>> {
        let remote = self.remote.as_ref()?;
        if self.upstreams.is_empty() {
            return Some(remote.shape.clone());
        }
        let mix = |fingerprint, upstream: &Arc<Node>| {
            let version = upstream.version().filter(|_| Tick::now() < upstream.trusted_until())?;
            Some(xxh3_64_with_seed(&version.to_be_bytes(), fingerprint))
        };
        let fingerprint = self.upstreams.iter().try_fold(remote.fingerprint, mix)?;
        Some(record::shape(remote.carrier.codec_name(), fingerprint))
    }

    /// Waits out the short time in which the messages of the latest writes are on their way.
    pub(crate) async fn settle_upstreams(&self) {
        if self.shape().is_none() {
            // A failure leaves the shape unknown, which every caller handles.
            let _ = self.sync_upstreams().await;
        }
    }

    pub(super) async fn sync_upstreams(&self) -> Result<(), Error> {
        for upstream in &self.upstreams {
            upstream.sync().await?;
        }
        Ok(())
    }
}
