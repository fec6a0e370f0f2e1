//! L1: the in-process tier.
//!
//! Readers take one shard's read lock. All changes go through one mutex, which makes the fence's
//! check and the change that it guards one step, and keeps every index in step with the rows.

mod edit;
mod evict;
mod fence;
mod fifo;
mod ghosts;
mod lookup;
mod notes;
mod slot;
mod table;
mod tier;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::AtomicTick;
use crate::entity::{Entity, IndexKind};
use crate::key::{Key, KeyHash, KeySpace, Prehashed};

use crate::sync::Mutex;

use evict::{Amount, Policy};
use fence::Fence;
pub(crate) use fence::LocalTicket;
pub(crate) use lookup::{Cached, Hit};
use notes::{Note, NoteQueue};
use slot::Ageing;
use table::Table;
pub(crate) use tier::{Fill, Tier};

/// Lists may name this many times more entities than L1 holds, for each list index.
const MEMBERS_PER_ENTITY: usize = 4;

pub(crate) type Weigher<E> = Box<dyn Fn(&E) -> usize + Send + Sync>;

pub(crate) struct LocalSettings<E> {
    pub(crate) capacity: usize,
    /// Bounds "not found" answers, and through a factor the members of lists.
    pub(crate) note_capacity: usize,
    pub(crate) max_weight: u64,
    pub(crate) weigher: Option<Weigher<E>>,
    /// Evict by generations of this size rather than by S3-FIFO.
    pub(crate) generation_size: Option<usize>,
    pub(crate) time_to_idle: Option<Duration>,
    pub(crate) refresh_ahead: Duration,
    /// How long an expired entry is kept for the fail-safe.
    pub(crate) grace: Duration,
}

impl<E> LocalSettings<E> {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self {
            capacity,
            note_capacity: capacity,
            max_weight: u64::MAX,
            weigher: None,
            generation_size: None,
            time_to_idle: None,
            refresh_ahead: Duration::ZERO,
            grace: Duration::ZERO,
        }
    }
}

pub(crate) struct Local<E> {
    pub(crate) space: KeySpace,
    trusted_until: AtomicTick,
    ageing: Ageing,
    /// Entities by the hash of their primary key. The entity itself confirms the key.
    rows: Table<Arc<E>>,
    /// The installed entities again, by unique keys that they confirm with a plain field.
    links: Table<Arc<E>>,
    /// The same for unique keys that would have to be computed, so the link holds the key.
    keyed_links: Table<(Key, Arc<E>)>,
    absent: Table<Note>,
    lists: Table<Note>,
    limit: Amount,
    weigher: Option<Weigher<E>>,
    /// Boxed, so that writers do not dirty the cache lines which readers need.
    books: Box<Mutex<Books>>,
}

/// All that only writers touch.
struct Books {
    fence: Fence,
    policy: Policy,
    held: Amount,
    /// Empty without a weigher.
    weights: HashMap<KeyHash, u64, Prehashed>,
    absent: NoteQueue,
    lists: NoteQueue,
    has_keyed_links: bool,
    evictions: u64,
}

impl<E: Entity> Local<E> {
    pub(crate) fn new(settings: LocalSettings<E>) -> Self {
        let capacity = settings.capacity;
        let indexes = |kind| E::INDEXES.iter().filter(|index| index.kind == kind).count();
        let links = capacity.saturating_mul(indexes(IndexKind::Unique));
        let members =
            settings.note_capacity.saturating_mul(MEMBERS_PER_ENTITY * indexes(IndexKind::List));
        let limit = Amount { entries: capacity, weight: settings.max_weight };
        let books = Books {
            fence: Fence::new(),
            policy: Policy::new(settings.generation_size, limit),
            held: Amount::default(),
            weights: HashMap::default(),
            absent: NoteQueue::new(settings.note_capacity),
            lists: NoteQueue::new(members),
            has_keyed_links: false,
            evictions: 0,
        };
        Self {
            space: KeySpace::of::<E>(),
            trusted_until: AtomicTick::default(),
            ageing: Ageing::new(settings.refresh_ahead, settings.grace, settings.time_to_idle),
            rows: Table::for_capacity(capacity),
            links: Table::for_capacity(links),
            keyed_links: Table::for_capacity(links / 8),
            absent: Table::for_capacity(settings.note_capacity / 8),
            lists: Table::for_capacity(members / 32),
            limit,
            weigher: settings.weigher,
            books: Box::new(Mutex::new(books)),
        }
    }
}

impl Books {
    /// Refuses every ticket so far and forgets all entries. Returns how many there were.
    fn reset(&mut self) -> usize {
        self.fence.mark_all();
        let entries = self.held.entries + self.absent.size + self.lists.size;
        if entries > 0 {
            self.policy.reset();
            self.held = Amount::default();
            self.weights = HashMap::default();
            self.absent.reset();
            self.lists.reset();
        }
        entries
    }
}
