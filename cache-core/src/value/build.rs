//! Builds value caches and their writer-only handles.

use std::any::TypeId;
use std::sync::Arc;

use super::pair::{Pair, PairCarrier};
use super::{Storable, ValueCache, ValueWriter};
use crate::builder::{Builder, Identity, Reader, Target};
use crate::cache::{Cache, MultiIndexCache};
use crate::codec::Json;
use crate::error::Error;
use crate::store::{MemoryStore, Store, Topic};
use crate::tiered::Node;

pub struct ValueParts {
    name: String,
    version: u64,
    upstreams: Vec<Arc<Node>>,
}

impl<V: Storable> Target for ValueCache<V> {
    type Item = V;
    type Parts = ValueParts;
}

impl<V: Storable> Reader for ValueCache<V> {}

impl<V: Storable> Target for ValueWriter<V> {
    type Item = V;
    type Parts = ValueParts;
}

impl<V: Storable> ValueCache<V> {
    /// Starts the settings of a cache. Nodes share values by `name` and namespace.
    pub fn builder(name: impl Into<String>) -> Builder<Self> {
        Builder::new(parts(name.into()))
    }

    /// Starts the settings of a writer-only handle, which has no L1 and no subscription.
    pub fn writer(name: impl Into<String>, store: impl Store) -> Builder<ValueWriter<V>> {
        Builder::new(parts(name.into())).store(store)
    }
}

fn parts(name: String) -> ValueParts {
    ValueParts { name, version: 0, upstreams: Vec::new() }
}

impl<T: Target<Parts = ValueParts>> Builder<T> {
    /// Raise it when the value's type changes: values of another version are misses. Default: 0.
    pub fn version(mut self, version: u64) -> Self {
        self.parts.version = version;
        self
    }
}

impl<V: Storable> Builder<ValueCache<V>> {
    /// Drops all values, on every node, on any write to this entity type. Call it once for
    /// each type, in the same order on every node.
    pub fn depends_on<E: MultiIndexCache>(mut self, entities: &Cache<E>) -> Self {
        self.parts.upstreams.push(entities.as_upstream());
        self
    }

    /// Builds the cache. With a store, it returns once this node hears the other nodes' writes.
    pub async fn build(mut self) -> Result<ValueCache<V>, Error> {
        if self.store.is_none() {
            // Conditional writes need a tier that decides, so the cache gets one of its own.
            let own = MemoryStore::with_capacity(self.note_limit());
            self = self.store(own);
        }
        start(self, true).await.map(ValueCache)
    }
}

impl<V: Storable> Builder<ValueWriter<V>> {
    /// Builds the writer-only handle.
    pub async fn build(self) -> Result<ValueWriter<V>, Error> {
        start(self, false).await
    }
}

async fn start<V: Storable, T: Target<Item = V, Parts = ValueParts>>(
    mut builder: Builder<T>,
    has_l1: bool,
) -> Result<ValueWriter<V>, Error> {
    if TypeId::of::<V>() == TypeId::of::<i64>() {
        // The store does the arithmetic, on decimal text.
        builder = builder.codec(Json);
    }
    let identity = Identity {
        name: builder.parts.name.clone(),
        named_after: None,
        topic: Topic::of_values,
        fingerprint: builder.parts.version,
        carrier: |codec| Box::new(PairCarrier(codec)),
        item: |pair: &Pair<V>| &*pair.value,
        has_l1,
        lives_in_store: true,
        upstreams: builder.parts.upstreams.clone(),
    };
    builder.start(identity).await.map(ValueWriter::new)
}
