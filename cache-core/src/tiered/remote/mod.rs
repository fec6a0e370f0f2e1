//! This node's side of L2: what it has seen of each ledger, what it owes, and the calls.

mod calls;
mod health;
mod lanes;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Carrier, Sharing, Tiers, record};
use crate::store::{Layout, Op, Origin, Partition, Position, Region, Request, Sequence, unique_id};

pub use health::Health;
pub(super) use lanes::{Lanes, Verdict};

pub(super) struct Remote {
    pub(super) region: Box<dyn Region>,
    pub(super) layout: Layout,
    pub(super) timeout: Duration,
    pub(super) carrier: Box<dyn Carrier>,
    pub(super) fingerprint: u64,
    pub(super) shape: Arc<str>,
    pub(super) listens: bool,
    pub(super) lanes: Mutex<Lanes>,
    /// Wakes the supervisor: a ledger is to be read again, or writes are owed.
    pub(super) work: Notify,
    /// Wakes all who wait for the lanes to change.
    pub(super) progress: Notify,
    origin: AtomicU64,
    writes_under_way: AtomicUsize,
}

/// A position for each partition; `None` where L2 is not to be trusted.
#[derive(Default)]
pub(super) struct SharedTicket(pub(super) Vec<Option<Position>>);

impl SharedTicket {
    pub(super) fn at(&self, partition: Partition) -> Option<Position> {
        self.0.get(partition.0).copied().flatten()
    }
}

impl Remote {
    pub(super) fn new(sharing: Sharing, max_queued_keys: usize) -> Self {
        let Sharing { backend, topic, carrier, fingerprint, listens } = sharing;
        Self {
            layout: backend.layout(),
            timeout: backend.timeout(),
            lanes: Mutex::new(Lanes::new(backend.layout(), max_queued_keys)),
            region: backend.open(&topic),
            shape: record::shape(carrier.codec_name(), fingerprint),
            carrier,
            fingerprint,
            listens,
            work: Notify::new(),
            progress: Notify::new(),
            origin: AtomicU64::new(unique_id()),
            writes_under_way: AtomicUsize::new(0),
        }
    }

    /// A node skips the messages that carry its origin, since it evicts when the reply comes.
    pub(super) fn origin(&self) -> Origin {
        Origin(self.origin.load(Ordering::SeqCst))
    }

    /// A write without a reply may run at any later time, and then its message must count.
    pub(super) fn disown_sent_writes(&self) {
        self.origin.store(unique_id(), Ordering::SeqCst);
    }

    /// Held from before a write is sent until L1 reflects it.
    pub(super) fn write_guard(&self) -> WriteGuard<'_> {
        self.writes_under_way.fetch_add(1, Ordering::SeqCst);
        WriteGuard(&self.writes_under_way)
    }

    /// A hash of the ledgers' positions, if L1 is exactly at them.
    pub(super) fn version(&self) -> Option<u64> {
        let lanes = self.lanes.lock();
        lanes.version().filter(|_| self.writes_under_way.load(Ordering::SeqCst) == 0)
    }

    /// Whether the lanes came to meet the condition in time.
    pub(super) async fn wait_until(
        &self,
        patience: Duration,
        condition: impl Fn(&Lanes) -> bool,
    ) -> bool {
        let met = async {
            loop {
                let progress = self.progress.notified();
                if condition(&self.lanes.lock()) {
                    return;
                }
                progress.await;
            }
        };
        tokio::time::timeout(patience, met).await.is_ok()
    }
}

pub(super) fn ledger_requests(
    partitions: impl IntoIterator<Item = Partition>,
    ticket: &SharedTicket,
) -> Vec<Request<'static>> {
    let request = |partition| Request { partition, ticket: ticket.at(partition), op: Op::Ledger };
    partitions.into_iter().map(request).collect()
}

pub(super) struct WriteGuard<'a>(&'a AtomicUsize);

impl Tiers {
    /// What L1 reflects for certain. An own write's message can come before its eviction.
    pub(super) fn heard_ticket(&self) -> SharedTicket {
        let Some(remote) = &self.remote else { return SharedTicket::default() };
        let lanes = remote.lanes.lock();
        match remote.writes_under_way.load(Ordering::SeqCst) {
            0 => lanes.read_ticket(true),
            _ => SharedTicket::default(),
        }
    }

    /// A loader that reads this cache may return a row from L1. Then its ticket must not cover
    /// a write that L1 had not `heard` of when the load began.
    pub(super) fn limit_to_heard(&self, ticket: &mut SharedTicket, heard: &SharedTicket) {
        if !self.reads_itself.load(Ordering::SeqCst) {
            return;
        }
        for (partition, held) in ticket.0.iter_mut().enumerate() {
            let Some(held) = held else { continue };
            let heard = heard.at(Partition(partition)).filter(|heard| heard.epoch == held.epoch);
            held.sequence = heard.map_or(Sequence(0), |heard| heard.sequence.min(held.sequence));
        }
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}
