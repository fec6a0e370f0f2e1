//! Calls to the store: split by partition, bounded in size, and always learned from.

use std::ops::Range;
use std::time::Duration;

use tracing::Instrument;

use super::{Remote, SharedTicket};
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::store::{
    Action, Entry, Fencing, Item, Lease, LeaseToken, Op, Partition, Reply, Request, Status,
};
use crate::tiered::Tiers;

/// One round trip carries at most this much, so that it neither holds Redis nor misses its deadline.
const WAVE_KEYS: usize = 4096;
const WAVE_BYTES: usize = 4 << 20;

/// How long a caller waits for the ledger to be read again before it goes on without L2.
const REREAD_PATIENCE: Duration = Duration::from_millis(100);

/// The positions, within a call's keys, that belong to one partition.
struct Share {
    partition: Partition,
    positions: Vec<usize>,
}

impl Remote {
    fn shares<'k>(&self, keys: impl Iterator<Item = (usize, &'k Key)>) -> Vec<Share> {
        let mut shares: Vec<Share> = Vec::new();
        for (position, key) in keys {
            let partition = self.layout.partition(key.text());
            match shares.binary_search_by_key(&partition, |share| share.partition) {
                Ok(at) => shares[at].positions.push(position),
                Err(at) => shares.insert(at, Share { partition, positions: vec![position] }),
            }
        }
        shares
    }

    /// After a reply from an unexpected epoch, a short wait saves the caller a miss.
    pub(in crate::tiered) async fn await_reread(&self) {
        if self.lanes.lock().doubts_an_epoch() {
            self.wait_until(REREAD_PATIENCE, |lanes| !lanes.doubts_an_epoch()).await;
        }
    }
}

