//! Calls the loader, and sorts its rows to the keys that were asked for.

mod call;
mod deadline;
mod sort;
mod source;

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::task::Poll;

use futures_util::future::Either;
use futures_util::stream;
use futures_util::{FutureExt, Stream, StreamExt};

use tracing::Instrument;

use super::Tiers;
use super::admission::RowOrigin;
use crate::concurrent::Concurrent;
use crate::entity::IndexKind;
use crate::error::{Error, ErrorKind};
use crate::few::Few;
use crate::key::Key;
use crate::row::Row;
pub(super) use call::{CallContext, LoaderCall, OwnReads, SelfReads, is_in_loader};
pub(crate) use source::OneLoad;
pub use source::{Loading, Source};

/// How many batches of one read are with the loader at a time.
const CONCURRENT_BATCHES: usize = 4;
/// The same for the keys of batches that are loaded one by one.
const CONCURRENT_KEYS: usize = 16;

/// The loader's rows for one key, soft-deleted ones included.
pub(super) struct Loaded {
    pub(super) rows: Vec<Row>,
    /// Every row has the key. Otherwise the loader matches more loosely than the index.
    pub(super) is_exact: bool,
    /// It was built on cached entries that may be behind, and could not be asked for again.
    pub(super) is_behind: bool,
    pub(super) own_reads: OwnReads,
}

#[derive(Clone)]
pub(super) struct Failure {
    pub(super) error: Error,
    /// The call had other keys too, and any of them may be the cause.
    pub(super) in_batch: bool,
}

/// The result for the key at `position`.
pub(super) struct KeyResult {
    pub(super) position: usize,
    pub(super) loaded: Result<Loaded, Failure>,
}

/// What one call of the loader came to.
#[derive(Default)]
struct CallResult {
    finished: Few<KeyResult>,
    /// The positions of the keys that must be asked for again, each alone.
    again: Vec<usize>,
}

pub(super) struct Loader<'a> {
    pub(super) tiers: &'a Tiers,
    pub(super) source: &'a dyn Source,
    pub(super) context: CallContext,
}

