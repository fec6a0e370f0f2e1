//! A node with its L1 still typed, so that a hit needs no dynamic call.

use std::ops::Deref;
use std::sync::{Arc, Weak};

use super::{Blueprint, Node, Tiers};
use crate::clock::Tick;
use crate::entity::{Entity, Query};
use crate::error::Error;
use crate::key::Key;
use crate::local::{Cached, Local};

pub(crate) struct Front<E> {
    local: Arc<Local<E>>,
    /// The node's, held here to spare a hit one pointer.
    tiers: Arc<Tiers>,
    pub(crate) node: Arc<Node>,
}

pub(crate) struct WeakFront<E> {
    local: Weak<Local<E>>,
    node: Weak<Node>,
}

impl<E: Entity> Front<E> {
    pub(crate) async fn start(local: Local<E>, blueprint: Blueprint) -> Result<Self, Error> {
        let local = Arc::new(local);
        let node = Node::start(local.clone(), local.space.clone(), blueprint).await?;
        Ok(Self::new(local, Arc::new(node)))
    }

    fn new(local: Arc<Local<E>>, node: Arc<Node>) -> Self {
        Self { local, tiers: Arc::clone(&node), node }
    }

    pub(crate) fn key(&self, query: &impl Query<E>) -> Result<Key, Error> {
        self.local.space.key(query)
    }

    /// The hot path. `None` says only that the general one must be taken.
    #[inline(always)]
    pub(crate) fn hit<Q: Query<E>, T>(
        &self,
        query: &Q,
        take: impl FnOnce(&Arc<E>) -> T,
    ) -> Option<T> {
        let found = self.local.get_settled(query, take)?;
        self.tiers.counters.indexes[Q::INDEX].l1_hits.add(1);
        Some(found)
    }

    /// All that L1 can answer without a key being allocated. An entry that is due for a refresh
    /// is left to [`Tiers::read`] if the caller `may_refresh`.
    #[inline(never)]
    pub(crate) fn peek<Q: Query<E>>(&self, query: &Q, may_refresh: bool) -> Option<Cached<Arc<E>>> {
        let now = Tick::now();
        let hit =
            (now < self.tiers.trusted_until()).then(|| self.local.get_live(&query, now))??;
        if hit.refresh_due && may_refresh {
            return None;
        }
        self.tiers.counters.indexes[Q::INDEX].l1_hits.add(1);
        Some(hit.cached)
    }

    pub(crate) fn downgrade(&self) -> WeakFront<E> {
        WeakFront { local: Arc::downgrade(&self.local), node: Arc::downgrade(&self.node) }
    }
}

impl<E: Entity> WeakFront<E> {
    pub(crate) fn upgrade(&self) -> Option<Front<E>> {
        Some(Front::new(self.local.upgrade()?, self.node.upgrade()?))
    }
}

impl<E> Deref for Front<E> {
    type Target = Arc<Tiers>;

    fn deref(&self) -> &Arc<Tiers> {
        &self.tiers
    }
}

impl<E> Clone for Front<E> {
    fn clone(&self) -> Self {
        Self { local: self.local.clone(), tiers: self.tiers.clone(), node: self.node.clone() }
    }
}
