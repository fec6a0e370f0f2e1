//! Reading L1.

use std::sync::Arc;

use super::Local;
use super::edit::Editor;
use super::notes::Note;
use super::slot::{Flag, Slot, State};
use super::table::Table;
use crate::clock::Tick;
use crate::entity::{Entity, IndexKind, PRIMARY, Query};
use crate::key::{Key, KeyHash, KeySpace};
use crate::row::AnyRow;

/// What L1 holds for a key.
pub(crate) enum Cached<R> {
    Row(R),
    Absent,
    Members(Arc<[Key]>),
}

pub(crate) struct Hit<R> {
    pub(crate) cached: Cached<R>,
    pub(crate) expires: Tick,
    /// It expires soon, and nobody has started to refresh it.
    pub(crate) refresh_due: bool,
}

/// A key to look up, borrowed or owned. Tables are keyed by hashes, so each find is confirmed.
pub(crate) trait Probe<E> {
    fn index(&self) -> usize;
    fn hash(&self, space: &KeySpace) -> KeyHash;
    fn confirmed_by(&self, entity: &E) -> bool;
    fn is(&self, key: &Key) -> bool;
}

impl<E, Q: Query<E>> Probe<E> for &Q {
    fn index(&self) -> usize {
        Q::INDEX
    }

    fn hash(&self, space: &KeySpace) -> KeyHash {
        space.hash(*self)
    }

    fn confirmed_by(&self, entity: &E) -> bool {
        self.is_field_of(entity)
    }

    fn is(&self, key: &Key) -> bool {
        key.is(*self)
    }
}

impl<E: Entity> Probe<E> for Key {
    fn index(&self) -> usize {
        self.index()
    }

    fn hash(&self, _: &KeySpace) -> KeyHash {
        self.local_hash()
    }

    fn confirmed_by(&self, entity: &E) -> bool {
        entity.has_key(self)
    }

    fn is(&self, key: &Key) -> bool {
        self == key
    }
}

impl<E: Entity> Local<E> {
    /// The hot path: an entity that needs no upkeep. [`Self::get_live`] covers all the rest.
    #[inline(always)]
    pub(crate) fn get_settled<Q: Query<E>, T>(
        &self,
        query: &Q,
        take: impl FnOnce(&Arc<E>) -> T,
    ) -> Option<T> {
        let (hash, now) = (self.space.hash(query), Tick::now());
        if now >= self.trusted_until.get() {
            return None;
        }
        self.entities(Q::INDEX).read(hash, |slot| {
            let state = slot.state();
            // Taken before the key is confirmed, which measured faster than the other order.
            let taken = self.ageing.is_settled(state, now).then(|| take(&slot.value))?;
            query.is_field_of(&slot.value).then(|| {
                slot.count_use(state);
                taken
            })
        })
    }

    /// A live entry, counted as used. The caller has checked that L1 is trusted.
    pub(crate) fn get_live(&self, probe: &dyn Probe<E>, now: Tick) -> Option<Hit<Arc<E>>> {
        let (cached, state) = self.find(probe, &|state| state.with_uses(state.uses() + 1))?;
        if !self.ageing.is_live(state, now) {
            return None;
        }
        if self.ageing.wants_touch(state, now) {
            match &cached {
                Cached::Row(entity) if state.has(Flag::Old) => Editor::new(self).rejuvenate(entity),
                Cached::Row(entity) => {
                    self.update_row(entity, |state| self.ageing.touched(state, now))
                }
                _ => {
                    drop(self.find(probe, &|state| {
                        self.ageing.touched(state, now).with(Flag::Old, false)
                    }))
                }
            }
        }
        let refresh_due = self.ageing.is_ending(state, now)
            && !state.has(Flag::Refreshing)
            && !matches!(cached, Cached::Absent);
        Some(Hit { cached, expires: state.expires(), refresh_due })
    }

    /// Passes the entry's state through `change`, and returns the state from before.
    pub(super) fn find(
        &self,
        probe: &dyn Probe<E>,
        change: &dyn Fn(State) -> State,
    ) -> Option<(Cached<Arc<E>>, State)> {
        let hash = probe.hash(&self.space);
        let note = |table: &Table<Note>| {
            table.read(hash, |slot| {
                let members = probe.is(&slot.value.key).then(|| slot.value.members.clone())?;
                Some((members.map_or(Cached::Absent, Cached::Members), slot.update(change)))
            })
        };
        let linked = |slot: &Slot<Arc<E>>| {
            let entity = probe.confirmed_by(&slot.value).then(|| slot.value.clone())?;
            Some((Cached::Row(entity), slot.update(change)))
        };
        let keyed = |slot: &Slot<(Key, Arc<E>)>| {
            let entity = probe.is(&slot.value.0).then(|| slot.value.1.clone())?;
            Some((Cached::Row(entity), slot.update(change)))
        };
        match E::INDEXES[probe.index()].kind {
            IndexKind::Primary => self.rows.read(hash, linked).or_else(|| note(&self.absent)),
            IndexKind::Unique => (self.links.read(hash, linked))
                .or_else(|| self.keyed_links.read(hash, keyed))
                .or_else(|| note(&self.absent)),
            IndexKind::List => note(&self.lists),
        }
    }

    #[inline]
    fn entities(&self, index: usize) -> &Table<Arc<E>> {
        if index == PRIMARY { &self.rows } else { &self.links }
    }

    /// Changes the state of an installed entity under all its keys.
    pub(super) fn update_row(&self, entity: &Arc<E>, change: impl Fn(State) -> State) {
        self.rows.read(entity.primary_hash(&self.space), |slot| {
            Arc::ptr_eq(&slot.value, entity).then(|| slot.update(&change))
        });
        self.update_links(entity, change, |_| ());
    }

    /// Changes the state of each link to the entity, and shows `seen` the states from before.
    pub(super) fn update_links(
        &self,
        entity: &Arc<E>,
        change: impl Fn(State) -> State,
        mut seen: impl FnMut(State),
    ) {
        self.space.each_hash(&**entity, IndexKind::Unique, |hash| {
            let linked = |slot: &Slot<Arc<E>>| {
                Arc::ptr_eq(&slot.value, entity).then(|| slot.update(&change))
            };
            let keyed = |slot: &Slot<(Key, Arc<E>)>| {
                Arc::ptr_eq(&slot.value.1, entity).then(|| slot.update(&change))
            };
            let before =
                self.links.read(hash, linked).or_else(|| self.keyed_links.read(hash, keyed));
            before.into_iter().for_each(&mut seen);
        });
    }
}
