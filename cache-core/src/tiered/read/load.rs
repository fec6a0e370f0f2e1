//! Calls the loader, and sorts its rows to the keys that were asked for.

use std::collections::HashSet;
use std::panic::AssertUnwindSafe;
use std::slice;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tokio::time::timeout;
use tracing::Instrument;

use super::Answer;
use crate::entity::IndexKind;
use crate::error::{BoxError, Error, ErrorKind};
use crate::key::{Key, KeyMap};
use crate::row::Row;
use crate::tiered::Tiers;

/// How many calls of one read are with the loader at a time.
const CONCURRENT_CALLS: usize = 4;

/// A loader with its types erased.
pub trait Source: Send + Sync {
    /// The rows for keys of one index: one key, or several of a primary or unique index.
    fn load<'a>(&'a self, keys: &'a [Key]) -> BoxFuture<'a, Result<Vec<Row>, BoxError>>;
}

/// The loader's rows for one key, soft-deleted ones included.
pub(crate) struct Loaded {
    pub(crate) rows: Vec<Row>,
    /// Every row has the key. Otherwise the loader matches more loosely than the index.
    pub(super) is_exact: bool,
}

impl Tiers {
    /// One result for each key.
    pub(crate) async fn load(
        &self,
        source: &dyn Source,
        keys: &[Key],
    ) -> Vec<Result<Loaded, Error>> {
        let is_list = keys.first().is_some_and(|key| key.kind() == IndexKind::List);
        let batches: Vec<&[Key]> =
            keys.chunks(if is_list { 1 } else { self.settings.batch_size }).collect();
        let mut loaded = Vec::with_capacity(keys.len());
        for group in batches.chunks(CONCURRENT_CALLS) {
            let calls: Vec<_> = group.iter().map(|batch| self.load_batch(source, batch)).collect();
            loaded.extend(join_all(calls).await.into_iter().flatten());
        }
        loaded
    }

    /// Reads past both tiers.
    pub(crate) fn bypass<'a>(
        &'a self,
        source: &'a dyn Source,
        keys: &'a [Key],
        with_deleted: bool,
    ) -> BoxFuture<'a, Result<Vec<Answer>, Error>> {
        Box::pin(self.load_answers(source, keys, with_deleted))
    }

    async fn load_answers(
        &self,
        source: &dyn Source,
        keys: &[Key],
        with_deleted: bool,
    ) -> Result<Vec<Answer>, Error> {
        let mut answers = Vec::with_capacity(keys.len());
        for (key, loaded) in keys.iter().zip(self.load(source, keys).await) {
            let mut rows = loaded?.rows;
            if self.space.indexes[key.index()].lagging {
                let primaries: Vec<Key> =
                    rows.drain(..).filter_map(|row| self.space.primary_of(&*row)).collect();
                for current in self.load(source, &primaries).await {
                    rows.extend(current?.rows.into_iter().filter(|row| row.has_key(key)));
                }
            }
            rows.retain(|row| with_deleted || !row.is_soft_deleted());
            if key.kind() != IndexKind::List {
                // A deleted row and a live one may share a unique key.
                rows.sort_by_key(|row| row.is_soft_deleted());
            }
            answers.push(Answer::Rows(rows.into()));
        }
        Ok(answers)
    }

    async fn load_batch(&self, source: &dyn Source, keys: &[Key]) -> Vec<Result<Loaded, Error>> {
        if let [key] = keys {
            return vec![self.load_one(source, key).await];
        }
        let rows = match self.call_loader(source, keys).await {
            Ok(rows) => rows,
            Err(error) => return keys.iter().map(|_| Err(error.clone())).collect(),
        };
        let mut sorted: KeyMap<Vec<Row>> =
            keys.iter().map(|key| (key.clone(), Vec::new())).collect();
        let mut has_strays = self.counters.indexes[keys[0].index()].loose_rows.get() > 0;
        for row in rows {
            let mut is_stray = true;
            for key in self.space.keys_in(&*row, keys[0].index()) {
                if let Some(rows) = sorted.get_mut(&key) {
                    rows.push(row.clone());
                    is_stray = false;
                }
            }
            has_strays |= is_stray;
        }

        // A loose loader may have meant one of its rows for a key that seems to have none.
        let found: HashSet<String> =
            sorted.iter().filter(|(_, rows)| !rows.is_empty()).map(|(key, _)| fold(key)).collect();
        let mut loaded = Vec::with_capacity(keys.len());
        for key in keys {
            let rows = sorted.get(key).cloned().unwrap_or_default();
            if rows.is_empty() && (has_strays || found.contains(&fold(key))) {
                loaded.push(self.load_one(source, key).await);
            } else {
                loaded.push(Ok(Loaded { rows, is_exact: true }));
            }
        }
        loaded
    }

    async fn load_one(&self, source: &dyn Source, key: &Key) -> Result<Loaded, Error> {
        let rows = self.call_loader(source, slice::from_ref(key)).await?;
        let is_exact = rows.iter().all(|row| row.has_key(key));
        let index = &self.space.indexes[key.index()];
        if !is_exact
            && !index.lagging
            && self.counters.indexes[key.index()].loose_rows.add_is_first()
        {
            tracing::warn!(
                cache = %self.name,
                index = index.name,
                "the loader gave a row that does not have the key asked for, so that key is not cached; \
                 if the database ignores case, add `normalize` to the index"
            );
        }
        Ok(Loaded { rows, is_exact })
    }

    async fn call_loader(&self, source: &dyn Source, keys: &[Key]) -> Result<Vec<Row>, Error> {
        let index = keys[0].index();
        self.counters.indexes[index].loads.add(1);
        let span = tracing::info_span!("load", cache = %self.name, index = self.space.indexes[index].name, keys = keys.len());
        let call =
            AssertUnwindSafe(async { source.load(keys).await }).catch_unwind().instrument(span);
        let limit = self.settings.load_timeout;
        let error = match timeout(limit, call).await {
            Ok(Ok(Ok(rows))) => return Ok(rows),
            Ok(Ok(Err(error))) => Error::loader(error),
            Ok(Err(_)) => Error::new(ErrorKind::LoaderPanicked, "the loader panicked"),
            Err(_) => Error::new(
                ErrorKind::LoadTimeout,
                format!("the loader timed out: it ran past `load_timeout` ({limit:?})"),
            ),
        };
        self.counters.load_errors.add(1);
        Err(error)
    }
}

/// A key without the differences that databases commonly ignore: case and spaces.
fn fold(key: &Key) -> String {
    key.text().chars().filter(|character| *character != ' ').flat_map(char::to_lowercase).collect()
}
