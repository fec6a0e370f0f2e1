//! Which writes each node is bound to reflect at this moment.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::database::Version;
use crate::row::{Key, ROWS};

pub const MAX_STALENESS: Duration = Duration::from_millis(250);

/// Why a node must reflect a write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Promise {
    #[default]
    OwnNode,
    AfterSync,
    AfterMaxStaleness,
}

/// A read may show the database as of this commit, or later.
#[derive(Clone, Copy, Debug, Default)]
pub struct Floor {
    pub commit: u64,
    pub promise: Promise,
}

/// How much a cache call can know of the row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Its id alone. A "not found" or a list under its new keys lives on, as the docs say.
    Id,
    /// Also the keys that it has when the call reloads it.
    Reloaded,
    /// The keys of the very version that was written.
    Named,
}

#[derive(Clone, Copy)]
pub struct Floors {
    /// By row: for the entity itself.
    pub entities: [Floor; ROWS as usize],
    /// By row: for its absence from a secondary key.
    pub memberships: [Floor; ROWS as usize],
    /// By unique key: for who owns it.
    pub owners: [Floor; Key::UNIQUE_SLOTS],
}

impl Default for Floors {
    fn default() -> Self {
        let (rows, owners) = Default::default();
        Self { entities: rows, memberships: rows, owners: [owners; Key::UNIQUE_SLOTS] }
    }
}

impl Floors {
    pub fn add(&mut self, written: &Version, reach: Reach) {
        let floor = Floor { commit: written.row.commit, ..Floor::default() };
        let id = usize::from(written.row.id);
        self.entities[id] = floor;
        if reach >= Reach::Reloaded {
            self.memberships[id] = floor;
        }
        if reach == Reach::Named {
            written.unique_slots().for_each(|slot| self.owners[slot] = floor);
        }
    }

    fn raise(&mut self, to: &Self, promise: Promise) {
        let ours = self.entities.iter_mut().chain(&mut self.memberships).chain(&mut self.owners);
        for (ours, theirs) in ours.zip(to.entities.iter().chain(&to.memberships).chain(&to.owners))
        {
            if theirs.commit > ours.commit {
                *ours = Floor { commit: theirs.commit, promise };
            }
        }
    }
}

/// What a `sync` will have covered if it succeeds.
pub struct Barrier {
    finished: Floors,
    queued: Floors,
}

pub struct Promises {
    /// By node.
    binding: Vec<Floors>,
    /// By node: the writes that it reported as unfinished.
    queued: Vec<Floors>,
    finished: Floors,
    ageing: VecDeque<(Instant, Floors)>,
    /// While there are two masters: the writes that other nodes need not reflect yet.
    withheld: Option<Floors>,
}

impl Promises {
    pub fn new(nodes: usize) -> Self {
        Self {
            binding: vec![Floors::default(); nodes],
            queued: vec![Floors::default(); nodes],
            finished: Floors::default(),
            ageing: VecDeque::new(),
            withheld: None,
        }
    }

    /// For a read that starts after this call.
    pub fn binding(&mut self, node: usize) -> Floors {
        let now = Instant::now();
        while let Some((_, write)) = self.ageing.pop_front_if(|(due, _)| *due <= now) {
            for floors in &mut self.binding {
                floors.raise(&write, Promise::AfterMaxStaleness);
            }
        }
        self.binding[node]
    }

    /// A write binds its own node even if it is unfinished.
    pub fn write_returned(&mut self, node: usize, write: &Floors, is_finished: bool) {
        self.binding[node].raise(write, Promise::OwnNode);
        if is_finished {
            self.finish(write);
        } else {
            self.queued[node].raise(write, Promise::OwnNode);
        }
    }

    pub fn sync_starts(&self, node: usize) -> Barrier {
        Barrier { finished: self.finished, queued: self.queued[node] }
    }

    pub fn sync_succeeded(&mut self, node: usize, barrier: &Barrier) {
        self.binding[node].raise(&barrier.finished, Promise::AfterSync);
        self.finish(&barrier.queued);
    }

    pub fn two_masters_begin(&mut self) {
        self.withheld = Some(Floors::default());
    }

    pub fn two_masters_end(&mut self) {
        let withheld = self.withheld.take().expect("there were two masters");
        self.finish(&withheld);
    }

    fn finish(&mut self, write: &Floors) {
        if let Some(withheld) = &mut self.withheld {
            return withheld.raise(write, Promise::OwnNode);
        }
        self.finished.raise(write, Promise::OwnNode);
        self.ageing.push_back((Instant::now() + MAX_STALENESS, *write));
    }
}
