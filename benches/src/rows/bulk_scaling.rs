//! The cost per item in a batch or a list of ten times the size. The total of items stays the same.

use std::time::Instant;

use cache_tests::servers::Redis;
use multi_index_cache::{RedisStore, Stats};

use super::LEVEL;
use crate::entities::{MemberCache, Teams};
use crate::heap::Probe;
use crate::report::{Line, Unit, grouped};
use crate::sampling::{interleave, quantile, single_thread_runtime};
use crate::subjects::ours::{self, Bulk};

const SMALL: u64 = 500;
const LARGE: u64 = 10 * SMALL;
const MEMBERS: u64 = 2 * LARGE;
const ROUNDS: usize = 7;
const SOURCES: [&str; 3] = ["the loader", "L2", "L1"];

pub fn batches() -> Vec<Line> {
    run(Bulk::Batch)
}

pub fn lists() -> Vec<Line> {
    run(Bulk::List)
}

fn run(bulk: Bulk) -> Vec<Line> {
    let runtime = single_thread_runtime();
    let redis = runtime.block_on(Redis::start());
    let store = runtime.block_on(ours::store(&redis.url()));
    let sample = |size| runtime.block_on(read_from_each_source(bulk, &store, Teams { size }));
    let samples = interleave(ROUNDS, [&mut || sample(SMALL), &mut || sample(LARGE)]);
    let bytes = [SMALL, LARGE].map(|size| Probe::Teams { bulk, size, members: MEMBERS }.run());

    let line = |work: &str, unit, [small, large]: [f64; 2]| {
        Line::new(format!("`{}` of {}, {work}", bulk.method(), grouped(LARGE)), unit, large)
            .beside(format!("ours with {}", grouped(SMALL)), small)
            .target(LEVEL)
    };
    let mut lines = Vec::new();
    for (position, source) in SOURCES.into_iter().enumerate() {
        let seconds = samples.each_ref().map(|rounds| {
            quantile(&mut rounds.iter().map(|round| round[position]).collect::<Vec<_>>(), 0.5)
        });
        lines.push(line(&format!("per item from {source}"), Unit::Seconds, seconds));
    }
    lines.extend([
        line("bytes held per item", Unit::Bytes, bytes.each_ref().map(|bytes| bytes.held)),
        line("bytes allocated per item", Unit::Bytes, bytes.map(|bytes| bytes.allocated)),
    ]);
    lines
}

/// Seconds per member, in the order of [`SOURCES`].
async fn read_from_each_source(bulk: Bulk, store: &RedisStore, teams: Teams) -> [f64; 3] {
    let namespace = format!("round-{}", fastrand::u64(..));
    let node = async || {
        let builder = MemberCache::builder(teams).store(store).namespace(&namespace);
        builder.capacity(MEMBERS as usize).build().await.expect("build a cache")
    };
    let read = async |cache: &MemberCache| -> (f64, Stats) {
        let start = Instant::now();
        bulk.read(cache, teams, MEMBERS).await;
        (start.elapsed().as_secs_f64() / MEMBERS as f64, cache.stats())
    };
    let (first, second) = (node().await, node().await);

    let (from_loader, stats) = read(&first).await;
    assert!(stats.loads() > 0 && stats.errors() == 0, "not all loaded and stored:\n{stats}");
    let (from_l2, stats) = read(&second).await;
    assert!(stats.l2_hits() >= MEMBERS && stats.loads() == 0, "not all from L2:\n{stats}");
    let (from_l1, after) = read(&second).await;
    assert!(after.l2_hits() == stats.l2_hits() && after.loads() == 0, "not all from L1:\n{after}");
    [from_loader, from_l2, from_l1]
}
