//! The generational policy beside the default: inserts of new entities with two indexes.

use multi_index_cache::Eviction;

use crate::entities::User;
use crate::heap::Probe;
use crate::report::{Line, Unit, grouped};
use crate::sampling::{background_runtime, medians, seconds_each};
use crate::subjects::ours;

const CAPACITY: u64 = 100_000;
const INSERTS: [u64; 2] = [100_000, 500_000];
const ROUNDS: usize = 3;

pub fn run() -> Vec<Line> {
    INSERTS.into_iter().flat_map(compare).collect()
}

fn compare(inserts: u64) -> [Line; 3] {
    let runtime = background_runtime();
    let time = |policy, kept: &mut f64| {
        let cache = runtime.block_on(ours::empty(CAPACITY, policy));
        let users: Vec<_> = (0..inserts).map(User::new).collect();
        let put = async |user| cache.put(user).await.unwrap();
        let each = runtime.block_on(seconds_each(users, put));
        let stats = cache.stats();
        assert!(stats.entries() <= CAPACITY && stats.entries() + stats.evictions() == inserts);
        *kept = stats.entries() as f64;
        each * inserts as f64
    };
    let (mut generational_kept, mut default_kept) = (0.0, 0.0);
    let mut time_generational = || time(ours::generational(CAPACITY), &mut generational_kept);
    let mut time_default = || time(Eviction::default(), &mut default_kept);
    let seconds = medians(ROUNDS, [&mut time_generational, &mut time_default]);
    let bytes = [true, false]
        .map(|generational| Probe::Policy { generational, capacity: CAPACITY, inserts }.run().held);

    let case = format!("generational, {} inserts into {}", grouped(inserts), grouped(CAPACITY));
    let line = |what, unit, [generational, default]: [f64; 2]| {
        Line::new(format!("{case}, {what}"), unit, generational).beside("default policy", default)
    };
    [
        line("time", Unit::Seconds, seconds),
        line("entries kept", Unit::Count, [generational_kept, default_kept]),
        line("bytes per key kept", Unit::Bytes, bytes),
    ]
}
