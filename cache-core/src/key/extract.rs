//! Reads the keys of an entity.

use super::{Key, KeyHash, KeySet, KeySpace};
use crate::entity::{Entity, IndexKind, KeyVisitor, PRIMARY, Query};
use crate::error::Error;
use crate::row::AnyRow;

/// The keys of one entity, the primary first.
#[derive(Default)]
pub struct Keys {
    pub(crate) usable: Vec<Key>,
    /// Why a key was left out. No read can ask for such a key, so nothing is cached under it.
    pub(crate) refused: Option<Error>,
}

/// Which of an entity's keys are wanted.
#[derive(Clone, Copy, Default)]
pub struct KeyFilter<'a> {
    /// One index, or all.
    only: Option<usize>,
    /// Keys that the entity probably has, in their order. These are not made anew.
    likely: &'a [Key],
}

/// How an entity has a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presence {
    /// See [`Query::is_field_of`].
    AsField,
    Computed,
}

impl KeySpace {
    pub(crate) fn keys_of(&self, row: &dyn AnyRow) -> Keys {
        row.keys(self, KeyFilter::default())
    }

    pub(crate) fn keys_in(&self, row: &dyn AnyRow, index: usize) -> Vec<Key> {
        row.keys(self, KeyFilter { only: Some(index), likely: &[] }).usable
    }

    pub(crate) fn primary_of(&self, row: &dyn AnyRow) -> Option<Key> {
        self.keys_in(row, PRIMARY).pop()
    }

    /// Adds the row's keys that `keys` lacks. Most of them are among `likely`.
    pub(crate) fn add_keys_of(&self, row: &dyn AnyRow, likely: &[Key], keys: &mut Vec<Key>) {
        let mut found = row.keys(self, KeyFilter { only: None, likely }).usable;
        if !keys.is_empty() {
            let known: KeySet = keys.iter().cloned().collect();
            found.retain(|key| !known.contains(key));
            found.splice(..0, keys.drain(..));
        }
        *keys = found;
    }

    pub(crate) fn collect<E: Entity>(&self, entity: &E, filter: KeyFilter<'_>) -> Keys {
        struct Collect<'a> {
            space: &'a KeySpace,
            filter: KeyFilter<'a>,
            keys: Keys,
        }

        impl<E: Entity> KeyVisitor<E> for Collect<'_> {
            fn wants(&self, index: usize) -> bool {
                self.filter.only.is_none_or(|only| only == index)
            }

            fn visit<Q: Query<E>>(&mut self, query: &Q) {
                match self.filter.likely.get(self.keys.usable.len()) {
                    Some(key) if key.is(query) => self.keys.usable.push(key.clone()),
                    _ => match self.space.key(query) {
                        Ok(key) => self.keys.usable.push(key),
                        Err(error) => self.keys.refused = Some(error),
                    },
                }
            }
        }

        let mut visitor = Collect { space: self, filter, keys: Keys::default() };
        entity.visit_keys(&mut visitor);
        visitor.keys
    }

    /// Hashes the entity's keys of one kind, without copying them.
    pub(crate) fn each_hash<E: Entity>(&self, entity: &E, kind: IndexKind, f: impl FnMut(KeyHash)) {
        struct Hashes<'a, F>(&'a KeySpace, IndexKind, F);

        impl<E: Entity, F: FnMut(KeyHash)> KeyVisitor<E> for Hashes<'_, F> {
            fn wants(&self, index: usize) -> bool {
                E::INDEXES[index].kind == self.1
            }

            fn visit<Q: Query<E>>(&mut self, query: &Q) {
                self.2(self.0.hash(query));
            }
        }

        entity.visit_keys(&mut Hashes(self, kind, f));
    }
}

impl Key {
    pub(crate) fn find_in<E: Entity>(&self, entity: &E) -> Option<Presence> {
        struct Search<'a, E> {
            key: &'a Key,
            entity: &'a E,
            found: Option<Presence>,
        }

        impl<E> KeyVisitor<E> for Search<'_, E> {
            fn wants(&self, index: usize) -> bool {
                index == self.key.index()
            }

            fn visit<Q: Query<E>>(&mut self, query: &Q) {
                if self.found.is_none() && self.key.is(query) {
                    let is_field = query.is_field_of(self.entity);
                    self.found =
                        Some(if is_field { Presence::AsField } else { Presence::Computed });
                }
            }
        }

        let mut search = Search { key: self, entity, found: None };
        entity.visit_keys(&mut search);
        search.found
    }
}
