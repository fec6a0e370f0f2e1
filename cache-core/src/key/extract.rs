//! Reads the keys of an entity.

use super::{Key, KeyHash, KeySet, KeySpace};
use crate::entity::{Entity, IndexKind, KeyVisitor, PRIMARY, Query};
use crate::error::Error;

/// The keys of one entity, the primary first.
#[derive(Default)]
pub(crate) struct Keys {
    pub(crate) usable: Vec<Key>,
    /// Why a key was left out. No read can ask for such a key, so nothing is cached under it.
    pub(crate) refused: Option<Error>,
}

impl KeySpace {
    pub(crate) fn keys_of<E: Entity>(&self, entity: &E) -> Keys {
        self.collect(entity, None, &[])
    }

    pub(crate) fn keys_in<E: Entity>(&self, entity: &E, index: usize) -> Vec<Key> {
        self.collect(entity, Some(index), &[]).usable
    }

    pub(crate) fn primary_of<E: Entity>(&self, entity: &E) -> Option<Key> {
        self.keys_in(entity, PRIMARY).pop()
    }

    /// Adds the entity's keys that `keys` lacks. Most of them are among `likely`, and are not made anew.
    pub(crate) fn add_keys_of<E: Entity>(&self, entity: &E, likely: &[Key], keys: &mut Vec<Key>) {
        let mut found = self.collect(entity, None, likely).usable;
        if !keys.is_empty() {
            let known: KeySet = keys.iter().cloned().collect();
            found.retain(|key| !known.contains(key));
            found.splice(..0, keys.drain(..));
        }
        *keys = found;
    }

    fn collect<E: Entity>(&self, entity: &E, only: Option<usize>, likely: &[Key]) -> Keys {
        struct Collect<'a> {
            space: &'a KeySpace,
            only: Option<usize>,
            likely: &'a [Key],
            keys: Keys,
        }

        impl<E: Entity> KeyVisitor<E> for Collect<'_> {
            fn wants(&self, index: usize) -> bool {
                self.only.is_none_or(|only| only == index)
            }

            fn visit<Q: Query<E>>(&mut self, query: &Q) {
                let same = self.likely.get(self.keys.usable.len()).filter(|key| key.is(query));
                match same.map_or_else(|| self.space.key(query), |key| Ok(key.clone())) {
                    Ok(key) => self.keys.usable.push(key),
                    Err(error) => self.keys.refused = Some(error),
                }
            }
        }

        let mut visitor = Collect { space: self, only, likely, keys: Keys::default() };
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

    pub(crate) fn primary_hash<E: Entity>(&self, entity: &E) -> KeyHash {
        let mut primary = KeyHash(0);
        self.each_hash(entity, IndexKind::Primary, |hash| primary = hash);
        primary
    }
}

impl Key {
    pub(crate) fn kind<E: Entity>(&self) -> IndexKind {
        E::INDEXES[self.index()].kind
    }

    /// Whether the entity has this key.
    pub(crate) fn belongs_to<E: Entity>(&self, entity: &E) -> bool {
        self.find_in(entity).found
    }

    /// See [`Query::is_field_of`].
    pub(crate) fn is_field_of<E: Entity>(&self, entity: &E) -> bool {
        self.find_in(entity).is_field
    }

    fn find_in<'a, E: Entity>(&'a self, entity: &'a E) -> Search<'a, E> {
        let mut search = Search { key: self, entity, found: false, is_field: false };
        entity.visit_keys(&mut search);
        search
    }
}

struct Search<'a, E> {
    key: &'a Key,
    entity: &'a E,
    found: bool,
    is_field: bool,
}

impl<E> KeyVisitor<E> for Search<'_, E> {
    fn wants(&self, index: usize) -> bool {
        index == self.key.index()
    }

    fn visit<Q: Query<E>>(&mut self, query: &Q) {
        if !self.found && self.key.is(query) {
            self.found = true;
            self.is_field = query.is_field_of(self.entity);
        }
    }
}
