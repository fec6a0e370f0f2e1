//! The history checker: four nodes read and write a few hot rows through every kind of index while
//! faults strike, and every read is checked against the writes that it must reflect. Rows that
//! nobody writes, and the ledgers, show what the faults cost.
//!
//! A seed fixes a run's mix of features, its faults and each task's choices, though not how the
//! tasks interleave. `HISTORY_SEED` is the seed that each test starts with, and `HISTORY_MIX`
//! replaces the mixes. The long runs:
//!
//! ```text
//! cargo test --release -p cache-tests --test history -- --ignored --nocapture --test-threads 1
//! ```

mod ageing;
mod can_fail;
mod check;
mod clock;
mod cold;
mod cost;
mod database;
mod dependent;
mod deployment;
mod epochs;
mod events;
mod expiry;
mod faults;
mod fleet;
mod followed;
mod loader;
mod lull;
mod mix;
mod node;
mod own_load;
mod postgres;
mod promises;
mod read;
mod row;
mod run;
mod runtime;
mod sets;
mod totals;
mod violations;
mod waits;
mod watchdog;
mod workload;
mod write;

use std::env;
use std::ops::Range;
use std::time::{Duration, Instant};

use cache_tests::proxy::service::RunId;
use deployment::Deployment;
use faults::SEEDS_PER_ROUND;
use mix::{Feature, Mix};
use run::{Plan, Run};
use totals::Totals;

// Chosen so that each pair of features meets in one of them.
const SINGLE_SEEDS: Range<u64> = 469..472;
const SENTINEL_SEEDS: Range<u64> = 1362..1365;
const CLUSTER_SEEDS: Range<u64> = 1095..1098;
// Each has both faults of a service, and a share of the others.
const SERVICE_SEEDS: [(RunId, Range<u64>); 2] = [(RunId::Constant, 3..4), (RunId::OfShard, 64..65)];

// It has a loader that reads its own cache, dependent values and loads of callers, and a long TTL.
const FEED_SEED: u64 = 1364;

fn first_seed(default: u64) -> u64 {
    env::var("HISTORY_SEED").map_or(default, |seed| seed.parse().expect("HISTORY_SEED is a number"))
}

fn plan(seed: u64, paces: &'static [u32]) -> Plan {
    let mix = env::var("HISTORY_MIX").map_or(Mix::draw(seed), |names| Mix::parse(&names));
    Plan { seed, mix, paces }
}

fn judge(totals: Totals) {
    assert_eq!(totals.violations, 0, "each is printed above, with its seed and mix");
    assert!(totals.reads_past_l1 >= totals.reads / 20, "too few reads went past L1 to test L2");
    assert!(totals.transactions > 0, "every read of L2 went by script");
    assert!(totals.unfinished_writes > 0, "the faults never reached a write");
}

async fn run_seeds(deployment: Deployment, seeds: Range<u64>) -> Totals {
    let mut totals = Totals::default();
    for seed in (first_seed(seeds.start)..).take(seeds.count()) {
        totals += Run::check(&deployment, &plan(seed, &[20, 60])).await;
    }
    println!("{}: {totals}", deployment.name());
    totals
}

#[tokio::test]
async fn every_fault_on_a_single_server() {
    judge(run_seeds(Deployment::single().await, SINGLE_SEEDS).await);
}

#[tokio::test]
async fn every_fault_on_sentinel() {
    judge(run_seeds(Deployment::sentinel().await, SENTINEL_SEEDS).await);
}

#[tokio::test]
async fn every_fault_on_cluster() {
    judge(run_seeds(Deployment::cluster().await, CLUSTER_SEEDS).await);
}

#[tokio::test]
async fn hidden_failovers_and_dropped_messages_on_a_service() {
    let mut totals = Totals::default();
    for (run_id, seeds) in SERVICE_SEEDS {
        totals += run_seeds(Deployment::service(run_id).await, seeds).await;
    }
    judge(totals);
}

