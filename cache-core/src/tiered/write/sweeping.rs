//! Writes that cannot name their keys: `clear`, and removal by prefix.

use std::sync::Arc;

use crate::entity::PRIMARY;
use crate::error::Error;
use crate::store::{Fencing, Op, Partition, Request};
use crate::task::RunToEnd;
use crate::tiered::Tiers;
use crate::tiered::bus::message;
use crate::tiered::remote::{Lanes, Remote};

impl Tiers {
    pub(crate) fn clear(self: &Arc<Self>) -> RunToEnd<'_, Result<(), Error>> {
        let tiers = self.clone();
        self.tasks.run_to_end(async move { tiers.clear_now().await })
    }

    async fn clear_now(&self) -> Result<(), Error> {
        let Some(remote) = &self.remote else {
            self.reset();
            return Ok(());
        };
        let outcome = self.renew(remote, &remote.layout.partitions().collect::<Vec<_>>()).await;
        match outcome {
            // Reading the new ledgers flushes L1 again. Better now than after the caller's next load.
            Ok(()) => drop(remote.wait_until(remote.timeout, Lanes::is_following).await),
            Err(_) => self.reset(),
        }
        outcome
    }

    /// Starts a new epoch in these partitions, or owes it.
    pub(in crate::tiered) async fn renew(
        &self,
        remote: &Remote,
        partitions: &[Partition],
    ) -> Result<(), Error> {
        if partitions.is_empty() {
            return Ok(());
        }
        let _under_way = remote.write_guard();
        let request = |&partition| Request { partition, ticket: None, op: Op::Renew };
        let replies = self.call(remote, &partitions.iter().map(request).collect::<Vec<_>>()).await;
        let mut outcome = Ok(());
        for (&partition, reply) in partitions.iter().zip(replies) {
            if let Err(error) = reply {
                remote.lanes.lock().owe_clear(partition);
                remote.work.notify_one();
                outcome = Err(Error::unfinished(&error));
            }
        }
        self.flush();
        outcome
    }

    /// Removes the entries whose primary key, a string, starts with `prefix`.
    pub(crate) fn remove_by_prefix(
        self: &Arc<Self>,
        prefix: String,
    ) -> RunToEnd<'_, Result<(), Error>> {
        let tiers = self.clone();
        self.tasks.run_to_end(async move { tiers.remove_by_prefix_now(&prefix).await })
    }

    async fn remove_by_prefix_now(&self, prefix: &str) -> Result<(), Error> {
        let mut outcome = Ok(());
        if let Some(remote) = &self.remote
            && let Err(error) = self.purge(remote, prefix).await
        {
            // The queue holds keys, and these are not known.
            let mut lanes = remote.lanes.lock();
            remote.layout.partitions().for_each(|partition| lanes.owe_clear(partition));
            remote.work.notify_one();
            outcome = Err(Error::unfinished(&error));
        }
        self.invalidate_prefix(prefix);
        outcome
    }

    /// Refuses the loads under way, then deletes, then tells the other nodes: told earlier,
    /// they could copy into L1 what is not deleted yet.
    async fn purge(&self, remote: &Remote, prefix: &str) -> Result<(), Error> {
        self.raise_floors(remote, remote.layout.partitions(), "").await?;
        let json = serde_json::Value::from(prefix).to_string();
        let unclosed = &json[..json.len() - 1];
        remote.region.purge(&format!("{}:{unclosed}", self.space.indexes[PRIMARY].name)).await?;
        self.raise_floors(remote, remote.layout.partitions().take(1), &message::prefix(prefix))
            .await
    }

    async fn raise_floors(
        &self,
        remote: &Remote,
        partitions: impl Iterator<Item = Partition>,
        lines: &str,
    ) -> Result<(), Error> {
        let write = || Op::Write {
            entries: Vec::new(),
            fencing: Fencing::RaiseFloor,
            message: message::body(remote.origin(), [lines]),
        };
        let requests: Vec<_> =
            partitions.map(|partition| Request { partition, ticket: None, op: write() }).collect();
        self.call(remote, &requests).await.into_iter().try_for_each(|reply| reply.map(drop))
    }
}
