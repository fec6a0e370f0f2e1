//! One run: a workload on a deployment, under a seeded schedule of faults.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use cache_tests::eventually;
use cache_tests::proxy::Network;
use fastrand::Rng;
use multi_index_cache::RedisStore;

use crate::deployment::Deployment;
use crate::faults::Fault;
use crate::fleet::{Fleet, NODES, Node};
use crate::promises::MAX_STALENESS;
use crate::workload::{Pace, Workload};
use crate::write::Call;

/// Short, so that a silent link is given up within a fault. Missing it by accident is one more fault.
const STORE_TIMEOUT: Duration = Duration::from_millis(400);

pub struct Plan {
    pub seed: u64,
    /// Rounds of every fault follow each other until this many reads are checked.
    pub reads: u64,
    /// Each fault has one of these as its [`Pace`].
    pub paces: &'static [u32],
}

pub struct Run {
    pub fleet: Arc<Fleet>,
    /// By node.
    pub networks: Vec<Network>,
    pub deployment: Deployment,
}

impl Run {
    /// Panics at the first violation. Returns how many reads were checked.
    pub async fn check(deployment: Deployment, plan: &Plan) -> u64 {
        let networks: Vec<_> = (0..NODES).map(|_| Network::start(deployment.ports())).collect();
        let mut stores = Vec::new();
        for network in &networks {
            // Lazily, because a busy machine can miss the short time-out at the start too.
            let store = RedisStore::builder(network.url(&deployment.url())).lazy(true);
            stores.push(store.timeout(STORE_TIMEOUT).connect().await.expect("connect"));
        }
        let run = Self { fleet: Arc::new(Fleet::start(stores).await), networks, deployment };

        let (mut random, started) = (Rng::with_seed(plan.seed), Instant::now());
        let pace = Arc::new(plan.paces[0].into());
        let mut workload = Workload::start(&run.fleet, &pace, &Call::COMMON, &mut random);
        let faults = tokio::select! {
            biased;
            report = workload.first_violation() => panic!("with seed {}: {report:?}", plan.seed),
            faults = run.schedule(plan, &pace, &mut random) => faults,
        };
        run.summarize(faults, started.elapsed())
    }

    /// Returns the number of faults.
    async fn schedule(&self, plan: &Plan, pace: &Pace, random: &mut Rng) -> usize {
        let mut count = 0;
        self.recovery().await;
        while count == 0 || self.fleet.total(|node| node.reads.get()) < plan.reads {
            let mut faults = Fault::all_for(&self.deployment);
            random.shuffle(&mut faults);
            for fault in faults {
                count += 1;
                let (name, reads) =
                    (self.deployment.name(), self.fleet.total(|node| node.reads.get()));
                eprintln!("{name}, seed {}, after {reads} reads: {fault:?}", plan.seed);
                pace.store(plan.paces[random.usize(..plan.paces.len())], Ordering::Relaxed);
                self.inflict(fault, random).await;
                self.recovery().await;
            }
        }
        // What the last fault left behind is a violation only after this.
        self.outlast_staleness().await;
        count
    }

    /// Waits until every node has completed more reads and a write.
    pub async fn progress(&self) {
        tokio::join!(
            self.grows("reads keep completing", 20, |node| node.reads.get()),
            self.grows("writes keep returning", 1, |node| node.writes.get()),
        );
    }

    /// Keeps a fault up until the writes from its start bind every node.
    pub async fn outlast_staleness(&self) {
        self.progress().await;
        tokio::time::sleep(MAX_STALENESS).await;
        self.progress().await;
    }

    /// Waits until every node is in step again, and both tiers answer.
    pub async fn recovery(&self) {
        for (index, node) in self.fleet.nodes.iter().enumerate() {
            eventually("the node is ready again", async || {
                node.cache.health().is_ready()
                    && self.fleet.sync(index).await
                    && node.cache.health().is_ready()
            })
            .await;
        }
        tokio::join!(
            self.grows("L1 hits come back", 20, |node| node.cache.stats().l1_hits()),
            self.grows("L2 hits come back", 5, |node| node.cache.stats().l2_hits()),
        );
    }

    async fn grows(&self, description: &str, by: u64, figure: fn(&Node) -> u64) {
        let goals: Vec<_> = self.fleet.nodes.iter().map(|node| (node, figure(node) + by)).collect();
        eventually(description, async || goals.iter().all(|(node, goal)| figure(node) >= *goal))
            .await;
    }

    fn summarize(&self, faults: usize, elapsed: Duration) -> u64 {
        let total = |of: fn(&Node) -> u64| self.fleet.total(of);
        let (reads, past_l1) =
            (total(|node| node.reads.get()), total(|node| node.reads_past_l1.get()));
        let unfinished = total(|node| node.unfinished_writes.get());
        println!(
            "{}: {reads} reads checked, 0 violations, {past_l1} past L1 ({:.1}%), {} L2 hits, {} loads, \
             {} writes ({unfinished} unfinished), {} syncs, {faults} faults, {elapsed:.0?}",
            self.deployment.name(),
            100.0 * past_l1 as f64 / reads as f64,
            total(|node| node.cache.stats().l2_hits()),
            total(|node| node.cache.stats().loads()),
            total(|node| node.writes.get()),
            total(|node| node.syncs.get()),
        );
        assert!(past_l1 >= reads / 20, "too few reads went past L1 to test L2");
        assert!(unfinished > 0, "the faults never reached a write");
        reads
    }
}
