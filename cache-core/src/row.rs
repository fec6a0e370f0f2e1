//! An entity with its type erased. All code past L1 works on this, so it is compiled once and
//! not for each entity type.

use std::any::Any;
use std::sync::Arc;

use crate::entity::Entity;
use crate::key::{Key, KeyFilter, KeyHash, KeySpace, Keys};

/// An entity of any type.
pub type Row = Arc<dyn AnyRow>;

/// What the runtime asks of a [`Row`].
pub trait AnyRow: Any + Send + Sync {
    /// The keys that the filter asks for, the primary first.
    fn keys(&self, space: &KeySpace, filter: KeyFilter<'_>) -> Keys;
    /// Whether it has this key.
    fn has_key(&self, key: &Key) -> bool;
    /// The hash of its primary key, which need not be copied for it.
    fn primary_hash(&self, space: &KeySpace) -> KeyHash;
    /// See [`Entity::is_deleted`].
    fn is_soft_deleted(&self) -> bool;
}

impl<E: Entity> AnyRow for E {
    fn keys(&self, space: &KeySpace, filter: KeyFilter<'_>) -> Keys {
        space.collect(self, filter)
    }

    fn has_key(&self, key: &Key) -> bool {
        key.find_in(self).is_some()
    }

    fn primary_hash(&self, space: &KeySpace) -> KeyHash {
        let mut primary = KeyHash(0);
        space.each_hash(self, crate::entity::IndexKind::Primary, |hash| primary = hash);
        primary
    }

    fn is_soft_deleted(&self) -> bool {
        self.is_deleted()
    }
}

/// A cache only ever holds rows of its own type, so this gives `None` for none of them.
pub(crate) fn typed<E: Entity>(row: &Row) -> Option<Arc<E>> {
    (row.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
}

pub(crate) fn typed_ref<E: Entity>(row: &dyn AnyRow) -> Option<&E> {
    (row as &dyn Any).downcast_ref()
}
