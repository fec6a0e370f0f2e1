//! For each partition: how far this node has followed its bus, and the writes it still owes.
//! Pure bookkeeping, with no I/O.

use std::collections::HashSet;
use std::mem;

use xxhash_rust::xxh3::Xxh3Default;

use super::SharedTicket;
use crate::clock::Tick;
use crate::key::{Key, KeySet};
use crate::store::{Layout, Partition, Position, Reply, Sequence, ServerId};

pub(crate) struct Lanes {
    lanes: Vec<Lane>,
    layout: Layout,

    max_owed: usize,
}

#[derive(Default)]
struct Lane {
    /// The newest position known. Only the supervisor changes its epoch: any reply may be late.
    seen: Option<Position>,
    server: Option<ServerId>,
    /// The server that acknowledged this node's writes. If it was deposed, some may be lost.
    wrote_to: Option<ServerId>,
    bus: Bus,
    /// L1 reflects every message published before this.
    proof: Option<Tick>,
    /// A reply showed another epoch, and no round has ended since.
    epoch_in_doubt: bool,
    debt: Debt,
    repaying: bool,
}

#[derive(Clone, Copy, Default)]
enum Bus {
    #[default]
    Deaf,
    /// Subscribing and reading the ledger. L1 is flushed at the end, so only the last message counts.
    Tuning { heard: Option<Position> },
    Following {
        applied: Position,
        /// Messages up to the position that was read may still arrive, in order.
        heard: Option<Sequence>,
    },
}

/// Writes that did not reach a partition. Keys only: a queued value could be old when it is sent.
#[derive(Default)]
pub(crate) struct Debt {
    pub(crate) keys: KeySet,
    pub(crate) clear: bool,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Verdict {
    InOrder,
    /// A message may have been missed.
    Broken,
}

impl Lane {
    fn is_in_debt(&self) -> bool {
        self.debt.clear || !self.debt.keys.is_empty() || self.repaying
    }

    /// L2 may still hold what this node's unfinished or lost writes replaced.
    fn is_clean(&self) -> bool {
        !self.is_in_debt() && self.wrote_to.is_none_or(|server| Some(server) == self.server)
    }

    fn applied(&self) -> Option<Position> {
        match self.bus {
            Bus::Following { applied, .. } => Some(applied),
            _ => None,
        }
    }

    /// False for a position of another epoch.
    fn see(&mut self, position: Position) -> bool {
        let seen = self.seen.as_mut().filter(|seen| seen.epoch == position.epoch);
        seen.map(|seen| seen.sequence = seen.sequence.max(position.sequence)).is_some()
    }
}

impl Lanes {
    pub(super) fn new(layout: Layout, max_owed: usize) -> Self {
        let lanes = layout.partitions().map(|_| Lane::default()).collect();
        Self { lanes, layout, max_owed }
    }

    pub(crate) fn write_ticket(&self) -> SharedTicket {
        SharedTicket(self.lanes.iter().map(|lane| lane.seen).collect())
    }

    /// With `heard_only`, the ticket covers no write whose message is still on its way.
    pub(crate) fn read_ticket(&self, heard_only: bool) -> SharedTicket {
        let position = |lane: &Lane| {
            if heard_only { lane.applied() } else { lane.seen }.filter(|_| lane.is_clean())
        };
        SharedTicket(self.lanes.iter().map(position).collect())
    }

    /// Learns from any reply. False if the supervisor has work because of it.
    pub(super) fn observe(&mut self, partition: Partition, reply: &Reply, wrote: bool) -> bool {
        let lane = &mut self.lanes[partition.0];
        let moved = wrote
            && lane.wrote_to.replace(reply.server).is_some_and(|before| before != reply.server);
        lane.debt.clear |= moved;
        let expected = lane.see(reply.position);
        if !expected {
            (lane.bus, lane.epoch_in_doubt) = (Bus::Deaf, true);
        }
        expected && !moved
    }

    /// Books a message whose keys have been evicted. `None` stands for an unreadable one.
    pub(crate) fn hear(&mut self, partition: Partition, position: Option<Position>) -> Verdict {
        let lane = &mut self.lanes[partition.0];
        match (&mut lane.bus, position) {
            (Bus::Tuning { heard }, Some(position))
                if heard.is_some_and(|last| last.next() == position) =>
            {
                *heard = Some(position);
                return Verdict::InOrder;
            }
            // What came before this one is unknown, so L1 cannot wait for the end of the round.
            (Bus::Tuning { heard }, Some(_)) => {
                *heard = position;
                return Verdict::Broken;
            }
            (Bus::Following { applied, heard }, Some(position))
                if position.epoch == applied.epoch
                    && position.sequence <= applied.sequence.next()
                    && *heard < Some(position.sequence) =>
            {
                applied.sequence = applied.sequence.max(position.sequence);
                *heard = Some(position.sequence);
                lane.see(position);
                return Verdict::InOrder;
            }
            _ => lane.bus = Bus::Deaf,
        }
        Verdict::Broken
    }

    pub(crate) fn lose(&mut self, partition: Partition) {
        self.lanes[partition.0].bus = Bus::Deaf;
    }

    pub(crate) fn prove(&mut self, partition: Partition, as_of: Tick) {
        let lane = &mut self.lanes[partition.0];
        // A proof without end comes from a bus that cannot lose a message.
        if lane.applied().is_some() || as_of == Tick::NEVER {
            lane.proof = lane.proof.max(Some(as_of));
        }
    }

