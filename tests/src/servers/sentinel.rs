//! A master and a replica, watched by sentinels.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::{Redis, RedisBuilder};
use crate::eventually;

const SENTINELS: usize = 3;
const QUORUM: usize = 2;

/// What a sentinel knows about one server.
type Fields = HashMap<String, String>;

/// Settings for a [`Sentinel`].
#[derive(Default)]
#[must_use]
pub struct SentinelBuilder {
    node: RedisBuilder,
    sentinel: RedisBuilder,
    password: Option<String>,
}

impl SentinelBuilder {
    /// Gives the master and the replica a password, which the URL carries.
    pub fn password(mut self, password: &str) -> Self {
        self.node = self.node.password(password);
        self.password = Some(password.to_owned());
        self
    }

    /// Gives the master and the replica an ACL user, whom the URL names.
    pub fn user(mut self, name: &str, password: &str, rules: &str) -> Self {
        self = self.password("admin");
        self.node = self.node.user(name, password, rules);
        self
    }

    /// Gives the sentinels an ACL user, whom the URL does not name.
    pub fn sentinel_user(mut self, name: &str, password: &str, rules: &str) -> Self {
        self.sentinel = self.sentinel.user(name, password, rules);
        self
    }

    /// Gives the sentinels themselves a password, which the URL does not carry.
    pub fn sentinel_password(mut self, password: &str) -> Self {
        self.sentinel = self.sentinel.password(password);
        self
    }

    /// Starts the servers and waits until they could fail over.
    pub async fn start(self) -> Sentinel {
        let (master, replica) = tokio::join!(self.node.clone().start(), self.node.start());
        let port = master.port().to_string();
        replica.run(&["REPLICAOF", "127.0.0.1", &port]).await;
        // So that it is still a replica after a restart.
        replica.run(&["CONFIG", "REWRITE"]).await;

        let name = Sentinel::MASTER_NAME;
        let mut settings = self
            .sentinel
            .args(["--sentinel"])
            .config(format!("sentinel monitor {name} 127.0.0.1 {port} {QUORUM}"))
            .config(format!("sentinel down-after-milliseconds {name} 1000"))
            .config(format!("sentinel failover-timeout {name} 2000"));
        if let Some(password) = &self.password {
            settings = settings.config(format!("sentinel auth-pass {name} {password:?}"));
        }
        let mut sentinels = Vec::new();
        for _ in 0..SENTINELS {
            let sentinel = settings.clone().start().await;
            // By default these take 1 to 30 seconds each, and no setting covers them.
            for (period, milliseconds) in [
                ("info-period", "300"),
                ("publish-period", "200"),
                ("ping-period", "250"),
                ("ask-period", "250"),
                ("tilt-period", "1000"),
            ] {
                sentinel.run(&["SENTINEL", "DEBUG", period, milliseconds]).await;
            }
            sentinels.push(sentinel);
        }

        let group = Sentinel { sentinels, nodes: [master, replica], master: AtomicUsize::new(0) };
        group.wait_until_healthy().await;
        group
    }
}

/// A master, its replica and three sentinels that give up on a server after one second.
pub struct Sentinel {
    sentinels: Vec<Redis>,
    nodes: [Redis; 2],
    master: AtomicUsize,
}

impl Sentinel {
    /// The name that the sentinels know the master by.
    pub const MASTER_NAME: &str = "cache";

    /// Starts a group without passwords.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// Settings to start a group with.
    pub fn builder() -> SentinelBuilder {
        SentinelBuilder::default()
    }

    /// `redis+sentinel://[:password@]host:port,host:port,host:port/cache`.
    pub fn url(&self) -> String {
        let authority = self.master().authority(self.sentinels.iter().map(Redis::port));
        format!("redis+sentinel://{authority}/{}", Self::MASTER_NAME)
    }

    /// The master, as of the last call that waited for the group.
    pub fn master(&self) -> &Redis {
        &self.nodes[self.master.load(Ordering::SeqCst)]
    }

    /// The other server: the replica, or the old master after it was killed.
    pub fn replica(&self) -> &Redis {
        &self.nodes[1 - self.master.load(Ordering::SeqCst)]
    }

    /// The sentinels themselves.
    pub fn sentinels(&self) -> &[Redis] {
        &self.sentinels
    }

