//! Watching and stalling a replica.

use super::Redis;
use crate::eventually;

impl Redis {
    pub(in crate::servers) async fn is_master(&self) -> bool {
        self.info("replication").await["role"] == "master"
    }

    pub(in crate::servers) async fn is_linked_replica(&self) -> bool {
        let info = self.info("replication").await;
        info.get("master_link_status").is_some_and(|status| status == "up")
    }

    /// Waits until this replica has all that `master` has been sent so far.
    pub(in crate::servers) async fn catch_up_with(&self, master: &Redis) {
        let goal = master.offset().await;
        eventually("the replica catches up", async || {
            self.is_linked_replica().await && self.offset().await >= goal
        })
        .await;
    }

    async fn offset(&self) -> u64 {
        self.info("replication").await["master_repl_offset"].parse().expect("a replication offset")
    }

    /// Drops the link to the master and fails every later login. Pausing the replica would not do:
    /// the writes would wait in its socket and still be applied.
    pub(in crate::servers) async fn stall_replication(&self) {
        self.run(&["CONFIG", "SET", "masteruser", "stalled", "masterauth", "stalled"]).await;
        self.run(&["CLIENT", "KILL", "TYPE", "master"]).await;
    }

    pub(in crate::servers) async fn resume_replication(&self) {
        let password = self.admin_password().unwrap_or_default();
        self.idempotent_command(&["CONFIG", "SET", "masteruser", "", "masterauth", password]).await
    }
}
