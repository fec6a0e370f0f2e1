//! What the entity cache and the value cache share: L1, then L2, then the loader; merged loads;
//! the write path; following the bus; and getting through outages.

mod bus;
mod dependents;
mod front;
#[cfg(test)]
mod fuzz;
mod lag;
mod node;
mod notices;
mod plan;
mod read;
mod record;
mod remote;
mod settings;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tokio_util::sync::CancellationToken;

use crate::clock::Tick;
use crate::key::KeySpace;
use crate::local::{LocalTicket, Tier};
use crate::stats::{Counters, Stats};
use crate::task::Tasks;

use dependents::Dependents;
pub(crate) use front::{Front, WeakFront};
use lag::LagMarkers;
pub(crate) use node::{Blueprint, Node, Sharing};
use notices::Notices;
pub(crate) use notices::{ChangeNotice, Notice};
use read::Flights;
pub use read::Source;
pub(crate) use read::{Answer, Reading};
pub(crate) use record::Carrier;
pub use remote::Health;
use remote::{Remote, SharedTicket};
pub use settings::Expiry;
pub(crate) use settings::{FailSafe, Settings};
pub(crate) use write::Batch;
pub use write::KeyedWrite;
use write::{Change, Writing};

/// Dropping more entries than this is left to another thread.
const DROP_IN_PLACE: usize = 4096;

/// One cache on one node.
pub(crate) struct Tiers {
    local: Arc<dyn Tier>,
    pub(crate) space: KeySpace,
    pub(crate) counters: Counters,
    pub(crate) settings: Settings,
    pub(crate) tasks: Tasks,
    pub(crate) notices: Notices,
    name: String,
    remote: Option<Remote>,
    flights: Flights,
    lag: Option<LagMarkers>,
    upstreams: Vec<Arc<Node>>,
    dependents: Dependents,
    /// A loader may have read this cache, and so may return a row that is as old as L1.
    pub(crate) reads_itself: AtomicBool,
    /// Ends the work in the background when the last handle is dropped.
    closed: CancellationToken,
}

/// What this node had seen, in both tiers, when a load or a write began.
/// The default is older than anything, which is enough for a write that stores nothing.
#[derive(Default)]
pub(crate) struct Ticket {
    local: LocalTicket,
    shared: SharedTicket,
    /// What payloads start with. `None` keeps values out of L2.
    shape: Option<Arc<str>>,
}

impl Tiers {
    pub(crate) fn stats(&self) -> Stats {
        Stats::new(&self.counters, self.local.occupancy())
    }

    /// Until when L1 may answer, by the last proof that the bus is alive.
    fn trusted_until(&self) -> Tick {
        let upstreams = self.upstreams.iter().map(|upstream| upstream.trusted_until());
        upstreams.fold(self.local.trusted_until().get(), Tick::min)
    }

    /// Drops L1 and refuses the loads under way.
    fn flush(&self) {
        if let Some(lag) = &self.lag {
            lag.mark_all();
        }
        match self.local.flush() {
            Some(garbage) if garbage.entries > DROP_IN_PLACE => {
                drop(self.tasks.runtime.spawn_blocking(|| drop(garbage)))
            }
            garbage => drop(garbage),
        }
        self.dependents.flush();
    }

    /// Flushes, and tells whoever watches that anything may have changed.
    fn reset(&self) {
        self.flush();
        self.counters.resets.add(1);
        self.notices.send(|| Notice::Reset);
    }
}
