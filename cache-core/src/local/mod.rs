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

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::{AtomicTick, Tick};
use crate::entity::{Entity, IndexKind};
use crate::key::{Key, KeyHash, KeySpace, Prehashed};
use crate::stats::Occupancy;
use crate::sync::Mutex;

use edit::Editor;
pub(crate) use edit::Fill;
use evict::{Amount, Policy};
use fence::Fence;
pub(crate) use fence::LocalTicket;
pub(crate) use lookup::Cached;
use notes::{Note, NoteQueue};
use slot::Ageing;
use table::Table;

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
    /// L1 answers nothing from this moment on, unless the bus proves itself alive again.
    pub(crate) trusted_until: AtomicTick,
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

/// What a flush took out. Dropping it frees the memory.
pub(crate) struct Garbage {
    pub(crate) entries: usize,
    _tables: [Box<dyn Send>; 5],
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
            space: KeySpace::default(),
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

    /// Taken under the lock: whoever holds a ticket finds nothing that it counts as removed.
    pub(crate) fn ticket(&self) -> LocalTicket {
        self.books.lock().fence.ticket()
    }

    /// Whether none of the keys was invalidated since the ticket was taken.
    pub(crate) fn unchanged_since(&self, ticket: LocalTicket, keys: &[KeyHash]) -> bool {
        let books = self.books.lock();
        keys.iter().all(|&key| books.fence.admits(ticket, key))
    }

    /// Invalidates `keys`, and returns the entities that were cached under the primary ones.
    pub(crate) fn invalidate<'k>(&self, keys: impl IntoIterator<Item = &'k Key>) -> Vec<Arc<E>> {
        let mut editor = Editor::new(self);
        keys.into_iter().for_each(|key| editor.invalidate(key, false));
        editor.finish()
    }

    /// Installs what the fence admits, and returns how many fills it refused.
    pub(crate) fn fill(&self, ticket: LocalTicket, fills: &mut Vec<Fill<E>>) -> usize {
        let mut editor = Editor::new(self);
        let refused = editor.drop_overtaken(ticket, fills);
        fills.iter_mut().for_each(|fill| editor.install(fill));
        refused
    }

    /// Invalidates `keys` and installs the writer's own rows in one step, like [`Self::fill`].
    /// If no other write came between, `ticket` moves past this one.
    pub(crate) fn write<'k>(
        &self,
        ticket: &mut LocalTicket,
        keys: impl IntoIterator<Item = &'k Key>,
        fills: &mut Vec<Fill<E>>,
    ) -> usize {
        let mut editor = Editor::new(self);
        let alone = editor.books.fence.ticket() == *ticket;
        let refused = editor.drop_overtaken(*ticket, fills);
        fills.sort_by_key(|fill| fill.key().local_hash().0);
        for key in keys {
            let refilled =
                fills.binary_search_by_key(&key.local_hash().0, |f| f.key().local_hash().0);
            editor.invalidate(key, refilled.is_ok());
        }
        fills.iter_mut().for_each(|fill| editor.install(fill));
        if alone {
            *ticket = editor.books.fence.ticket();
        }
        refused
    }

    pub(crate) fn invalidate_prefix(&self, prefix: &str) {
        let mut editor = Editor::new(self);
        editor.books.fence.mark_all();
        for hash in self.rows.select(|slot| slot.value.has_prefix(prefix)) {
            editor.remove_row(hash);
        }
    }

    /// Drops everything and refuses the loads under way.
    pub(crate) fn flush(&self) -> Option<Garbage> {
        let mut books = self.books.lock();
        books.fence.mark_all();
        let entries = books.held.entries + books.absent.size + books.lists.size;
        if entries == 0 {
            return None;
        }
        books.policy.reset();
        books.held = Amount::default();
        books.weights = HashMap::default();
        books.absent.reset();
        books.lists.reset();
        let _tables = [
            self.links.detach(),
            self.keyed_links.detach(),
            self.rows.detach(),
            self.absent.detach(),
            self.lists.detach(),
        ];
        Some(Garbage { entries, _tables })
    }

    #[inline]
    pub(crate) fn is_trusted(&self, now: Tick) -> bool {
        now < self.trusted_until.get()
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        let books = self.books.lock();
        Occupancy {
            entries: books.held.entries,
            absent_entries: books.absent.size,
            weight: books.held.weight,
            evictions: books.evictions,
        }
    }
}
