//! Keeping L1 within its limits: eviction by either policy, and the sweep of what has expired.

use std::sync::Arc;

use super::Local;
use super::edit::Editor;
use super::fifo::S3Fifo;
use super::notes::make_old;
use super::slot::{Flag, State};
use crate::clock::Tick;
use crate::entity::Entity;
use crate::key::KeyHash;
use crate::row::AnyRow;

/// The sweep lets other writers in after this many removals.
const SWEEP_STEP: usize = 256;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Amount {
    pub(super) entries: usize,
    pub(super) weight: u64,
}

impl Amount {
    fn plus(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            weight: self.weight.saturating_add(other.weight),
        }
    }

    pub(super) fn minus(self, other: Self) -> Self {
        Self {
            entries: self.entries.saturating_sub(other.entries),
            weight: self.weight.saturating_sub(other.weight),
        }
    }

    fn exceeds(self, limit: Self) -> bool {
        self.entries > limit.entries || self.weight > limit.weight
    }
}

pub(super) enum Policy {
    Fifo(Box<S3Fifo>),
    /// Needs one flag of each entry and nothing else.
    Generations {
        young: Amount,
        limit: Amount,
    },
}

impl Policy {
    pub(super) fn new(generation_size: Option<usize>, total: Amount) -> Self {
        match generation_size {
            None => Self::Fifo(Box::default()),
            Some(entries) => Self::Generations {
                young: Amount::default(),
                limit: Amount { entries, weight: total.weight / 2 },
            },
        }
    }

    pub(super) fn forget(&mut self, hash: KeyHash, state: State, size: Amount) {
        match self {
            Self::Fifo(order) => order.forget(hash, state),
            Self::Generations { young, .. } if !state.has(Flag::Old) => *young = young.minus(size),
            Self::Generations { .. } => {}
        }
    }

    pub(super) fn reset(&mut self) {
        match self {
            Self::Fifo(order) => **order = S3Fifo::default(),
            Self::Generations { young, .. } => *young = Amount::default(),
        }
    }
}

impl<E: Entity> Editor<'_, E> {
    /// Makes room for a new row and books it. `None` if it could never fit.
    pub(super) fn admit(&mut self, hash: KeyHash, size: Amount, mut state: State) -> Option<State> {
        match self.books.policy {
            Policy::Fifo(_) if size.exceeds(self.local.limit) => return None,
            Policy::Generations { limit, .. } if size.exceeds(limit) => return None,
            Policy::Generations { .. } => self.grow_young(hash, size),
            Policy::Fifo(_) => {
                while self.books.held.plus(size).exceeds(self.local.limit) {
                    let victim = self.victim()?;
                    self.evict(victim);
                }
            }
        }
        if let Policy::Fifo(order) = &mut self.books.policy {
            state = order.admit(hash, state);
        }
        self.books.held = self.books.held.plus(size);
        if size.weight > 0 {
            self.books.weights.insert(hash, size.weight);
        }
        Some(state)
    }

    fn evict(&mut self, hash: KeyHash) {
        self.books.evictions += u64::from(self.discard_row(hash).is_some());
    }

    fn victim(&mut self) -> Option<KeyHash> {
        let (local, now) = (self.local, self.now);
        let Policy::Fifo(order) = &mut self.books.policy else {
            return None;
        };
        order.victim(|hash, spend| {
            let row = local.rows.read(hash, |slot| Some((slot.value.clone(), slot.state())));
            let Some((entity, state)) = row.filter(|(_, state)| local.ageing.is_kept(*state, now))
            else {
                return false;
            };
            // A use through any index counts for the entity.
            let mut uses = state.uses();
            local.update_links(&entity, |link| link.with_uses(0), |link| uses += link.uses());
            let spent = |state: State| spend(state.with_uses(uses));
            uses > 0 && local.rows.read(hash, |slot| Some(slot.update(spent))).is_some()
        })
    }

    /// Counts a row into generation 0, after a collection if that is full.
    fn grow_young(&mut self, hash: KeyHash, size: Amount) {
        if matches!(self.books.policy, Policy::Generations { young, limit } if young.plus(size).exceeds(limit))
        {
            self.collect(Some(hash));
        }
        if let Policy::Generations { young, .. } = &mut self.books.policy {
            *young = young.plus(size);
        }
    }

    /// Moves an entity that was read from generation 1 back to generation 0.
    pub(super) fn rejuvenate(&mut self, entity: &Arc<E>) {
        let hash = entity.primary_hash(&self.local.space);
        let Some((_, state)) = self.row(hash).filter(|(row, _)| Arc::ptr_eq(row, entity)) else {
            return;
        };
        if state.has(Flag::Old) {
            self.grow_young(hash, self.size_of(hash));
        }
        let young = |state| self.local.ageing.touched(state, self.now).with(Flag::Old, false);
        self.local.update_row(entity, young);
    }

    /// Discards generation 1, all but `spared`, and turns generation 0 into it.
    pub(super) fn collect(&mut self, spared: Option<KeyHash>) {
        let local = self.local;
        for hash in local.rows.select(make_old) {
            if Some(hash) != spared {
                self.evict(hash);
            }
        }
        local.links.select(make_old);
        local.keyed_links.select(make_old);
        self.books.absent.collect(&local.absent);
        self.books.lists.collect(&local.lists);
        self.books.policy.reset();
    }
}

impl<E: Entity> Local<E> {
    /// Frees what has expired. It looks without the lock, so it judges each entry again under it.
    pub(super) fn remove_expired(&self) {
        let now = Tick::now();
        let is_over = |state| !self.ageing.is_kept(state, now);
        for hashes in self.rows.select(|slot| is_over(slot.state())).chunks(SWEEP_STEP) {
            let mut editor = Editor::new(self);
            for &hash in hashes {
                if editor
                    .row(hash)
                    .is_some_and(|(_, state)| !self.ageing.is_kept(state, editor.now))
                {
                    editor.remove_row(hash);
                    editor.books.evictions += 1;
                }
            }
        }
        for hash in self.absent.select(|slot| is_over(slot.state())) {
            self.books.lock().absent.remove_if(&self.absent, hash, is_over);
        }
        for hash in self.lists.select(|slot| is_over(slot.state())) {
            self.books.lock().lists.remove_if(&self.lists, hash, is_over);
        }
    }
}
