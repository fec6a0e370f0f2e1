//! L1 with the entity's type erased, as the layers above use it.

use std::sync::Arc;

use super::edit::Editor;
use super::slot::Flag;
use super::{Cached, Hit, Local, LocalTicket};
use crate::clock::{AtomicTick, Tick};
use crate::entity::Entity;
use crate::key::{Key, KeyHash, KeySet};
use crate::row::Row;
use crate::stats::Occupancy;

/// Something to put into L1.
pub(crate) enum Fill {
    Row {
        primary: Key,
        entity: Row,
        /// The unique keys that are known to lead to it.
        links: Vec<Key>,
        expires: Tick,
        /// A copy from L2 gives way to a live entity with the same keys, so there is one `Arc`.
        is_copy: bool,
    },
    Absent {
        key: Key,
        expires: Tick,
    },
    List {
        key: Key,
        members: Arc<[Key]>,
        expires: Tick,
    },
    /// What a load found cannot be cached, and what is held for the key is older.
    Vacate {
        key: Key,
    },
}

impl Fill {
    pub(super) fn key(&self) -> &Key {
        match self {
            Self::Row { primary: key, .. }
            | Self::Absent { key, .. }
            | Self::List { key, .. }
            | Self::Vacate { key } => key,
        }
    }
}

/// What a flush took out. Dropping it frees the memory.
pub(crate) struct Garbage {
    pub(crate) entries: usize,
    pub(super) _tables: [Box<dyn Send>; 5],
}

pub(crate) trait Tier: Send + Sync {
    /// L1 answers nothing from this moment on, unless the bus proves itself alive again.
    fn trusted_until(&self) -> &AtomicTick;

    /// Taken under the lock: whoever holds a ticket finds nothing that it counts as removed.
    fn ticket(&self) -> LocalTicket;

    /// Whether none of the keys was invalidated since the ticket was taken.
    fn unchanged_since(&self, ticket: LocalTicket, keys: &[KeyHash]) -> bool;

    /// A live entry, counted as used. The caller has checked that L1 is trusted.
    fn get(&self, key: &Key, now: Tick) -> Option<Hit<Row>>;

    /// An entity or a list that the fail-safe may serve. An invalidated one is no longer here.
    fn get_expired(&self, key: &Key, now: Tick) -> Option<Cached<Row>>;

    /// Whatever is held under the key, however old: a writer learns further keys from it.
    fn held(&self, key: &Key) -> Option<Cached<Row>>;

    /// True once for each entry, so that a failing loader is not asked again on every hit.
    fn claim_refresh(&self, key: &Key) -> bool;

    /// Invalidates `keys`, and returns the last entity that went with them.
    fn invalidate(&self, keys: &[Key]) -> Option<Row>;

    fn invalidate_prefix(&self, prefix: &str);

    /// Installs what the fence admits, and returns how many fills it refused.
    fn fill(&self, ticket: LocalTicket, fills: Vec<Fill>) -> usize;

    /// Invalidates `keys` and installs the writer's own rows in one step, like [`Self::fill`].
    /// If no other write came between, `ticket` moves past this one.
    fn write(
        &self,
        ticket: &mut LocalTicket,
        keys: &mut dyn Iterator<Item = &Key>,
        fills: Vec<Fill>,
    ) -> usize;

    /// Drops everything and refuses the loads under way.
    fn flush(&self) -> Option<Garbage>;

    /// Frees what has expired.
    fn sweep(&self);

    /// The periodic collection of the generational policy.
    fn collect(&self);

    fn occupancy(&self) -> Occupancy;
}

impl dyn Tier {
    pub(crate) fn held_row(&self, key: &Key) -> Option<Row> {
        if let Cached::Row(entity) = self.held(key)? { Some(entity) } else { None }
    }
}

impl<E: Entity> Tier for Local<E> {
    fn trusted_until(&self) -> &AtomicTick {
        &self.trusted_until
    }

    fn ticket(&self) -> LocalTicket {
        self.books.lock().fence.ticket()
    }

