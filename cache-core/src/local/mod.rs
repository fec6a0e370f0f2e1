//! L1: the in-process tier.
//!
//! Readers take one shard's read lock. All changes go through one mutex, which makes the fence's
//! check and the change that it guards one step, and keeps every index in step with the rows.

mod edit;
mod entity_tables;
mod fence;
mod fifo;
mod fill;
mod ghosts;
mod index_entries;
mod list_hit;
mod policy;
mod settings;
mod slot;
mod table;
mod tables;
mod write_state;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crate::few::Few;
use crossbeam_utils::CachePadded;

use crate::clock::{AtomicTick, Tick};
use crate::entity::{Entity, PRIMARY, Query};
use crate::key::{Key, KeyHash, KeySet, KeySpace};
use crate::record::Record;
use crate::row::{Row, has_ended};
use crate::stats::Occupancy;
use crate::sync::Mutex;

pub(crate) use edit::NeedsKeys;
use edit::{Editor, Put};
use entity_tables::{AnyEntities, Entities, Which};
use fence::PublishedTicket;
pub(crate) use fence::{LocalTicket, LocalWriteTicket};

pub(crate) use fill::{Fill, Garbage, Hit, Rejected};
pub(crate) use settings::{LocalSettings, Weigher};
use slot::{Ageing, Flag};
use table::Table;
pub(crate) use tables::Probe;
use tables::Tables;
use write_state::WriteState;

/// The sweep lets other writers in after this many removals.
const SWEEP_STEP: usize = 256;

/// A hit reads it as `Local<Entities<E>>`. All else sees the same value with that type erased.
pub(crate) struct Local<T: ?Sized = dyn AnyEntities> {
    trusted_until: AtomicTick,
    weigher: Option<Weigher>,
    /// These two are boxed, so that writers do not dirty the cache lines which readers need.
    ticket: Box<CachePadded<PublishedTicket>>,
    write_state: Box<Mutex<WriteState>>,
    tables: Tables<T>,
}

pub(crate) type TypedLocal<E> = Local<Entities<E>>;

impl<E: Entity> TypedLocal<E> {
    pub(crate) fn new(settings: LocalSettings) -> Self {
        let space = KeySpace::of::<E>();
        let (links, members) = (settings.link_capacity(&space), settings.member_capacity(&space));
        let rows = Table::for_capacity(settings.capacity);
        Self {
            trusted_until: AtomicTick::default(),
            ticket: Box::default(),
            write_state: Box::new(Mutex::new(WriteState::new(&settings, members))),
            tables: Tables {
                space,
                ageing: Ageing::new(settings.refresh_ahead, settings.grace, settings.time_to_idle),
                keyed_links: Table::for_capacity(links / 8),
                absent: Table::for_capacity(settings.absent_capacity / 8),
                lists: Table::for_capacity(members / 32),
                entities: Entities { rows, links: Table::for_capacity(links) },
            },
            weigher: settings.weigher,
        }
    }

    /// The hot path: an entity that needs no upkeep. [`Local::get_live`] covers all the rest.
    #[inline(always)]
    pub(crate) fn get_settled<Q: Query<E>, T>(
        &self,
        query: &Q,
        take: impl FnOnce(&Arc<E>) -> T,
    ) -> Option<T> {
        let (hash, now) = (self.tables.space.hash(query), Tick::now());
        if now >= self.trusted_until.get() {
            return None;
        }
        let which = if Q::INDEX == PRIMARY { Which::Rows } else { Which::Links };
        self.tables.entities.table(which).read(hash, |slot| {
            let state = slot.state();
            if !self.tables.ageing.is_settled(state, now) {
                return None;
            }
            // Taken before the key is confirmed, which measured faster than the other order.
            let taken = take(&slot.value);
            if !query.is_field_of(&slot.value) || has_ended(slot.value.expires()) {
                return None;
            }
            slot.count_use(state);
            Some(taken)
        })
    }

    /// The hot path of a list.
    #[inline]
    pub(crate) fn get_settled_list<Q: Query<E>>(&self, query: &Q) -> Option<Vec<Arc<E>>> {
        let now = Tick::now();
        if now < self.trusted_until.get() { list_hit::read(&self.tables, query, now) } else { None }
    }
}

