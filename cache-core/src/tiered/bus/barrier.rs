//! `sync` and `drain`.

use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::error::{Error, ErrorKind};
use crate::store::Reply;
use crate::tiered::Tiers;
use crate::tiered::remote::{Lanes, Remote, ledger_requests};

impl Tiers {
    pub(crate) fn sync(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            self.sync_upstreams().await?;
            let Some(remote) = &self.remote else { return Ok(()) };
            // First, since it may show a new master, to which this node then owes a new epoch.
            let caught_up = self.catch_up(remote).await;
            // The supervisor may be in a pause of up to half a second.
            let patience = if caught_up.is_ok() { 2 * remote.timeout } else { Duration::ZERO };
            if remote.wait_until(patience, |lanes| !lanes.is_in_debt()).await {
                return caught_up;
            }
            let message = "this node has writes that have not reached the store yet";
            Err(Error::new(ErrorKind::Unfinished, message))
        })
    }

    pub(crate) async fn drain(&self) -> Result<(), Error> {
        self.tasks.orphans_finished().await;
        self.sync().await
    }

    async fn catch_up(&self, remote: &Remote) -> Result<(), Error> {
        let ticket = remote.lanes.lock().write_ticket();
        let requests = ledger_requests(remote.layout.partitions(), &ticket);
        let ledgers: Vec<Reply> =
            self.call(remote, &requests).await.into_iter().collect::<Result<_, _>>()?;
        let caught_up = |lanes: &Lanes| {
            let mut targets = remote.layout.partitions().zip(&ledgers);
            targets.all(|(partition, ledger)| lanes.has_applied(partition, ledger.position))
        };
        if !remote.listens {
            remote.wait_until(remote.timeout, Lanes::is_following).await;
        } else if !remote.wait_until(remote.timeout, caught_up).await {
            // The messages are not coming. An empty L1 reflects them too.
            self.reset();
        }
        Ok(())
    }
}
