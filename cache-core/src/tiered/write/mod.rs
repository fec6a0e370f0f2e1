//! The one write path: L2 first, then L1.

mod follow_up;
mod sweeping;
mod update;

use std::collections::VecDeque;
use std::sync::Arc;

use super::bus::message;
use super::plan::Plan;
use super::remote::Remote;
use super::{ChangeNotice, Expiry, Notice, Ticket, Tiers};
use crate::codec::Unfit;
use crate::entity::{Entity, IndexKind};
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::local::{Cached, Fill};
use crate::store::{Action, Fencing, Status};

/// One chunk is one round trip and one message for each partition.
const CHUNK_CHANGES: usize = 1000;
const CHUNK_KEYS: usize = 8192;
const CHUNK_BYTES: usize = 4 << 20;

/// What one write did to one entity.
pub(crate) struct Change<E> {
    pub(crate) original: Vec<Key>,
    /// The primary key first, where it is known.
    pub(crate) modified: Vec<Key>,
    /// The entity with the modified keys, to be stored where the fence admits it.
    pub(crate) row: Option<Arc<E>>,
    /// It was only found under another change's key. Its copy's keys are left alone: one of them
    /// has just gone to a new owner.
    is_holder: bool,
}

impl<E> Change<E> {
    pub(crate) fn new(original: Vec<Key>, modified: Vec<Key>, row: Option<Arc<E>>) -> Self {
        Self { original, modified, row, is_holder: false }
    }

    pub(crate) fn of_key(key: Key) -> Self {
        Self::new(Vec::new(), vec![key], None)
    }

