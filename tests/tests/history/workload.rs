//! Tasks that read, write and sync at random on every node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::task::{JoinSet, yield_now};

use crate::database::Edit;
use crate::fleet::Fleet;
use crate::read::{Read, Report};
use crate::row::{Key, ROWS};
use crate::write::Call;

const TASKS_PER_NODE: usize = 4;
/// Between a task's writes, so that a node whose reads are slow still writes during each fault.
const LONGEST_PAUSE: Duration = Duration::from_millis(300);
/// The nodes below this do not sync, which leaves `max_staleness` alone to protect them.
pub const FIRST_SYNCING_NODE: usize = 2;

/// One step in this many is a write.
pub type Pace = Arc<AtomicU32>;

pub struct Workload(JoinSet<Report>);

impl Workload {
    pub fn start(
        fleet: &Arc<Fleet>,
        pace: &Pace,
        calls: &'static [Call],
        random: &mut Rng,
    ) -> Self {
        let mut tasks = JoinSet::new();
        for node in (0..fleet.nodes.len()).flat_map(|node| [node; TASKS_PER_NODE]) {
            tasks.spawn(work(fleet.clone(), node, pace.clone(), calls, random.fork()));
        }
        Self(tasks)
    }

    /// Returns only if there is one.
    pub async fn first_violation(&mut self) -> Report {
        self.0.join_next().await.expect("tasks run").expect("a task panicked")
    }
}

async fn work(
    fleet: Arc<Fleet>,
    node: usize,
    pace: Pace,
    calls: &[Call],
    mut random: Rng,
) -> Report {
    let mut last_write = Instant::now();
    loop {
        let pace = pace.load(Ordering::Relaxed);
        let mut read = any_read(&mut random);
        if random.u32(..pace) == 0 || last_write.elapsed() > LONGEST_PAUSE {
            // Low ids are hot. The others stay unwritten long enough for a stale copy to show.
            let id = random.u8(..ROWS).min(random.u8(..ROWS));
            let edit = any_edit(&mut random);
            let call =
                if random.u8(..) == 0 { Call::Clear } else { calls[random.usize(..calls.len())] };
            fleet.write(node, id, edit, call).await;
            last_write = Instant::now();
            // The moment after a write is the likeliest to go wrong.
            let keys = fleet.database.lock().current(id).row.keys();
            read = Read::Get(keys[random.usize(..keys.len())]);
        } else if node >= FIRST_SYNCING_NODE && random.u32(..2 * pace) == 0 {
            fleet.sync(node).await;
        }
        if let Err(report) = fleet.read(node, &read).await {
            return report;
        }
        // Hits never wait, and would starve the other tasks.
        if random.u8(..16) == 0 {
            yield_now().await;
        }
    }
}

fn any_read(random: &mut Rng) -> Read {
    let few = |random: &mut Rng| (0..3).map(|_| random.u8(..=ROWS)).collect();
    match random.u8(..16) {
        0 => Read::ManyById(few(random)),
        1 => Read::ManyByEmail(few(random)),
        2 => Read::Peek(random.u8(..ROWS)),
        _ => Read::Get(Key::random(random)),
    }
}

fn any_edit(random: &mut Rng) -> Edit {
    match random.u8(..12) {
        0 => Edit::SoftDelete,
        1 => Edit::HardDelete,
        2 => Edit::Touch,
        _ => Edit::Toggle(Key::random(random)),
    }
}