    fn unchanged_since(&self, ticket: LocalTicket, keys: &[KeyHash]) -> bool {
        let books = self.books.lock();
        keys.iter().all(|&key| books.fence.admits(ticket, key))
    }

    fn get(&self, key: &Key, now: Tick) -> Option<Hit<Row>> {
        let Hit { cached, expires, refresh_due } = self.get_live(key, now)?;
        Some(Hit { cached: erased(cached), expires, refresh_due })
    }

    fn get_expired(&self, key: &Key, now: Tick) -> Option<Cached<Row>> {
        let (cached, state) = self.find(key, &|state| state)?;
        let may_serve = self.ageing.is_kept(state, now) && !matches!(cached, Cached::Absent);
        may_serve.then(|| erased(cached))
    }

    fn held(&self, key: &Key) -> Option<Cached<Row>> {
        Some(erased(self.find(key, &|state| state)?.0))
    }

    fn claim_refresh(&self, key: &Key) -> bool {
        let found = self.find(key, &|state| state.with(Flag::Refreshing, true));
        found.is_some_and(|(_, before)| !before.has(Flag::Refreshing))
    }

    fn invalidate(&self, keys: &[Key]) -> Option<Row> {
        let mut editor = Editor::new(self);
        keys.iter().for_each(|key| editor.invalidate(key, false));
        Some(editor.removed.pop()?)
    }

    fn invalidate_prefix(&self, prefix: &str) {
        let mut editor = Editor::new(self);
        editor.books.fence.mark_all();
        for hash in self.rows.select(|slot| slot.value.has_prefix(prefix)) {
            editor.remove_row(hash);
        }
    }

    fn fill(&self, ticket: LocalTicket, mut fills: Vec<Fill>) -> usize {
        let mut editor = Editor::new(self);
        let refused = editor.books.fence.screen(ticket, &mut fills);
        fills.iter().for_each(|fill| editor.install(fill));
        refused
    }

    fn write(
        &self,
        ticket: &mut LocalTicket,
        keys: &mut dyn Iterator<Item = &Key>,
        mut fills: Vec<Fill>,
    ) -> usize {
        let mut editor = Editor::new(self);
        let alone = editor.books.fence.ticket() == *ticket;
        let refused = editor.books.fence.screen(*ticket, &mut fills);
        let is_refilled = membership(&fills);
        keys.for_each(|key| editor.invalidate(key, is_refilled(key)));
        fills.iter().for_each(|fill| editor.install(fill));
        if alone {
            *ticket = editor.books.fence.ticket();
        }
        refused
    }

    fn flush(&self) -> Option<Garbage> {
        let mut books = self.books.lock();
        let entries = books.reset();
        (entries > 0).then(|| {
            let (links, keyed_links) = (self.links.detach(), self.keyed_links.detach());
            let (rows, absent, lists) =
                (self.rows.detach(), self.absent.detach(), self.lists.detach());
            Garbage { entries, _tables: [links, keyed_links, rows, absent, lists] }
        })
    }

    fn sweep(&self) {
        self.remove_expired();
    }

    fn collect(&self) {
        Editor::new(self).collect(None);
    }

    fn occupancy(&self) -> Occupancy {
        let books = self.books.lock();
        Occupancy {
            entries: books.held.entries,
            absent_entries: books.absent.size,
            weight: books.held.weight,
            evictions: books.evictions,
        }
    }
}

fn erased<E: Entity>(cached: Cached<Arc<E>>) -> Cached<Row> {
    match cached {
        Cached::Row(entity) => Cached::Row(entity),
        Cached::Absent => Cached::Absent,
        Cached::Members(members) => Cached::Members(members),
    }
}

/// Tells the keys of the fills. A single write has one, and needs no table for it.
fn membership(fills: &[Fill]) -> impl Fn(&Key) -> bool {
    let many: Option<KeySet> =
        (fills.len() > 1).then(|| fills.iter().map(|fill| fill.key().clone()).collect());
    move |key| {
        many.as_ref()
            .map_or_else(|| fills.iter().any(|fill| fill.key() == key), |many| many.contains(key))
    }
}