    fn of_holder(primary: Key) -> Self {
        Self { is_holder: true, ..Self::of_key(primary) }
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        self.modified.iter().chain(&self.original)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Writing {
    pub(crate) fencing: Fencing,
    pub(crate) expiry: Option<Expiry>,
    /// Also invalidate the cached members of the lists that are named.
    pub(crate) with_members: bool,
    /// This node's listeners have heard of it already.
    is_replay: bool,
}

impl Writing {
    pub(crate) const FENCED: Self =
        Self { fencing: Fencing::ByTicket, expiry: None, with_members: false, is_replay: false };
    pub(super) const REPLAY: Self = Self { is_replay: true, ..Self::FENCED };

    pub(crate) fn last_wins(expiry: Option<Expiry>) -> Self {
        Self { fencing: Fencing::LastWins, expiry, ..Self::FENCED }
    }

    pub(crate) fn with_members(with_members: bool) -> Self {
        Self { with_members, ..Self::FENCED }
    }
}

pub(crate) struct Written {
    pub(crate) outcome: Result<(), Error>,
    /// Why a row was removed rather than stored, other than by the fence.
    pub(crate) unstored: Option<Error>,
    /// The entities that were found cached under the written keys, and invalidated with them.
    pub(crate) holders: Vec<Key>,
}

/// A change with what this node knows of it.
struct Planned<E> {
    change: Change<E>,
    previous: Option<Arc<E>>,
}

impl<E: Entity> Tiers<E> {
    pub(crate) fn write_ticket(&self) -> Ticket {
        Ticket {
            local: self.local.ticket(),
            shared: self
                .remote
                .as_ref()
                .map(|remote| remote.lanes.lock().write_ticket())
                .unwrap_or_default(),
            shape: self.shape(),
        }
    }

    /// Applies every change, even after an error. The caller sees that it runs to its end.
    pub(crate) async fn write(
        self: &Arc<Self>,
        changes: Vec<Change<E>>,
        mut ticket: Ticket,
        writing: Writing,
    ) -> Written {
        let mut written = Written { outcome: Ok(()), unstored: None, holders: Vec::new() };
        let mut changes = VecDeque::from(changes);
        while !changes.is_empty() {
            let mut plan = Plan::new();
            let mut chunk = Vec::new();
            while chunk.len() < CHUNK_CHANGES && plan.has_room(CHUNK_KEYS, CHUNK_BYTES) {
                let Some(change) = changes.pop_front() else { break };
                let (planned, holders) = self.plan_change(&mut plan, change, &ticket, writing);
                chunk.push(planned);
                for holder in holders.into_iter().filter(|holder| !plan.covers(holder)) {
                    written.holders.push(holder.clone());
                    changes.push_front(Change::of_holder(holder));
                }
            }
            let found_in_l1 = written.holders.len();

            let _under_way = self.remote.as_ref().map(Remote::write_guard);
            if let Some(remote) = &self.remote {
                self.write_shared(remote, &chunk, &mut plan, &mut ticket, writing, &mut written)
                    .await;
            }
            self.write_local(chunk, &plan, &mut ticket, writing);
            changes.extend(written.holders[found_in_l1..].iter().cloned().map(Change::of_holder));
        }
        if let Some(remote) =
            self.remote.as_ref().filter(|_| !writing.is_replay && written.outcome.is_ok())
        {
            remote.await_reread().await;
        }
        written
    }

    /// Plans one change, and names the other entities that L1 holds under its modified keys.
    fn plan_change(
        &self,
        plan: &mut Plan<E>,
        mut change: Change<E>,
        ticket: &Ticket,
        writing: Writing,
    ) -> (Planned<E>, Vec<Key>) {
        let primary = change.keys().find(|key| key.is_primary()).cloned();
        let previous = primary.as_ref().and_then(|primary| self.local.held_row(primary));
        if let Some(previous) = previous.as_ref().filter(|_| !change.is_holder) {
            self.local.space.add_keys_of(&**previous, &change.modified, &mut change.original);
        }

        let mut holders = Vec::new();
        let mut unknown: Vec<&Key> = primary
            .iter()
            .filter(|_| previous.is_none() && !change.is_holder && E::INDEXES.len() > 1)
            .collect();
        for key in &change.modified {
            match key.kind::<E>() {
                IndexKind::Unique => {
                    // Of two entities that claim a key in one write, the later displaces the earlier.
                    if let Some(rival) =
                        plan.holder(key).filter(|&rival| Some(rival) != primary.as_ref()).cloned()
                    {
                        plan.remove(&rival);
                    }
                    let holder = self.local.held_row(key);
                    if holder
                        .as_ref()
                        .zip(previous.as_ref())
                        .is_none_or(|(a, b)| !Arc::ptr_eq(a, b))
                    {
                        holders.extend(
                            holder.and_then(|holder| self.local.space.primary_of(&*holder)),
                        );
                        unknown.push(key);
                    }
                }
                IndexKind::List if writing.with_members && primary.is_none() => {
                    if let Some(Cached::Members(members)) = self.local.held(key) {
                        holders.extend(members.iter().cloned());
                    }
                    unknown.push(key);
                }
                _ => {}
            }
        }

        change.modified.iter().for_each(|key| plan.remove(key));
        for key in &change.original {
            // An earlier change of this write may have taken the key over.
            if key.is_primary() || !plan.covers(key) {
                plan.remove(key);
            }
        }
        if let Some(row) = change.row.as_ref().filter(|row| !row.is_deleted()) {
            plan.store_row(
                self,
                ticket.shape.as_deref(),
                row,
                &change.modified,
                self.settings.life(writing.expiry),
            );
        }
        unknown.into_iter().for_each(|key| plan.recall(key));
        (Planned { change, previous }, holders)
    }

    async fn write_shared(
        self: &Arc<Self>,
        remote: &Remote<E>,
        chunk: &[Planned<E>],
        plan: &mut Plan<E>,
        ticket: &mut Ticket,
        writing: Writing,
        written: &mut Written,
    ) {
        let entries = plan.entries();
        let lines = |Planned { change, .. }: &Planned<E>| {
            let partitions = change.keys().map(|key| remote.layout.partition(key.text())).collect();
            (message::change(&change.original, &change.modified), partitions)
        };
        let lines: Vec<(String, Vec<_>)> = chunk.iter().map(lines).collect();
        let origin = remote.origin();
        let message = |partition| {
            let here = lines.iter().filter(|(_, partitions)| partitions.contains(&partition));
            message::body(origin, here.map(|(lines, _)| lines.as_str()))
        };
        let items = self
            .write_entries(remote, &entries, writing.fencing, message, &mut ticket.shared)
            .await;

        let mut recalled = Vec::new();
        for (position, (entry, item)) in entries.iter().zip(items).enumerate() {
            let status = item.as_ref().map(|item| item.status).ok();
            if status != Some(Status::Done) && matches!(entry.action, Action::Put(_))
                || status.is_none()
            {
                plan.refuse(position);
            }
            match item {
                Err(error) => written.outcome = Err(error),
                Ok(item) => {
                    match item.status {
                        Status::Refused => self.counters.refused_fills.add(1),
                        Status::NoRoom => {
                            written.unstored =
                                Some(Error::unavailable("the store is out of memory (OOM)"))
                        }
                        _ => {}
                    }
                    recalled.extend(item.value.map(|value| (&entry.key, value.payload)));
                }
            }
        }
        if let Some(unfit) = plan.unfit {
            written.unstored = Some(unfit_error(unfit));
        }
        written.holders.extend(self.follow_up(remote, plan, recalled));
    }

    fn write_local(
        &self,
        chunk: Vec<Planned<E>>,
        plan: &Plan<E>,
        ticket: &mut Ticket,
        writing: Writing,
    ) {
        if let Some(lag) = &self.lag {
            lag.mark(plan.keys());
        }
        let mut fills = plan.fills(self);
        fills.retain(|fill| matches!(fill, Fill::Row { .. }));
        let refused = self.local.write(&mut ticket.local, plan.keys(), &mut fills);
        self.counters.refused_fills.add_unless_zero(refused);
        self.dependents.flush();
        for Planned { change, previous } in chunk.into_iter().filter(|_| !writing.is_replay) {
            let Change { original, modified, row: entity, .. } = change;
            self.notices.send(|| {
                Notice::Changed(Arc::new(ChangeNotice {
                    is_local: true,
                    original,
                    modified,
                    entity,
                    previous,
                }))
            });
        }
    }

    /// The primary key of the entity that L1 holds under a unique key.
    pub(super) fn local_holder(&self, key: &Key) -> Option<Key> {
        self.local.space.primary_of(&*self.local.held_row(key)?)
    }
}

fn unfit_error(unfit: Unfit) -> Error {
    Error::new(ErrorKind::Value, format!("the value cannot be stored: {unfit}"))
}