    /// The ports of the sentinels, the master and the replica.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.sentinels.iter().chain(&self.nodes).map(Redis::port)
    }

    /// Kills the master, and waits until every sentinel names the replica in its place.
    pub async fn kill_master(&self) {
        self.master().kill();
        self.wait_for_promotion().await;
    }

    /// Forces a failover, and waits until every sentinel names the new master.
    ///
    /// The old one may take writes for a moment more, until the sentinels demote it.
    pub async fn failover(&self) {
        let command = ["SENTINEL", "FAILOVER", Self::MASTER_NAME];
        // On a stalled machine a failover can time out or be undone, so it is asked for until it holds.
        eventually("the failover holds", async || {
            let sentinel = self.running_sentinels().next().expect("a running sentinel");
            if Self::names(sentinel, self.master()).await {
                let _ = sentinel.try_command::<()>(&command).await;
            }
            self.replica().is_master().await && self.all_name(self.replica()).await
        })
        .await;
        self.wait_for_promotion().await;
    }

    /// Restarts the killed master, and waits until the sentinels have made it the replica.
    pub async fn restart_old_master(&self) {
        self.replica().restart().await;
        self.replica().resume_replication().await;
        self.wait_until_healthy().await;
    }

    /// Waits until the replica has every write so far, so that a failover keeps them.
    pub async fn wait_for_replication(&self) {
        self.replica().catch_up_with(self.master()).await;
    }

    /// Lets the replica have every write so far and no later one, so that the next failover loses
    /// acknowledged writes. That failover ends the stall.
    pub async fn stall_replication(&self) {
        self.wait_for_replication().await;
        self.replica().stall_replication().await;
        // Sentinels pass over a replica that lost its link long ago, but not one that never had it.
        let mut admin = self.replica().admin().await.expect("connect to the replica");
        redis::pipe()
            .atomic()
            .cmd("REPLICAOF")
            .arg(&["NO", "ONE"])
            .cmd("REPLICAOF")
            .arg(("127.0.0.1", self.master().port()))
            .exec_async(&mut admin)
            .await
            .expect("reset the replica's link");
    }

    /// Ends a stall without a failover.
    pub async fn resume_replication(&self) {
        self.replica().resume_replication().await;
        self.wait_for_replication().await;
    }

    /// Waits until the replica follows the master and the sentinels are ready for a failover.
    pub async fn wait_until_healthy(&self) {
        eventually("the sentinels, the master and the replica agree", || self.is_healthy()).await;
    }

    async fn is_healthy(&self) -> bool {
        // A stall of the machine can cause a failover that nobody asked for.
        if self.all_name(self.replica()).await {
            self.master.fetch_xor(1, Ordering::SeqCst);
        }
        for sentinel in self.running_sentinels() {
            let master: Fields = sentinel.command(&["SENTINEL", "MASTER", Self::MASTER_NAME]).await;
            let replicas: Vec<Fields> =
                sentinel.command(&["SENTINEL", "REPLICAS", Self::MASTER_NAME]).await;
            let ready = master["flags"] == "master"
                && master["num-other-sentinels"] == (SENTINELS - 1).to_string()
                && replicas.iter().any(|replica| {
                    replica["flags"] == "slave" && replica["master-link-status"] == "ok"
                });
            if !ready {
                return false;
            }
        }
        self.all_name(self.master()).await
            && self.master().is_master().await
            && self.replica().is_linked_replica().await
    }

    async fn wait_for_promotion(&self) {
        let replica = self.replica();
        eventually("the sentinels promote the replica", async || {
            replica.is_master().await && self.all_name(replica).await
        })
        .await;
        replica.resume_replication().await;
        // The promotion wrote a stall into the file, from where a restart would bring it back.
        eventually("the new master saves its settings", async || {
            replica.try_command::<()>(&["CONFIG", "REWRITE"]).await.is_ok()
        })
        .await;
        self.master.fetch_xor(1, Ordering::SeqCst);
    }

    async fn names(sentinel: &Redis, master: &Redis) -> bool {
        let command = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::MASTER_NAME];
        let (_, port): (String, u16) = sentinel.command(&command).await;
        port == master.port()
    }

    async fn all_name(&self, master: &Redis) -> bool {
        for sentinel in self.running_sentinels() {
            if !Self::names(sentinel, master).await {
                return false;
            }
        }
        true
    }

    fn running_sentinels(&self) -> impl Iterator<Item = &Redis> {
        self.sentinels.iter().filter(|sentinel| sentinel.is_running())
    }
}