impl Tiers {
    /// Runs requests without learning from the replies.
    pub(in crate::tiered) async fn run(
        &self,
        remote: &Remote,
        requests: &[Request<'_>],
    ) -> Vec<Result<Reply, Error>> {
        let Some(first) = requests.first() else {
            return Vec::new();
        };
        let span = tracing::debug_span!("store", cache = %self.name, op = first.op.name(), partitions = requests.len());
        let replies = remote.region.run(requests).instrument(span).await;
        if replies.iter().any(Result::is_err) {
            self.counters.store_errors.add(1);
        }
        replies
    }

    pub(in crate::tiered) async fn call(
        &self,
        remote: &Remote,
        requests: &[Request<'_>],
    ) -> Vec<Result<Reply, Error>> {
        let replies = self.run(remote, requests).await;
        let mut lanes = remote.lanes.lock();
        for (request, reply) in requests.iter().zip(&replies) {
            let writes = matches!(request.op, Op::Write { .. } | Op::Update { .. } | Op::Renew);
            match reply {
                Ok(reply) if !lanes.observe(request.partition, reply, writes) => {
                    remote.work.notify_one()
                }
                Err(_) if writes => remote.disown_sent_writes(),
                _ => {}
            }
            let changed = |reply: &Reply| {
                !matches!(request.op, Op::Update { .. }) || reply.items[0].status == Status::Done
            };
            if writes && reply.as_ref().is_ok_and(changed) {
                self.counters.invalidations_sent.add(1);
            }
        }
        replies
    }

    /// `None` for a key whose partition cannot be used. The ticket moves up to what the replies
    /// show, which is safe for a load that starts afterwards.
    pub(in crate::tiered) async fn read_entries(
        &self,
        remote: &Remote,
        keys: &[&Key],
        shape: &str,
        lease: Option<Lease>,
        ticket: &mut SharedTicket,
    ) -> Vec<Option<Item>> {
        let mut items: Vec<Option<Item>> = keys.iter().map(|_| None).collect();
        for wave in waves(keys.len(), |_| 0) {
            let mut shares = remote.shares(wave.map(|position| (position, keys[position])));
            // The second pass is for partitions whose epoch had changed.
            for may_repeat in [true, false] {
                shares.retain(|share| ticket.at(share.partition).is_some());
                let request = |share: &Share| Request {
                    partition: share.partition,
                    ticket: ticket.at(share.partition),
                    op: Op::Read {
                        keys: share.positions.iter().map(|&position| keys[position]).collect(),
                        shape,
                        lease,
                    },
                };
                let requests: Vec<_> = shares.iter().map(request).collect();
                let mut replies = self.call(remote, &requests).await.into_iter();
                shares.retain(|share| {
                    let held = &mut ticket.0[share.partition.0];
                    let Some(Ok(reply)) = replies.next() else {
                        *held = None;
                        return false;
                    };
                    if held.is_none_or(|held| held.epoch != reply.position.epoch) {
                        *held = None;
                        return true;
                    }
                    if self.lag.is_none() {
                        *held = Some(reply.position);
                    }
                    share
                        .positions
                        .iter()
                        .zip(reply.items)
                        .for_each(|(&position, item)| items[position] = Some(item));
                    false
                });
                if shares.is_empty() || !may_repeat {
                    break;
                }
                remote.await_reread().await;
                let fresh = remote.lanes.lock().read_ticket(self.lag.is_some());
                shares
                    .iter()
                    .for_each(|share| ticket.0[share.partition.0] = fresh.at(share.partition));
            }
        }
        items
    }

    /// Fills the entries that are due, and returns the positions of those that the fence refused.
    pub(in crate::tiered) async fn fill_entries(
        &self,
        remote: &Remote,
        entries: &[Entry],
        is_due: impl Fn(&Key) -> bool,
        token: LeaseToken,
        ticket: &SharedTicket,
    ) -> Vec<usize> {
        let mut refused = Vec::new();
        for wave in waves(entries.len(), |position| size(&entries[position])) {
            let keys = wave.map(|position| (position, &entries[position].key));
            let mut shares = remote.shares(keys.filter(|(_, key)| is_due(key)));
            shares.retain(|share| ticket.at(share.partition).is_some());
            let request = |share: &Share| Request {
                partition: share.partition,
                ticket: ticket.at(share.partition),
                op: Op::Fill {
                    entries: share.positions.iter().map(|&position| &entries[position]).collect(),
                    token,
                },
            };
            let requests: Vec<_> = shares.iter().map(request).collect();
            for (share, reply) in shares.iter().zip(self.call(remote, &requests).await) {
                let items =
                    share.positions.iter().zip(reply.into_iter().flat_map(|reply| reply.items));
                refused.extend(
                    items
                        .filter(|(_, item)| item.status == Status::Refused)
                        .map(|(&position, _)| position),
                );
            }
        }
        refused
    }

    /// One round trip, and one message for each partition. What fails is queued.
    /// Where no other write came between, the ticket moves past this one.
    pub(in crate::tiered) async fn write_entries(
        &self,
        remote: &Remote,
        entries: &[Entry],
        fencing: Fencing,
        message: impl Fn(Partition) -> String,
        ticket: &mut SharedTicket,
    ) -> Vec<Result<Item, Error>> {
        let shares = remote.shares(entries.iter().map(|entry| &entry.key).enumerate());
        let request = |share: &Share| Request {
            partition: share.partition,
            ticket: ticket.at(share.partition),
            op: Op::Write {
                entries: share.positions.iter().map(|&position| &entries[position]).collect(),
                fencing,
                message: message(share.partition),
            },
        };
        let requests: Vec<_> = shares.iter().map(request).collect();
        let mut items: Vec<Result<Item, Error>> =
            entries.iter().map(|_| Ok(Status::Refused.into())).collect();
        for (share, reply) in shares.iter().zip(self.call(remote, &requests).await) {
            match reply {
                Ok(reply) => {
                    if ticket.at(share.partition).is_some_and(|held| held.next() == reply.position)
                    {
                        ticket.0[share.partition.0] = Some(reply.position);
                    }
                    share
                        .positions
                        .iter()
                        .zip(reply.items)
                        .for_each(|(&position, item)| items[position] = Ok(item));
                }
                Err(error) => {
                    let mut lanes = remote.lanes.lock();
                    lanes.owe_keys(share.positions.iter().map(|&position| &entries[position].key));
                    if error.kind() == ErrorKind::OutcomeUnknown {
                        // It may have deleted the only record of whom else it concerns.
                        remote.layout.partitions().for_each(|partition| lanes.owe_clear(partition));
                    }
                    remote.work.notify_one();
                    let error = Error::unfinished(&error);
                    share
                        .positions
                        .iter()
                        .for_each(|&position| items[position] = Err(error.clone()));
                }
            }
        }
        items
    }
}

fn size(entry: &Entry) -> usize {
    let payload = if let Action::Put(value) = &entry.action { value.payload.len() } else { 0 };
    entry.key.text().len() + payload
}

/// Splits `count` items into runs that fit one round trip. An item that is too large goes alone.
fn waves(count: usize, size: impl Fn(usize) -> usize) -> Vec<Range<usize>> {
    let (mut waves, mut start, mut bytes) = (Vec::new(), 0, 0);
    for position in 0..count {
        bytes += size(position);
        if position + 1 == count || position + 1 - start == WAVE_KEYS || bytes >= WAVE_BYTES {
            waves.push(start..position + 1);
            (start, bytes) = (position + 1, 0);
        }
    }
    waves
}