impl Local {
    pub(crate) fn space(&self) -> &KeySpace {
        &self.tables.space
    }

    /// Invalidates an entity's old and new keys and installs it, with none of the keys copied.
    /// Returns the entity that it replaces.
    pub(crate) fn put(
        &self,
        ticket: LocalTicket,
        entity: &Row,
        expires: Tick,
    ) -> Result<Option<Row>, NeedsKeys> {
        let keys = self.tables.space.hashed_keys(&**entity).ok_or(NeedsKeys)?;
        let weight = self.weigher.as_ref().map_or(0, |weigher| weigher(&**entity) as u64);
        self.edit().put(&Put { entity, keys, ticket, expires, weight })
    }

    /// A live entry, counted as used. The caller has checked that L1 is trusted.
    pub(crate) fn get_live(&self, probe: Probe<'_>, now: Tick) -> Option<Hit> {
        let (tables, ageing) = (&self.tables, &self.tables.ageing);
        let (record, state) = tables.find(probe, &|state| state.with_uses(state.uses() + 1))?;
        let has_ended = matches!(&record, Record::Row(row) if row.has_ended());
        if has_ended || !ageing.is_live(state, now) {
            return None;
        }
        if ageing.wants_touch(state, now) {
            let touch = |state| ageing.touched(state, now);
            match &record {
                Record::Row(entity) if state.has(Flag::Old) => self.edit().rejuvenate(entity),
                Record::Row(entity) => tables.update_row(entity, touch),
                _ => drop(tables.find(probe, &|state| touch(state).with(Flag::Old, false))),
            }
        }
        let refresh_due = ageing.is_ending(state, now)
            && !state.has(Flag::NoRefresh)
            && !matches!(record, Record::Absent);
        Some(Hit { record, refresh_due })
    }

