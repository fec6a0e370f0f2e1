//! The plain-value cache: the same tiers, with a string for a key.

mod blocking;
mod build;
mod conditional;
mod get;
mod numbers;
mod pair;
mod sets;
mod writer;

use std::fmt;

use std::ops::Deref;
use std::slice;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::boxed::boxed;
use crate::builder::Builder;
use crate::error::{BoxError, Error, ErrorKind};
use crate::key::Key;
use crate::row::{Row, erased};
use crate::store::Store;
use crate::tiered::read::{Answer, Reading};
use crate::tiered::{Expiry, Loading, OneLoad};
pub use blocking::{BlockingValueCache, BlockingValueWriter};
pub(crate) use build::{ValueParts, build_cache, build_writer};
use get::Get;
use pair::{Name, Pair, value_of};
pub use writer::ValueWriter;

/// What a [`ValueCache`] can hold.
pub trait Storable: Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<V: Serialize + DeserializeOwned + Send + Sync + 'static> Storable for V {}

/// A cache of query results, settings, counters or small sets under string keys. Cheap to clone.
/// It dereferences to the [`ValueWriter`], which has the writes.
///
/// `V` is any type that is `Serialize + DeserializeOwned + Send + Sync + 'static`.
pub struct ValueCache<V>(ValueWriter<V>);

impl<V: Storable> ValueCache<V> {
    /// Starts the settings of a cache. Nodes share values by `name` and namespace.
    pub fn builder(name: impl Into<String>) -> Builder<Self> {
        Builder::new(ValueParts::new(name.into()))
    }

    /// Starts the settings of a writer-only handle, which has no L1 and no subscription.
    pub fn writer(name: impl Into<String>, store: impl Store) -> Builder<ValueWriter<V>> {
        Builder::new(ValueParts::new(name.into())).store(store)
    }

    /// The value in L1 or L2. While the store is unreachable, that is a miss and not an error.
    #[inline]
    pub fn get(&self, key: &str) -> impl Future<Output = Result<Option<Arc<V>>, Error>> {
        Get { cache: self, key, miss: None }
    }

    /// [`get`](Self::get) for many keys, in the order asked, with one pass over L2.
    pub async fn get_many(&self, keys: &[impl AsRef<str>]) -> Result<Vec<Option<Arc<V>>>, Error> {
        let keys: Vec<Key> =
            keys.iter().map(|key| self.key(key.as_ref())).collect::<Result<_, _>>()?;
        self.read(&keys).await
    }

    /// Whether [`get`](Self::get) finds a value.
    pub async fn exists(&self, key: &str) -> Result<bool, Error> {
        Ok(self.get(key).await?.is_some())
    }

    /// The cached value, or else what `load` yields. Callers of one key share one load, and
    /// a load that a write overtakes is not cached. `load` is not polled on a hit.
    pub async fn get_or_load<X: Into<BoxError>>(
        &self,
        key: &str,
        load: impl Future<Output = Result<V, X>> + Send + 'static,
    ) -> Result<Arc<V>, Error> {
        self.load(key, None, load).await
    }

    /// [`get_or_load`](Self::get_or_load) with an expiry of its own for what it loads.
    pub async fn get_or_load_with<X: Into<BoxError>>(
        &self,
        key: &str,
        expiry: impl Into<Expiry>,
        load: impl Future<Output = Result<V, X>> + Send + 'static,
    ) -> Result<Arc<V>, Error> {
        self.load(key, Some(expiry.into()), load).await
    }

    async fn load<X: Into<BoxError>>(
        &self,
        key: &str,
        expiry: Option<Expiry>,
        load: impl Future<Output = Result<V, X>> + Send + 'static,
    ) -> Result<Arc<V>, Error> {
        if let Some(value) = self.hit(key).or_else(|| self.peek(key, true)) {
            return Ok(value);
        }
        let source = Arc::new(OneLoad::new(loading(key, load)));
        self.loaded(key, Reading { source: Some(source), own_load: None, fills: true, expiry })
            .await
    }

    /// Like [`Self::load`], in the caller's own task.
    async fn load_here<X: Into<BoxError>>(
        &self,
        key: &str,
        expiry: Option<Expiry>,
        load: impl Future<Output = Result<V, X>> + Send,
    ) -> Result<Arc<V>, Error> {
        if let Some(value) = self.hit(key) {
            return Ok(value);
        }
        let load = OneLoad::new(loading(key, load));
        self.loaded(key, Reading { source: None, own_load: Some(&load), fills: true, expiry }).await
    }

    async fn loaded(&self, key: &str, reading: Reading<'_>) -> Result<Arc<V>, Error> {
        let answers = self.0.front.read(slice::from_ref(&self.key(key)?), reading).await?;
        answers
            .first()
            .and_then(first_value)
            .ok_or_else(|| Error::new(ErrorKind::Loader, "the load gave no value"))
    }

    #[inline(always)]
    fn hit(&self, key: &str) -> Option<Arc<V>> {
        self.0.front.hit(&Name(key), |pair| pair.value.clone())
    }

    fn peek(&self, key: &str, may_refresh: bool) -> Option<Arc<V>> {
        let found = self.0.front.peek(&erased::<Pair<V>, _>(&Name(key)), may_refresh)?;
        value_of(&found.into_row()?).cloned()
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Arc<V>>>, Error> {
        let reading = Reading { source: None, own_load: None, fills: true, expiry: None };
        Ok(self.0.front.read(keys, reading).await?.iter().map(first_value).collect())
    }
}

fn loading<'f, V: Storable, X: Into<BoxError>>(
    key: &str,
    load: impl Future<Output = Result<V, X>> + Send + 'f,
) -> Loading<'f> {
    let name = key.to_owned();
    boxed(async move {
        Ok(Some(vec![Arc::new(Pair::new(name, load.await.map_err(Into::into)?)) as Row]))
    })
}

fn first_value<V: Storable>(answer: &Answer) -> Option<Arc<V>> {
    answer.rows().first().and_then(value_of).cloned()
}

impl<V> Deref for ValueCache<V> {
    type Target = ValueWriter<V>;

    fn deref(&self) -> &ValueWriter<V> {
        &self.0
    }
}

impl<V> Clone for ValueCache<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<V> fmt::Debug for ValueCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ValueCache").finish_non_exhaustive()
    }
}
