//! One change, and all the keys and entities that it turns out to concern.

use std::sync::Arc;

use super::Writing;
use crate::entity::IndexKind;
use crate::key::Key;
use crate::local::Cached;
use crate::row::Row;
use crate::store::Recall;
use crate::tiered::plan::Plan;
use crate::tiered::{Ticket, Tiers};

/// What one write did to one entity.
#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) original: Vec<Key>,
    /// The primary key first, where it is known.
    pub(crate) modified: Vec<Key>,
    /// The entity with the modified keys, to be stored where the fence admits it.
    pub(crate) row: Option<Row>,
    /// It was only found under another change's key. Its copy's keys are left alone: one of them
    /// has just gone to a new owner.
    is_holder: bool,
}

impl Change {
    pub(crate) fn new(original: Vec<Key>, modified: Vec<Key>, row: Option<Row>) -> Self {
        Self { original, modified, row, is_holder: false }
    }

    pub(crate) fn of_key(key: Key) -> Self {
        Self::new(Vec::new(), vec![key], None)
    }

    pub(super) fn of_holder(primary: Key) -> Self {
        Self { is_holder: true, ..Self::of_key(primary) }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.modified.iter().chain(&self.original)
    }
}

/// A change with what this node knows of it.
pub(super) struct Planned {
    pub(super) change: Change,
    pub(super) previous: Option<Row>,
}

impl Tiers {
    /// Plans one change, and names the other entities that L1 holds under its modified keys.
    pub(super) fn plan_change(
        &self,
        plan: &mut Plan,
        mut change: Change,
        ticket: &Ticket,
        writing: Writing,
    ) -> (Planned, Vec<Key>) {
        let primary = change.keys().find(|key| key.is_primary()).cloned();
        let previous = primary.as_ref().and_then(|primary| self.local.held_row(primary));
        if let Some(previous) = previous.as_ref().filter(|_| !change.is_holder) {
            self.space.add_keys_of(&**previous, &change.modified, &mut change.original);
        }

        let mut holders = Vec::new();
        let mut unknown: Vec<&Key> = primary
            .iter()
            .filter(|_| previous.is_none() && !change.is_holder && self.space.indexes.len() > 1)
            .collect();
        for key in &change.modified {
            match key.kind() {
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
                        holders.extend(holder.and_then(|holder| self.space.primary_of(&*holder)));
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
        if let Some(row) = change.row.as_ref().filter(|row| !row.is_soft_deleted()) {
            plan.store_row(
                self,
                ticket.shape.as_deref(),
                row,
                &change.modified,
                self.settings.life(writing.expiry),
            );
        }
        // Without a primary key, L2 may be the only one who knows which entities are meant.
        let recall = if primary.is_some() { Recall::IfSmall } else { Recall::Essential };
        unknown.into_iter().for_each(|key| plan.recall(key, recall));
        (Planned { change, previous }, holders)
    }
}
