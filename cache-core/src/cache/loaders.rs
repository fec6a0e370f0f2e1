//! Between a generated loader trait and the runtime.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::boxed::{Boxed, boxed};
use crate::entity::Entity;
use crate::error::BoxError;
use crate::key::Key;
use crate::row::Row;
use crate::tiered::Loading;

/// How many single loads the default batch loader runs at a time.
const CONCURRENT_LOADS: usize = 16;

thread_local! {
    static IS_DEFAULT_BATCH: Cell<bool> = const { Cell::new(false) };
}

/// The key of a load that is for `by_*`.
pub fn only_key<K: 'static>(keys: &[Key]) -> Option<&K> {
    if let [key] = keys { key.value() } else { None }
}

/// Calls `many_by_*` of the loader `L` with copies of the keys, which have the type `K`.
pub fn load_batch<'a, L: Sync, K: Send + Sync + 'static>(
    loader: &'a L,
    keys: &[Key],
    copy: fn(&K) -> K,
    many: for<'k> fn(&'k L, &'k [K]) -> Loading<'k>,
) -> Loading<'a> {
    let owned = copies(keys, copy);
    boxed(async move {
        IS_DEFAULT_BATCH.set(false);
        let batch = many(loader, &owned);
        // In place of the default the cache calls `by_*`, so that each key finishes or fails on its own.
        if IS_DEFAULT_BATCH.get() { Ok(None) } else { batch.await }
    })
}

fn copies<K: 'static>(keys: &[Key], copy: fn(&K) -> K) -> Vec<K> {
    keys.iter().filter_map(Key::value).map(copy).collect()
}

/// A loader's future, as the runtime takes it.
pub fn loading<'a, R: IntoIterator<Item: Entity>, X: Into<BoxError>>(
    load: impl Future<Output = Result<R, X>> + Send + 'a,
) -> Loading<'a> {
    boxed(async move { erase(load.await) })
}

fn erase(
    loaded: Result<impl IntoIterator<Item: Entity>, impl Into<BoxError>>,
) -> Result<Option<Vec<Row>>, BoxError> {
    let mut rows = Vec::new();
    match loaded {
        Ok(entities) => {
            for entity in entities {
                rows.push(Arc::new(entity) as Row);
            }
        }
        Err(error) => return Err(error.into()),
    }
    Ok(Some(rows))
}

/// The load of no keys.
pub fn no_rows() -> Loading<'static> {
    boxed(async { Ok(Some(Vec::new())) })
}

/// The default `many_by_*`. The cache never polls it, but the application may.
pub fn default_batch<L: Sync + ?Sized, K: Sync, R: IntoIterator<Item: Send>, X>(
    loader: &L,
    keys: &[K],
    one: for<'a> fn(&'a L, &'a K) -> Boxed<'a, Result<R, X>>,
) -> impl Future<Output = Result<Vec<R::Item>, X>> + Send {
    IS_DEFAULT_BATCH.set(true);
    async move {
        let mut rows = Vec::new();
        // Every entity type has its own copy of this, so it does without `FuturesUnordered`, which is large.
        let (mut running, mut started, mut finished) = ([const { None }; CONCURRENT_LOADS], 0, 0);
        let poll = |context: &mut Context<'_>| {
            for place in &mut running {
                loop {
                    if place.is_none() && started < keys.len() {
                        (*place, started) = (Some(one(loader, &keys[started])), started + 1);
                    }
                    let Some(call) = place else { break };
                    let Poll::Ready(loaded) = Pin::new(call).poll(context) else { break };
                    (*place, finished) = (None, finished + 1);
                    for row in loaded? {
                        rows.push(row);
                    }
                }
            }
            if finished == keys.len() { Poll::Ready(Ok(())) } else { Poll::Pending }
        };
        poll_fn(poll).await?;
        Ok(rows)
    }
}