    pub(crate) fn oldest_proof(&self) -> Option<Tick> {
        self.lanes.iter().map(|lane| lane.proof).min().flatten()
    }

    /// Begins a round for the partitions that are not followed.
    pub(crate) fn start_tuning(&mut self) -> Vec<Partition> {
        let lanes = self.layout.partitions().zip(&mut self.lanes);
        let deaf = lanes.filter(|(_, lane)| lane.applied().is_none());
        let start = |(partition, lane): (Partition, &mut Lane)| {
            lane.bus = Bus::Tuning { heard: None };
            partition
        };
        deaf.map(start).collect()
    }

    /// Adopts a ledger that was asked for at `asked`, after subscribing at `heard_from`.
    /// True if the partition is followed now: the caller flushes L1 before it unlocks.
    pub(crate) fn finish_tuning(
        &mut self,
        partition: Partition,
        ledger: Option<&Reply>,
        heard_from: Option<ServerId>,
        asked: Tick,
    ) -> bool {
        let lane = &mut self.lanes[partition.0];
        lane.epoch_in_doubt = false;
        let bus = mem::take(&mut lane.bus);
        let Some(ledger) = ledger else {
            return false;
        };
        if !lane.see(ledger.position) {
            lane.seen = Some(ledger.position);
        }
        lane.server = Some(ledger.server);
        lane.debt.clear |= lane.wrote_to.is_some_and(|server| server != ledger.server);
        let Bus::Tuning { heard } = bus else {
            return false;
        };
        if heard_from != lane.server
            || heard.is_some_and(|heard| heard.epoch != ledger.position.epoch)
        {
            return false;
        }
        let heard = heard.map(|heard| heard.sequence);
        let mut applied = ledger.position;
        applied.sequence = applied.sequence.max(heard.unwrap_or_default());
        lane.see(applied);
        lane.bus = Bus::Following { applied, heard };
        lane.proof = lane.proof.max(Some(asked));
        true
    }

    pub(crate) fn doubts_an_epoch(&self) -> bool {
        self.lanes.iter().any(|lane| lane.epoch_in_doubt)
    }

    /// Whether L2 may be trusted in one partition, or in all.
    pub(crate) fn is_clean(&self, partition: Option<Partition>) -> bool {
        let lanes = partition.map_or(&self.lanes[..], |Partition(at)| &self.lanes[at..=at]);
        lanes.iter().all(|lane| lane.seen.is_some() && lane.is_clean())
    }

    /// A partition of each server that has acknowledged this node's writes.
    pub(crate) fn one_written_per_server(&self) -> Vec<Partition> {
        let mut servers = HashSet::new();
        let is_first =
            |at: &Partition| self.lanes[at.0].wrote_to.is_some_and(|server| servers.insert(server));
        self.layout.partitions().filter(is_first).collect()
    }

    pub(crate) fn is_following(&self) -> bool {
        self.lanes.iter().all(|lane| lane.applied().is_some())
    }

    /// Whether L1 reflects a position that was observed. To follow another epoch than that one,
    /// the node has flushed L1 since.
    pub(crate) fn has_applied(&self, partition: Partition, target: Position) -> bool {
        let reflects = |applied: Position| {
            applied.epoch != target.epoch || applied.sequence >= target.sequence
        };
        self.lanes[partition.0].applied().is_some_and(reflects)
    }

    /// A hash of all positions, if L1 is exactly at them. It is the same on every node.
    pub(super) fn version(&self) -> Option<u64> {
        let mut hasher = Xxh3Default::new();
        for lane in &self.lanes {
            let applied =
                lane.applied().filter(|&applied| lane.seen == Some(applied) && lane.is_clean())?;
            hasher.update(&applied.epoch.0.to_be_bytes());
            hasher.update(&applied.sequence.0.to_be_bytes());
        }
        Some(hasher.digest())
    }

    /// Queues keys for replay. Too many turn into a `clear`.
    pub(crate) fn owe_keys<'k>(&mut self, keys: impl IntoIterator<Item = &'k Key>) {
        for key in keys {
            let debt = &mut self.lanes[self.layout.partition(key.text()).0].debt;
            if !debt.clear {
                debt.keys.insert(key.clone());
            }
        }
        if self.owed_keys() > self.max_owed {
            self.layout.partitions().for_each(|partition| self.owe_clear(partition));
        }
    }

    pub(crate) fn owe_clear(&mut self, partition: Partition) {
        self.lanes[partition.0].debt = Debt { keys: KeySet::default(), clear: true };
    }

    pub(crate) fn owed_keys(&self) -> usize {
        self.lanes.iter().map(|lane| lane.debt.keys.len()).sum()
    }

    pub(crate) fn is_in_debt(&self) -> bool {
        self.lanes.iter().any(Lane::is_in_debt)
    }

    /// Takes what is owed. The partitions stay untrusted until [`Self::end_repayment`]; what
    /// fails again, or is written meanwhile, is queued anew.
    pub(crate) fn start_repayment(&mut self) -> Vec<(Partition, Debt)> {
        let lanes = self.layout.partitions().zip(&mut self.lanes);
        let take = |(partition, lane): (Partition, &mut Lane)| {
            lane.repaying = true;
            if lane.debt.clear {
                lane.wrote_to = None;
            }
            (partition, mem::take(&mut lane.debt))
        };
        lanes.filter(|(_, lane)| lane.is_in_debt()).map(take).collect()
    }

    pub(crate) fn end_repayment(&mut self) {
        self.lanes.iter_mut().for_each(|lane| lane.repaying = false);
    }
}