/// The clock is not paused, since Redis keeps its own time.
#[cfg(feature = "test-clock")]
#[tokio::test]
async fn the_features_that_go_by_time_on_the_test_clock() {
    use Feature::*;
    let mix = Mix::of([
        SourceLag,
        RefreshAhead,
        FailSafe,
        PerCallExpiry,
        EntityExpiry,
        Leases,
        GatherLoads,
    ]);
    let plan = Plan { seed: first_seed(SINGLE_SEEDS.start), mix, paces: &[20, 60] };
    judge(Run::check(&Deployment::single().await, &plan).await);
}

/// A followed cache refuses `source_lag`.
fn followed_plan(seed: u64) -> Plan {
    let plan = plan(seed, &[200]);
    Plan {
        mix: Mix::of(
            Feature::ALL
                .into_iter()
                .filter(|&feature| plan.mix.has(feature) && feature != Feature::SourceLag),
        ),
        ..plan
    }
}

#[tokio::test]
async fn every_fault_of_a_feed() {
    let totals =
        followed::check(&Deployment::single().await, &followed_plan(first_seed(FEED_SEED))).await;
    println!("PostgreSQL: {totals}");
    assert_eq!(totals.violations, 0, "each is printed above, with its seed and mix");
    assert!(
        totals.reads_past_l1 < totals.reads && totals.syncs > 0,
        "the feed never let the cache answer"
    );
}

#[tokio::test]
#[ignore = "takes minutes; run it in release mode"]
async fn a_million_reads_that_follow_postgres() {
    let (mut seeds, mut all, start) = (first_seed(1).., Totals::default(), Instant::now());
    for deployment in [Deployment::cluster().await, Deployment::single().await] {
        let goal = (all.mixes + 3, all.reads + 500_000);
        while all.mixes < goal.0 || all.reads < goal.1 {
            all += followed::check(&deployment, &followed_plan(seeds.next().unwrap())).await;
        }
    }
    println!("in all, in {:.0?}: {all}", start.elapsed());
    assert_eq!(all.violations, 0, "each is printed above, with its seed and mix");
}

#[test]
fn the_quick_tests_have_every_fault_and_every_pair_of_features() {
    let seeds = [SINGLE_SEEDS, SENTINEL_SEEDS, CLUSTER_SEEDS];
    assert!(seeds.iter().all(|seeds| seeds.end - seeds.start >= SEEDS_PER_ROUND));
    let mixes: Vec<_> = seeds.into_iter().flatten().map(Mix::draw).collect();
    for one in Feature::ALL {
        assert!(mixes.iter().any(|mix| !mix.has(one)), "no mix is without {one:?}");
        for other in Feature::ALL {
            let has_both = |mix: &Mix| mix.has(one) && mix.has(other);
            assert!(mixes.iter().any(has_both), "no mix has {one:?} and {other:?}");
        }
    }
}

#[tokio::test]
#[ignore = "takes minutes; run it in release mode"]
async fn ten_million_reads() {
    let (mut seeds, mut all, start) = (first_seed(1).., Totals::default(), Instant::now());
    // Runs one seed after another for this long, and until there are this many reads in all.
    let mut runs = async |deployment: Deployment, seconds, reads| {
        let (mut totals, end) = (Totals::default(), Instant::now() + Duration::from_secs(seconds));
        while Instant::now() < end || all.reads + totals.reads < reads {
            totals +=
                Run::check(&deployment, &plan(seeds.next().unwrap(), &[25, 150, 600, 1500])).await;
        }
        println!("{}: {totals}", deployment.name());
        all += totals;
    };
    runs(Deployment::cluster().await, 100, 0).await;
    runs(Deployment::sentinel().await, 80, 0).await;
    runs(Deployment::service(RunId::Constant).await, 40, 0).await;
    runs(Deployment::service(RunId::OfShard).await, 20, 0).await;
    runs(Deployment::single().await, 150, 10_000_000).await;
    println!("in all, in {:.0?}: {all}", start.elapsed());
    judge(all);
}
