//! Changing L1, under its lock.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::evict::Amount;
use super::notes::Note;
use super::slot::{Flag, Slot, State};
use super::{Books, Fill, Local};
use crate::clock::Tick;
use crate::entity::{Entity, IndexKind};
use crate::key::{Key, KeyHash, Presence};
use crate::row::{AnyRow, typed};

pub(super) struct Editor<'a, E> {
    pub(super) local: &'a Local<E>,
    pub(super) books: MutexGuard<'a, Books>,
    /// Declared after the guard, so that an entity's `Drop` runs outside the lock.
    pub(super) removed: Vec<Arc<E>>,
    pub(super) now: Tick,
}

impl<'a, E: Entity> Editor<'a, E> {
    pub(super) fn new(local: &'a Local<E>) -> Self {
        Self { local, books: local.books.lock(), removed: Vec::new(), now: Tick::now() }
    }

    /// An entry that is `refilled` in this same step is replaced in place, so readers see no gap.
    pub(super) fn invalidate(&mut self, key: &Key, refilled: bool) {
        self.books.fence.mark(key.local_hash());
        if !refilled {
            self.vacate(key);
        }
    }

    pub(super) fn install(&mut self, fill: &Fill) {
        match fill {
            Fill::Row { primary, entity, links, expires, is_copy } => {
                let twin = is_copy.then(|| self.live_twin(primary, links)).flatten();
                let installed = twin.or_else(|| {
                    let entity = typed(entity)?;
                    let state = self.put_row(primary, &entity, links, *expires)?;
                    Some((entity, state))
                });
                if let Some((entity, state)) = installed {
                    links.iter().for_each(|key| self.link(key, &entity, state));
                }
            }
            Fill::Absent { key, expires } => self.put_note(key, None, *expires),
            Fill::List { key, members, expires } => {
                self.put_note(key, Some(members.clone()), *expires)
            }
            Fill::Vacate { key } => self.vacate(key),
        }
    }

    fn fresh_state(&self, expires: Tick) -> State {
        self.local.ageing.touched(State::new(expires), self.now)
    }

    fn put_note(&mut self, key: &Key, members: Option<Arc<[Key]>>, expires: Tick) {
        self.vacate(key);
        let state = self.fresh_state(expires);
        let (queue, table) = match members {
            Some(_) => (&mut self.books.lists, &self.local.lists),
            None => (&mut self.books.absent, &self.local.absent),
        };
        let key = key.clone();
        queue.insert(table, Note { key, members }, state);
    }

    fn vacate(&mut self, key: &Key) {
        let hash = key.local_hash();
        match key.kind() {
            IndexKind::Primary => self.remove_row(hash),
            IndexKind::Unique => drop(self.unlink(hash, |_| true)),
            IndexKind::List => return self.books.lists.remove(&self.local.lists, hash),
        }
        self.books.absent.remove(&self.local.absent, hash);
    }

    fn live_twin(&self, primary: &Key, links: &[Key]) -> Option<(Arc<E>, State)> {
        let ageing = &self.local.ageing;
        let (twin, state) = self.row(primary.local_hash())?;
        let usable = ageing.is_live(state, self.now)
            && !ageing.is_ending(state, self.now)
            && links.iter().chain([primary]).all(|key| twin.has_key(key));
        usable.then_some((twin, state))
    }

    pub(super) fn row(&self, hash: KeyHash) -> Option<(Arc<E>, State)> {
        self.local.rows.read(hash, |slot| Some((slot.value.clone(), slot.state())))
    }

    /// Installs or replaces a row, and returns its state unless there is no room for it.
    fn put_row(
        &mut self,
        primary: &Key,
        entity: &Arc<E>,
        links: &[Key],
        expires: Tick,
    ) -> Option<State> {
        let hash = primary.local_hash();
        let size = Amount {
            entries: 1,
            weight: self.local.weigher.as_ref().map_or(0, |weigh| weigh(entity) as u64),
        };
        let mut state = self.fresh_state(expires);
        self.books.absent.remove(&self.local.absent, hash);
        let kept_links = match self.row(hash) {
            Some((old, before)) if size == self.size_of(hash) && !before.has(Flag::Old) => {
                state = state.with_uses(before.uses()).with(Flag::Main, before.has(Flag::Main));
                self.take_links(old, entity, links)
            }
            old => {
                let kept = old.map(|(old, _)| self.take_links(old, entity, links));
                self.remove_row(hash);
                state = self.admit(hash, size, state)?;
                kept.unwrap_or_default()
            }
        };
        self.local.rows.insert(hash, Slot::new(entity.clone(), state));
        kept_links.iter().for_each(|key| self.link(key, entity, state));
        Some(state)
    }

    /// Unlinks an entity that is being replaced. Returns the linked keys that its successor has
    /// too and does not bring along, or reads through two indexes would keep unlinking each other.
    fn take_links(&mut self, old: Arc<E>, successor: &E, brought: &[Key]) -> Vec<Key> {
        let mut linked = self.unlink_all(&old);
        self.removed.push(old);
        linked.retain(|hash| brought.iter().all(|key| key.local_hash() != *hash));
        if linked.is_empty() {
            return Vec::new();
        }
        let mut keys = self.local.space.keys_of(successor).usable;
        keys.retain(|key| linked.contains(&key.local_hash()));
        keys
    }

    /// Points a unique key at the installed entity, whoever had the key before.
    fn link(&mut self, key: &Key, entity: &Arc<E>, state: State) {
        let (hash, state) = (key.local_hash(), state.with_uses(0));
        self.books.absent.remove(&self.local.absent, hash);
        self.unlink(hash, |_| true);
        if key.find_in(&**entity) == Some(Presence::AsField) {
            self.local.links.insert(hash, Slot::new(entity.clone(), state));
        } else {
            self.books.has_keyed_links = true;
            let link = (key.clone(), entity.clone());
            self.local.keyed_links.insert(hash, Slot::new(link, state));
        }
    }

    fn unlink(&self, hash: KeyHash, to: impl Fn(&Arc<E>) -> bool) -> bool {
        self.local.links.remove_if(hash, |slot| to(&slot.value)).is_some()
            || self.books.has_keyed_links
                && self.local.keyed_links.remove_if(hash, |slot| to(&slot.value.1)).is_some()
    }

    /// Removes the links that still lead to this entity, and not those that another has taken.
    fn unlink_all(&self, entity: &Arc<E>) -> Vec<KeyHash> {
        let mut removed = Vec::new();
        self.local.space.each_hash(&**entity, IndexKind::Unique, |hash| {
            if self.unlink(hash, |linked| Arc::ptr_eq(linked, entity)) {
                removed.push(hash);
            }
        });
        removed
    }

    pub(super) fn remove_row(&mut self, hash: KeyHash) {
        let size = self.size_of(hash);
        if let Some(state) = self.discard_row(hash) {
            self.books.policy.forget(hash, state, size);
        }
    }

    /// Removes a row and its links, leaving the eviction policy to the caller.
    pub(super) fn discard_row(&mut self, hash: KeyHash) -> Option<State> {
        let slot = self.local.rows.remove(hash)?;
        self.unlink_all(&slot.value);
        self.books.held = self.books.held.minus(self.size_of(hash));
        self.books.weights.remove(&hash);
        let state = slot.state();
        self.removed.push(slot.value);
        Some(state)
    }

    pub(super) fn size_of(&self, hash: KeyHash) -> Amount {
        let weight = self.books.weights.get(&hash).copied().unwrap_or(0);
        Amount { entries: 1, weight }
    }
}