impl Loader<'_> {
    /// Loads keys of one index. Each item has the keys that have finished since the one before.
    pub(super) fn load<'a>(
        &'a self,
        keys: &'a [Key],
    ) -> impl Stream<Item = Few<KeyResult>> + Send + 'a {
        match keys {
            [key] => {
                self.tiers.counters.indexes[key.index()].loads.add(1);
                Either::Left(self.call(keys, 0..1).map(|result| result.finished).into_stream())
            }
            _ => Either::Right(Box::pin(self.load_many(keys))),
        }
    }

    fn load_many<'a>(&'a self, keys: &'a [Key]) -> impl Stream<Item = Few<KeyResult>> + Send + 'a {
        let size = self.tiers.settings.batch_size;
        let mut waiting = (0..keys.len())
            .step_by(size)
            .map(move |start| start..keys.len().min(start.saturating_add(size)));
        let (mut batches, mut singles) = (Concurrent::default(), None::<Concurrent<_>>);
        let mut again = VecDeque::new();
        stream::poll_fn(move |context| {
            let mut finished = Few::new();
            loop {
                for batch in waiting.by_ref().take(CONCURRENT_BATCHES - batches.len()) {
                    self.tiers.counters.indexes[keys[0].index()].loads.add(1);
                    batches.push(self.call(keys, batch));
                }
                while singles.as_ref().map_or(0, Concurrent::len) < CONCURRENT_KEYS
                    && let Some(position) = again.pop_front()
                {
                    singles.get_or_insert_default().push(self.call(keys, position..position + 1));
                }
                let mut running = [&mut batches].into_iter().chain(&mut singles);
                let Some(result) = running.find_map(|calls| ready(calls.poll_next_unpin(context)))
                else {
                    break;
                };
                finished.extend(result.finished);
                again.extend(result.again);
            }
            let is_done = batches.is_empty() && singles.as_ref().is_none_or(Concurrent::is_empty);
            match (finished.is_empty(), is_done) {
                (true, true) => Poll::Ready(None),
                (true, false) => Poll::Pending,
                (false, _) => Poll::Ready(Some(finished)),
            }
        })
    }

    /// One result for each key, in their order.
    pub(super) async fn load_all(&self, keys: &[Key]) -> Vec<Result<Loaded, Error>> {
        let mut results = self.load(keys).concat().await;
        results.sort_by_key(|result| result.position);
        results.into_iter().map(|result| result.loaded.map_err(|failure| failure.error)).collect()
    }

    /// Where a row that was loaded for `key` really came from.
    pub(super) fn origin(&self, key: &Key, row: &Row, own_reads: &OwnReads) -> RowOrigin {
        let space = &self.tiers.space;
        match own_reads {
            _ if space.indexes[key.index()].lagging => RowOrigin::LaggingIndex,
            OwnReads::Rows(served) if served.rows.contains(&row.primary_hash(space)) => {
                RowOrigin::ThisCache
            }
            // Reads by primary key are what such a loader builds on, so these have to be cached.
            OwnReads::Untracked if !key.is_primary() || self.context.needs_source => {
                RowOrigin::ThisCache
            }
            _ => RowOrigin::Source,
        }
    }

    async fn call(&self, all_keys: &[Key], positions: Range<usize>) -> CallResult {
        let keys = &all_keys[positions.clone()];
        let mut context = self.context.clone();
        let (called, is_behind) = loop {
            let (own_keys, load) = (keys.iter().cloned().collect(), pin!(self.call_source(keys)));
            let called = self.tiers.self_reads.watch(own_keys, context.clone(), load).await;
            let is_behind = match &called {
                (Ok(Some(rows)), own_reads) => self.may_be_behind(keys, rows, own_reads),
                _ => false,
            };
            if !is_behind || std::mem::replace(&mut context.needs_source, true) {
                break (called, false);
            } else if self.source.runs_once() {
                break (called, true);
            }
        };
        let (mut rows, own_reads) = match called {
            (Ok(Some(rows)), own_reads) => (rows, own_reads),
            (Ok(None), _) => {
                // Each list is a query of its own, as it is when it is read alone.
                let lists = keys.iter().skip(1).filter(|key| key.kind() == IndexKind::List).count();
                self.tiers.counters.indexes[keys[0].index()].loads.add_unless_zero(lists);
                return CallResult { finished: Few::new(), again: positions.collect() };
            }
            (Err(error), _) => {
                self.tiers.counters.load_errors.add(1);
                let failure = Failure { error, in_batch: keys.len() > 1 };
                let failed = |position| KeyResult { position, loaded: Err(failure.clone()) };
                return CallResult { finished: positions.map(failed).collect(), again: Vec::new() };
            }
        };
        if let [key] = keys {
            // A cached copy that lacks the key is no sign of a loader that matches loosely.
            rows.retain(|row| !is_behind || row.has_key(key));
            let loaded =
                Ok(Loaded { is_exact: self.check_exact(key, &rows), is_behind, rows, own_reads });
            return CallResult {
                finished: Few::from_buf([KeyResult { position: positions.start, loaded }]),
                again: Vec::new(),
            };
        }
        let mut result = CallResult::default();
        let is_known_loose = self.tiers.counters.indexes[keys[0].index()].loose_rows.get() > 0;
        for (position, rows) in
            positions.zip(sort::sort(&self.tiers.space, keys, rows, is_known_loose))
        {
            match rows.map(|rows| Loaded {
                rows,
                is_exact: true,
                is_behind,
                own_reads: own_reads.clone(),
            }) {
                Some(loaded) => result.finished.push(KeyResult { position, loaded: Ok(loaded) }),
                None => result.again.push(position),
            }
        }
        self.tiers.counters.indexes[keys[0].index()].loads.add_unless_zero(result.again.len());
        result
    }

    pub(super) fn is_partitioned(&self) -> bool {
        self.tiers.l2.as_ref().is_some_and(|l2| l2.layout().partitions().len() > 1)
    }

    /// Whether the loader may have built on cached entries that a write has yet to reach.
    fn may_be_behind(&self, keys: &[Key], rows: &[Row], own_reads: &OwnReads) -> bool {
        let space = &self.tiers.space;
        if matches!(own_reads, OwnReads::None) || space.indexes[keys[0].index()].lagging {
            return false;
        }
        // The source has led it to a row whose cached copy does not have the key yet.
        if matches!(keys, [key] if rows.iter().any(|row| !row.has_key(key))) {
            return true;
        }
        // On a cluster, a write can reach this key's partition before its row's. If the loader
        // leaves the row out for what the cache says of it, nothing removes that result again.
        let (OwnReads::Rows(served), true) = (own_reads, self.is_partitioned()) else {
            return false;
        };
        if keys[0].kind() != IndexKind::List {
            return rows.len() < keys.len() && (served.has_gaps || !served.rows.is_empty());
        }
        // A cached row that still has its old key is sorted to the old list, and the new one lacks it.
        if keys.len() > 1 && !served.rows.is_empty() {
            return true;
        }
        let given: HashSet<_> = rows.iter().map(|row| row.primary_hash(space)).collect();
        served.has_gaps || served.rows.iter().any(|row| !given.contains(row))
    }

    async fn call_source(&self, keys: &[Key]) -> Result<Option<Vec<Row>>, Error> {
        let Tiers { space, counters, settings, tasks, .. } = self.tiers;
        let span = tracing::info_span!("load", cache = %counters.cache, index = space.indexes[keys[0].index()].name, keys = keys.len());
        let call = AssertUnwindSafe(async { self.source.load(keys).await })
            .catch_unwind()
            .instrument(span);
        match deadline::within(tasks, settings.load_timeout, call).await? {
            Ok(rows) => rows.map_err(Error::loader),
            Err(_) => Err(Error::new(ErrorKind::LoaderPanicked, "the loader panicked")),
        }
    }

    fn check_exact(&self, key: &Key, rows: &[Row]) -> bool {
        let Tiers { space, counters, .. } = self.tiers;
        let (index, is_exact) =
            (&space.indexes[key.index()], rows.iter().all(|row| row.has_key(key)));
        if !is_exact && !index.lagging && counters.indexes[key.index()].loose_rows.add_is_first() {
            tracing::warn!(
                cache = %counters.cache,
                index = index.name,
                "the loader gave a row that does not have the key asked for, so that key is not cached; \
                 if the database ignores case, add `normalize` to the index"
            );
        }
        is_exact
    }
}

fn ready<T>(poll: Poll<Option<T>>) -> Option<T> {
    if let Poll::Ready(output) = poll { output } else { None }
}
