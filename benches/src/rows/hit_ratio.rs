//! Hit ratios: get, and insert on a miss, on one thread, at 1% and 10% of the distinct keys.

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;

use super::Options;
use crate::entities::{Database, PageCache};
use crate::report::{Line, Target, Unit, grouped};
use crate::sampling::single_thread_runtime;
use crate::subjects::local::{Map, Moka, Quick};
use crate::traces::Trace;

type Replay = fn(&[u32], u64) -> f64;

/// Which of moka's policies is better depends on the trace.
const PEERS: [(&str, Replay); 3] = [
    ("quick_cache", |keys, capacity| replay_peer(keys, Quick::with_limit(capacity))),
    ("moka, TinyLFU", |keys, capacity| replay_peer(keys, Moka::with_limit(capacity))),
    ("moka, LRU", |keys, capacity| {
        let builder =
            moka::sync::CacheBuilder::new(capacity).eviction_policy(EvictionPolicy::lru());
        replay_peer(keys, builder.build_with_hasher(RandomState::default()))
    }),
];

pub fn run(options: &Options) -> Vec<Line> {
    let traces = options.traces.as_deref().map_or_else(|| vec![Trace::generated()], Trace::all_in);
    let (mut lines, mut our_ratios, mut best_ratios) = (Vec::new(), Vec::new(), Vec::new());
    for trace in &traces {
        let distinct = trace.distinct_keys() as u64;
        for capacity in [distinct / 100, distinct / 10].map(|capacity| capacity.max(1)) {
            let ours = single_thread_runtime().block_on(replay_ours(&trace.keys, capacity));
            let mut peers = PEERS.map(|(name, replay)| (name, replay(&trace.keys, capacity)));
            peers.sort_by(|a, b| b.1.total_cmp(&a.1));
            let [best, others @ ..] = peers;

            let work = format!("hit ratio, {}, capacity {}", trace.name, grouped(capacity));
            let line = |(name, ratio)| Line::new(&work, Unit::Percent, ours).beside(name, ratio);
            lines.push(line(best).target(Target::LeadOver(-0.5)));
            lines.extend(others.map(line));
            our_ratios.push(ours);
            best_ratios.push(best.1);
        }
    }
    let mean = |ratios: &[f64]| ratios.iter().sum::<f64>() / ratios.len() as f64;
    lines.push(
        Line::new("hit ratio, mean", Unit::Percent, mean(&our_ratios))
            .beside("the best peer of each case", mean(&best_ratios))
            .target(Target::LeadOver(0.0)),
    );
    lines
}

async fn replay_ours(keys: &[u32], capacity: u64) -> f64 {
    let cache = PageCache::builder(Database).capacity(capacity as usize).build().await.unwrap();
    for id in keys.iter().copied().map(u64::from) {
        assert!(cache.get_by_id(&id).await.unwrap().is_some_and(|page| page.id == id));
    }
    let stats = cache.stats();
    assert_eq!(stats.l1_hits() + stats.loads(), keys.len() as u64);
    assert!(stats.entries() <= capacity);
    percent(stats.l1_hits(), keys)
}

fn replay_peer(keys: &[u32], cache: impl Map<u64, ()>) -> f64 {
    let mut hits = 0;
    for id in keys.iter().copied().map(u64::from) {
        if cache.read(&id).is_some() {
            hits += 1;
        } else {
            cache.write(id, ());
            // moka evicts late, and until then would get hits from beyond its capacity.
            cache.settle();
        }
    }
    percent(hits, keys)
}

fn percent(hits: u64, keys: &[u32]) -> f64 {
    100.0 * hits as f64 / keys.len() as f64
}