    fn edit(&self) -> Editor<'_> {
        Editor::new(&self.tables, &self.ticket, &self.write_state)
    }

    /// Runs the weigher before the lock is taken, since it is the application's code. A row on
    /// which it panics is removed rather than stored. Returns the number of those.
    fn weigh(&self, fills: &mut [Fill]) -> usize {
        let Some(weigher) = &self.weigher else { return 0 };
        let mut panics = 0;
        for fill in fills {
            let Some(Record::Row(row)) = &fill.record else { continue };
            match catch_unwind(AssertUnwindSafe(|| weigher(&**row))) {
                Ok(weight) => fill.weight = weight as u64,
                Err(_) => (fill.record, panics) = (None, panics + 1),
            }
        }
        panics
    }

    /// L1 answers nothing from this moment on, unless the bus proves itself alive again.
    pub(crate) fn trusted_until(&self) -> &AtomicTick {
        &self.trusted_until
    }

    /// Counts only the changes that have ended, so its holder cannot find an entry that it counts
    /// as invalidated.
    pub(crate) fn ticket(&self) -> LocalTicket {
        self.ticket.get()
    }

    /// Whether neither the key nor any of these rows was invalidated since the ticket was taken.
    pub(crate) fn unchanged_since(&self, ticket: LocalTicket, key: &Key, rows: &[KeyHash]) -> bool {
        let fence = &self.write_state.lock().fence;
        fence.admits(ticket, key) && rows.iter().all(|&row| fence.admits_hash(ticket, row))
    }

    /// A live entry, counted as used. The caller has checked that L1 is trusted.
    pub(crate) fn get(&self, key: &Key, now: Tick) -> Option<Hit> {
        self.get_live(Probe::Key(key), now)
    }

    /// An entity or a list that the fail-safe may serve. An invalidated one is no longer here.
    pub(crate) fn get_expired(&self, key: &Key, now: Tick) -> Option<Record> {
        let (record, state) = self.tables.find(Probe::Key(key), &|state| state)?;
        let may_serve = self.tables.ageing.is_kept(state, now) && !matches!(record, Record::Absent);
        may_serve.then_some(record)
    }

    /// Whatever is held under the key, however old: a writer learns further keys from it.
    pub(crate) fn held(&self, key: &Key) -> Option<Record> {
        Some(self.tables.find(Probe::Key(key), &|state| state)?.0)
    }

    /// True once for each entry, so that a failing loader is not asked again on every hit.
    pub(crate) fn claim_refresh(&self, key: &Key) -> bool {
        let found = self.tables.find(Probe::Key(key), &|state| state.with(Flag::NoRefresh, true));
        found.is_some_and(|(_, before)| !before.has(Flag::NoRefresh))
    }

    /// Invalidates `keys`, and returns the last entity that went with them.
    pub(crate) fn invalidate(&self, keys: &[Key]) -> Option<Row> {
        let mut editor = self.edit();
        keys.iter().for_each(|key| editor.invalidate(key, false));
        editor.last_removed()
    }

    pub(crate) fn invalidate_prefix(&self, prefix: &str) {
        let mut editor = self.edit();
        editor.state.fence.mark_prefix(prefix);
        for hash in self.tables.rows().select(|slot| slot.value.row().is_under_prefix(prefix)) {
            editor.remove_row(hash);
        }
    }

    /// Installs what the fence admits.
    pub(crate) fn fill(&self, ticket: LocalTicket, fills: Few<Fill>) -> Rejected {
        self.write(&mut ticket.into(), &mut std::iter::empty(), fills, false)
    }

    /// Invalidates `keys` and installs the writer's own rows in one step, like [`Self::fill`].
    /// If `more_follows`, the ticket moves past this chunk.
    pub(crate) fn write(
        &self,
        ticket: &mut LocalWriteTicket,
        keys: &mut dyn ExactSizeIterator<Item = &Key>,
        mut fills: Few<Fill>,
        more_follows: bool,
    ) -> Rejected {
        let by_weigher_panic = self.weigh(&mut fills);
        let mut editor = self.edit();
        let refused = editor.state.fence.screen(ticket, &mut fills);
        if more_follows {
            editor.state.fence.pass_chunk(ticket, keys.len());
        }
        if keys.len() > 0 {
            let is_refilled = membership(&fills);
            keys.for_each(|key| editor.invalidate(key, is_refilled(key)));
        }
        fills.iter().for_each(|fill| editor.install(fill));
        // Before the refused rows are dropped.
        drop(editor);
        Rejected { by_fence: refused.len(), by_weigher_panic }
    }

    /// Drops everything and refuses the loads under way.
    pub(crate) fn flush(&self) -> Option<Garbage> {
        let mut editor = self.edit();
        let entries = editor.state.reset();
        (entries > 0).then(|| Garbage { entries, _tables: self.tables.detach() })
    }

    /// Frees what has expired.
    /// It looks without the lock, so it judges each entry again under it.
    pub(crate) fn sweep(&self) {
        let (tables, now) = (&self.tables, Tick::now());
        let is_over = |state| !tables.ageing.is_kept(state, now);
        for hashes in tables.rows().select(|slot| is_over(slot.state())).chunks(SWEEP_STEP) {
            let mut editor = self.edit();
            for &hash in hashes {
                let row = editor.row(hash);
                if row.is_some_and(|(_, state)| !tables.ageing.is_kept(state, editor.now)) {
                    editor.remove_row(hash);
                    editor.state.evictions += 1;
                }
            }
        }
        for hash in tables.absent.select(|slot| is_over(slot.state())) {
            self.write_state.lock().absent.remove_if(&tables.absent, hash, is_over);
        }
        for hash in tables.lists.select(|slot| is_over(slot.state())) {
            self.write_state.lock().lists.remove_if(&tables.lists, hash, is_over);
        }
    }

    /// The periodic collection of the generational policy.
    pub(crate) fn collect(&self) {
        self.edit().collect(None);
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        let state = self.write_state.lock();
        Occupancy {
            entries: state.held.entries,
            absent_entries: state.absent.size,
            weight: state.held.weight,
            evictions: state.evictions,
        }
    }
}

/// Tells the keys of the fills. A single write has one, and needs no table for it.
fn membership(fills: &[Fill]) -> impl Fn(&Key) -> bool {
    let many: Option<KeySet> =
        (fills.len() > 1).then(|| fills.iter().map(|fill| fill.key.clone()).collect());
    move |key| {
        many.as_ref()
            .map_or_else(|| fills.iter().any(|fill| fill.key == *key), |many| many.contains(key))
    }
}
