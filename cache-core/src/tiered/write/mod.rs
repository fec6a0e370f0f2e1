//! The one write path: L2 first, then L1.

mod batch;
mod change;
mod follow_up;
mod keyed;
mod sweeping;
mod update;

use std::collections::VecDeque;
use std::sync::Arc;

use super::bus::message;
use super::plan::Plan;
use super::remote::Remote;
use super::{ChangeNotice, Expiry, Notice, Settings, Ticket, Tiers};
use crate::codec::Unfit;
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::local::Fill;
use crate::store::{Action, Fencing, Status};

pub(crate) use batch::Batch;
pub(super) use change::Change;
use change::Planned;
pub use keyed::KeyedWrite;

/// One chunk is one round trip and one message for each partition.
const CHUNK_CHANGES: usize = 1000;
const CHUNK_KEYS: usize = 8192;
const CHUNK_BYTES: usize = 4 << 20;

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

    /// The queue does not say which lists were to take their members along, so all do. For plain
    /// values the floor is raised, or the unanswered `set` might still arrive after later writes.
    pub(super) fn replay(settings: &Settings) -> Self {
        let fencing = if settings.lives_in_store { Fencing::RaiseFloor } else { Fencing::ByTicket };
        Self { fencing, expiry: None, with_members: true, is_replay: true }
    }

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
    /// L2's fence refused a value.
    pub(crate) refused: bool,
}

impl Tiers {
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
        changes: Vec<Change>,
        mut ticket: Ticket,
        writing: Writing,
    ) -> Written {
        let mut written =
            Written { outcome: Ok(()), unstored: None, holders: Vec::new(), refused: false };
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

    async fn write_shared(
        self: &Arc<Self>,
        remote: &Remote,
        chunk: &[Planned],
        plan: &mut Plan,
        ticket: &mut Ticket,
        writing: Writing,
        written: &mut Written,
    ) {
        let entries = plan.entries();
        let lines = |Planned { change, .. }: &Planned| {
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
                        Status::Refused => {
                            self.counters.refused_fills.add(1);
                            written.refused = true;
                        }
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

    fn write_local(&self, chunk: Vec<Planned>, plan: &Plan, ticket: &mut Ticket, writing: Writing) {
        if let Some(lag) = &self.lag {
            lag.mark(plan.keys());
        }
        let mut fills = plan.fills(self);
        fills.retain(|fill| matches!(fill, Fill::Row { .. }));
        let refused = self.local.write(&mut ticket.local, &mut plan.keys(), fills);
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
        self.space.primary_of(&*self.local.held_row(key)?)
    }
}

fn unfit_error(unfit: Unfit) -> Error {
    Error::new(ErrorKind::Value, format!("the value cannot be stored: {unfit}"))
}
