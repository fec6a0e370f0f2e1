//! The embedded store.

mod shelf;

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::sealed::{Handle, Sealed};
use super::{
    Backend, DefaultNames, Layout, Listener, Partition, Region, Reply, Request, ServerId, Topic,
};
use crate::clock::Tick;
use crate::error::Error;
use shelf::Shelf;

const DEFAULT_CAPACITY: usize = 100_000;
const SERVER: ServerId = ServerId(0);

/// An L2 with its own bus, inside the process. Caches built on clones of it behave as separate
/// nodes, which makes it the store for tests and examples.
#[derive(Clone)]
pub struct MemoryStore(Arc<Shared>);

struct Shared {
    capacity: NonZeroUsize,
    shelves: Mutex<HashMap<Topic, Arc<Mutex<Shelf>>>>,
    default_names: DefaultNames,
}

impl MemoryStore {
    /// A store that keeps up to 100,000 entries for each cache name.
    pub fn new() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// A store that keeps up to this many entries, and at least one, for each cache name. An
    /// entity takes one entry, and one more for each unique key. The least recently used go first.
    pub fn with_capacity(entries: usize) -> Self {
        Self(Arc::new(Shared {
            capacity: NonZeroUsize::new(entries).unwrap_or(NonZeroUsize::MIN),
            shelves: Mutex::default(),
            default_names: DefaultNames::default(),
        }))
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}

impl Sealed for MemoryStore {
    fn handle(&self) -> Handle {
        Handle(self.0.clone())
    }
}

impl Backend for Shared {
    fn layout(&self) -> Layout {
        Layout::SINGLE
    }

    fn timeout(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn starts_lazily(&self) -> bool {
        false
    }

    fn default_names(&self) -> &DefaultNames {
        &self.default_names
    }

    fn open(self: Arc<Self>, topic: &Topic) -> Box<dyn Region> {
        let new_shelf = || Arc::new(Mutex::new(Shelf::new(self.capacity)));
        let mut shelves = self.shelves.lock();
        Box::new(MemoryRegion(shelves.entry(topic.clone()).or_insert_with(new_shelf).clone()))
    }
}

struct MemoryRegion(Arc<Mutex<Shelf>>);

impl Region for MemoryRegion {
    fn run<'a>(&'a self, requests: &'a [Request<'a>]) -> BoxFuture<'a, Vec<Result<Reply, Error>>> {
        Box::pin(async move {
            // A loop of writes that never waits would starve the runtime's other tasks.
            tokio::task::coop::consume_budget().await;
            let answer = |request| {
                let mut shelf = self.0.lock();
                let items = shelf.run(request);
                Ok(Reply { position: shelf.position(), server: SERVER, items })
            };
            requests.iter().map(answer).collect()
        })
    }

    fn purge<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.0.lock().purge(prefix);
            Ok(())
        })
    }

    fn listen<'a>(
        &'a self,
        partitions: &'a [Partition],
        listener: Weak<dyn Listener>,
        _heartbeat: Duration,
    ) -> BoxFuture<'a, Vec<Result<ServerId, Error>>> {
        self.0.lock().subscribe(listener.clone());
        if let Some(listener) = listener.upgrade() {
            // A message is delivered before its write returns, so none is ever outstanding.
            listener.alive(Partition(0), Tick::NEVER);
        }
        Box::pin(async move { partitions.iter().map(|_| Ok(SERVER)).collect() })
    }

    fn is_reachable(&self) -> bool {
        true
    }
}
