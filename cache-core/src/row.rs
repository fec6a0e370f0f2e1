//! Entities and queries with their types erased. All code but the hit path works on these, so it
//! is compiled once and not for each entity type.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::SystemTime;

use crate::clock::Life;
use crate::entity::{Entity, KeyVisitor, PRIMARY, Query};
use crate::error::Error;
use crate::key::{Key, KeyHash, KeySpace, is_plain, is_surely_usable};

/// An entity of any type.
pub type Row = Arc<dyn AnyRow>;

/// What the runtime asks of a [`Row`].
pub trait AnyRow: Any + Send + Sync {
    /// Shows `visit` each key of the indexes that `wants` picks, in the order of the indexes.
    fn each_key(&self, wants: &dyn Fn(usize) -> bool, visit: &mut dyn FnMut(&dyn AnyQuery));

    /// Whether it has this key.
    fn has_key(&self, key: &Key) -> bool;

    /// See [`Entity::is_deleted`].
    fn is_soft_deleted(&self) -> bool;

    /// See [`Entity::expires`].
    fn deadline(&self) -> Option<SystemTime>;

    /// See [`Entity::has_prefix`].
    fn is_under_prefix(&self, prefix: &str) -> bool;
}

/// Whether an entity's own end has come. The coarse clock of L1 can trail by more than its
/// resolution on a busy machine, and a token must not outlive its end by even that.
#[inline(always)]
pub(crate) fn has_ended(deadline: Option<SystemTime>) -> bool {
    deadline.is_some_and(|deadline| deadline <= SystemTime::now())
}

impl dyn AnyRow {
    /// How long any copy of it may still live.
    pub(crate) fn life_left(&self) -> Life {
        self.deadline().map_or(Life::Forever, Life::until)
    }

    pub(crate) fn has_ended(&self) -> bool {
        has_ended(self.deadline())
    }

    /// The hash of its primary key, which need not be copied for it.
    pub(crate) fn primary_hash(&self, space: &KeySpace) -> KeyHash {
        let mut primary = KeyHash(0);
        self.each_key(&|index| index == PRIMARY, &mut |query| primary = query.hash(space));
        primary
    }

    pub(crate) fn has_primary_key_of(&self, other: &dyn AnyRow) -> bool {
        let mut is_same = false;
        self.each_key(&|index| index == PRIMARY, &mut |query| is_same = query.is_field_of(other));
        is_same
    }

    /// Whether a plain look at its fields shows this key. See [`Query::is_field_of`].
    pub(crate) fn has_key_as_field(&self, key: &Key) -> bool {
        let mut is_field = false;
        self.each_key(&|index| index == key.index(), &mut |query| {
            is_field = is_field || query.is(key) && query.is_field_of(self);
        });
        is_field
    }
}

impl<E: Entity> AnyRow for E {
    fn each_key(&self, wants: &dyn Fn(usize) -> bool, visit: &mut dyn FnMut(&dyn AnyQuery)) {
        self.visit_keys(&mut Eraser { wants, visit });
    }

    #[inline]
    fn has_key(&self, key: &Key) -> bool {
        let mut search = Search { key, is_found: false };
        self.visit_keys(&mut search);
        search.is_found
    }

    fn is_soft_deleted(&self) -> bool {
        self.is_deleted()
    }

    fn deadline(&self) -> Option<SystemTime> {
        self.expires()
    }

    fn is_under_prefix(&self, prefix: &str) -> bool {
        self.has_prefix(prefix)
    }
}

struct Eraser<'a> {
    wants: &'a dyn Fn(usize) -> bool,
    visit: &'a mut dyn FnMut(&dyn AnyQuery),
}

impl<E: Entity> KeyVisitor<E> for Eraser<'_> {
    fn wants(&self, index: usize) -> bool {
        (self.wants)(index)
    }

    fn visit<Q: Query<E>>(&mut self, query: &Q) {
        (self.visit)(&erased(query));
    }
}

struct Search<'a> {
    key: &'a Key,
    is_found: bool,
}

impl<E> KeyVisitor<E> for Search<'_> {
    fn wants(&self, index: usize) -> bool {
        index == self.key.index()
    }

    fn visit<Q: Query<E>>(&mut self, query: &Q) {
        self.is_found = self.is_found || self.key.is(query);
    }
}

/// A [`Query`] of any index and entity.
pub trait AnyQuery {
    /// The position of its index.
    fn index(&self) -> usize;

    /// The hash that its [`Key`] would have.
    fn hash(&self, space: &KeySpace) -> KeyHash;

    /// Whether this is `key`.
    fn is(&self, key: &Key) -> bool;

    /// See [`Query::is_field_of`].
    fn is_field_of(&self, row: &dyn AnyRow) -> bool;

    /// Whether its type is known to have one spelling in JSON.
    fn is_plain(&self) -> bool;

    /// Whether [`Self::to_key`] is sure to succeed. False says nothing.
    fn is_surely_usable(&self) -> bool;

    /// Copies it into an owned key, or says why it cannot be one.
    fn to_key(&self, space: &KeySpace) -> Result<Key, Error>;
}

pub(crate) struct Erased<'a, E, Q>(&'a Q, PhantomData<E>);

pub(crate) fn erased<E: Entity, Q: Query<E>>(query: &Q) -> Erased<'_, E, Q> {
    Erased(query, PhantomData)
}

impl<E: Entity, Q: Query<E>> AnyQuery for Erased<'_, E, Q> {
    fn index(&self) -> usize {
        Q::INDEX
    }

    fn hash(&self, space: &KeySpace) -> KeyHash {
        space.hash(self.0)
    }

    fn is(&self, key: &Key) -> bool {
        key.is(self.0)
    }

    fn is_field_of(&self, row: &dyn AnyRow) -> bool {
        matches!(typed_ref(row), Some(entity) if self.0.is_field_of(entity))
    }

    fn is_plain(&self) -> bool {
        is_plain::<Q::Key>()
    }

    fn is_surely_usable(&self) -> bool {
        is_surely_usable(self.0)
    }

    fn to_key(&self, space: &KeySpace) -> Result<Key, Error> {
        space.key(self.0)
    }
}

/// A cache only ever holds rows of its own type, so this gives `None` for none of them.
pub(crate) fn typed<E: Entity>(row: &Row) -> Option<Arc<E>> {
    into_typed(row.clone())
}

pub(crate) fn into_typed<E: Entity>(row: Row) -> Option<Arc<E>> {
    (row as Arc<dyn Any + Send + Sync>).downcast().ok()
}

pub(crate) fn typed_ref<E: Entity>(row: &dyn AnyRow) -> Option<&E> {
    (row as &dyn Any).downcast_ref()
}
