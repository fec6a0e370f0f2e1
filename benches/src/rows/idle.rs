//! The commands that one idle application node sends to a cluster of three masters.

use std::time::{Duration, Instant};

use cache_tests::servers::Cluster;
use tokio::time::sleep;

use super::LEVEL;
use crate::entities::{Database, UserCache};
use crate::report::{Line, Unit};
use crate::sampling::background_runtime;
use crate::subjects::ours;

const MANY_TYPES: usize = 20;
const SETTLING: Duration = Duration::from_millis(1500);
const WINDOW: Duration = Duration::from_secs(5);

pub fn run() -> Vec<Line> {
    // Counts do not disturb each other as timings do, so each gets a cluster and both run at once.
    let both = futures_util::future::join(commands_per_second(1), commands_per_second(MANY_TYPES));
    let (one, many) = background_runtime().block_on(both);
    let work = format!("idle commands of a node on a cluster, {MANY_TYPES} entity types");
    vec![Line::new(work, Unit::PerSecond, many).beside("ours with 1 type", one).target(LEVEL)]
}

async fn commands_per_second(types: usize) -> f64 {
    let cluster = Cluster::start().await;
    let store = ours::store(&cluster.url()).await;
    let mut caches = Vec::new();
    // A namespace gets its own keys and channels just as a type does, and adds no code to compile.
    for number in 0..types {
        let builder = UserCache::builder(Database).store(&store).namespace(format!("type{number}"));
        let cache = builder.build().await.expect("build a cache");
        cache.get_by_id(&1).await.expect("load");
        caches.push(cache);
    }
    sleep(SETTLING).await;

    let (before, start) = (commands(&cluster).await, Instant::now());
    sleep(WINDOW).await;
    let rate = (commands(&cluster).await - before) as f64 / start.elapsed().as_secs_f64();
    // The window is longer than `max_staleness`, so too few heartbeats would show here.
    assert!(caches.iter().all(|cache| cache.peek_by_id(&1).is_some()), "L1 stopped answering");
    rate
}

async fn commands(cluster: &Cluster) -> u64 {
    let mut total = 0;
    for server in cluster.nodes() {
        total += server.commands_processed().await;
    }
    total
}
