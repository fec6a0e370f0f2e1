//! The faults, each from its start to its end.

use std::time::Duration;

use cache_tests::eventually;
use cache_tests::proxy::Proxy;
use cache_tests::servers::{Cluster, Redis, Sentinel};
use fastrand::Rng;

use crate::deployment::Deployment;
use crate::fleet::NODES;
use crate::run::Run;
use crate::workload::FIRST_SYNCING_NODE;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Delay,
    Cut,
    Silence,
    SilentSubscribers,
    KilledSubscribers,
    FlushAll,
    ScriptFlush,
    Eviction,
    FullServer,
    OldSnapshot,
    KilledMaster,
    ForcedFailover,
    SlotMigration,
}

impl Fault {
    pub fn all_for(deployment: &Deployment) -> Vec<Self> {
        use Fault::*;
        let mut faults = vec![Delay, Cut, Silence, SilentSubscribers, KilledSubscribers];
        faults.extend([FlushAll, ScriptFlush, Eviction, FullServer, OldSnapshot]);
        match deployment {
            Deployment::Single(_) => {}
            Deployment::Sentinel(_) => faults.extend([KilledMaster, ForcedFailover]),
            Deployment::Cluster(_) => faults.extend([KilledMaster, ForcedFailover, SlotMigration]),
        }
        faults
    }
}

impl Run {
    pub async fn inflict(&self, fault: Fault, random: &mut Rng) {
        let masters = self.deployment.masters().await;
        let master = masters[random.usize(..masters.len())];
        match (fault, &self.deployment) {
            (Fault::Delay, _) => {
                let delay = Duration::from_millis(random.u64(5..120));
                self.on_links(random, |proxy| proxy.delay(delay)).await
            }
            (Fault::Cut, _) => self.on_links(random, Proxy::cut).await,
            (Fault::Silence, _) => self.on_links(random, Proxy::silence).await,
            (Fault::SilentSubscribers, _) => {
                self.on_links(random, Proxy::silence_subscribers).await
            }
            (Fault::KilledSubscribers, _) => {
                self.repeat(master, &["CLIENT", "KILL", "TYPE", "pubsub"]).await
            }
            (Fault::FlushAll, _) => self.repeat(master, &["FLUSHALL"]).await,
            (Fault::ScriptFlush, _) => self.repeat(master, &["SCRIPT", "FLUSH"]).await,
            (Fault::Eviction, _) => self.evict(master).await,
            (Fault::FullServer, _) => {
                limit_memory(master, "noeviction", 1).await;
                self.outlast_staleness().await;
                limit_memory(master, "noeviction", 0).await;
            }
            (Fault::OldSnapshot, _) => {
                master.run(&["SAVE"]).await;
                self.progress().await;
                master.restart().await;
            }
            (Fault::KilledMaster, Deployment::Sentinel(group)) => {
                group.stall_replication().await;
                self.progress().await;
                group.kill_master().await;
                self.recovery().await;
                group.restart_old_master().await;
            }
            (Fault::ForcedFailover, Deployment::Sentinel(group)) => self.depose(group).await,
            (Fault::KilledMaster, Deployment::Cluster(cluster)) => {
                let victim = any_master(cluster, random).await;
                cluster.stall_replication(victim).await;
                self.progress().await;
                cluster.kill_master(victim).await;
                self.recovery().await;
                cluster.restart(victim).await;
            }
            (Fault::ForcedFailover, Deployment::Cluster(cluster)) => {
                cluster.failover(any_master(cluster, random).await).await;
            }
            (Fault::SlotMigration, Deployment::Cluster(cluster)) => {
                self.migrate(cluster, random).await
            }
            _ => unreachable!("{fault:?} is not scheduled on {}", self.deployment.name()),
        }
        self.deployment.wait_until_healthy().await;
    }

    /// Hits one node that syncs and one that does not, while the others go on writing.
    async fn on_links(&self, random: &mut Rng, fault: impl Fn(&Proxy)) {
        let victims = [random.usize(..FIRST_SYNCING_NODE), random.usize(FIRST_SYNCING_NODE..NODES)];
        let proxies = || victims.iter().flat_map(|&node| self.networks[node].proxies());
        proxies().for_each(fault);
        self.outlast_staleness().await;
        proxies().for_each(Proxy::restore);
    }

    async fn repeat(&self, server: &Redis, command: &[&str]) {
        for _ in 0..3 {
            server.run(command).await;
            self.progress().await;
        }
    }

    /// Lowers the limit step by step, so that some keys go and others stay.
    async fn evict(&self, server: &Redis) {
        let evicted = async || figure(server, "stats", "evicted_keys").await;
        for _ in 0..3 {
            let before = evicted().await;
            let mut limit = figure(server, "memory", "used_memory").await;
            let mut step = 512;
            while evicted().await == before {
                (limit, step) = (limit.saturating_sub(step).max(1), step + step / 4);
                limit_memory(server, "allkeys-lru", limit).await;
            }
            self.progress().await;
            limit_memory(server, "noeviction", 0).await;
            self.recovery().await;
        }
    }

    /// The old master takes writes until a sentinel demotes it. Its writers make up for them when
    /// they move over.
    async fn depose(&self, group: &Sentinel) {
        self.fleet.promises().two_masters_begin();
        group.failover().await;
        group.wait_until_healthy().await;
        self.recovery().await;
        self.fleet.promises().two_masters_end();
    }

    async fn migrate(&self, cluster: &Cluster, random: &mut Rng) {
        for _ in 0..2 {
            let key = format!("*:id:{}", random.u8(..2));
            let holder = async || {
                for index in cluster.masters().await {
                    let keys: Vec<String> = cluster.node(index).command(&["KEYS", &key]).await;
                    if let Some(key) = keys.first() {
                        return Some(
                            cluster.node(index).command(&["CLUSTER", "KEYSLOT", key]).await,
                        );
                    }
                }
                None
            };
            let found = std::sync::OnceLock::<u16>::new();
            eventually("a hot row is in L2", async || {
                holder().await.is_some_and(|slot| found.set(slot).is_ok())
            })
            .await;
            let slot = *found.wait();
            let (mut others, owner) = (cluster.masters().await, cluster.owner(slot).await);
            others.retain(|&master| master != owner);
            let migration =
                cluster.begin_migration(slot, others[random.usize(..others.len())]).await;
            self.progress().await;
            migration.move_keys(1).await;
            self.progress().await;
            migration.finish().await;
        }
    }
}

async fn any_master(cluster: &Cluster, random: &mut Rng) -> usize {
    random.choice(cluster.masters().await).expect("a master")
}

async fn limit_memory(server: &Redis, policy: &str, bytes: u64) {
    server
        .run(&["CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", &bytes.to_string()])
        .await;
}

async fn figure(server: &Redis, section: &str, name: &str) -> u64 {
    server.info(section).await[name].parse().expect("a number")
}
