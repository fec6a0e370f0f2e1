//! `sync` and `drain`.

use crate::entity::Entity;
use crate::error::{Error, ErrorKind};
use crate::store::{Op, Reply, Request};
use crate::tiered::Tiers;
use crate::tiered::remote::{Lanes, Remote};

impl<E: Entity> Tiers<E> {
    pub(crate) async fn sync(&self) -> Result<(), Error> {
        self.sync_upstreams().await?;
        let Some(remote) = &self.remote else { return Ok(()) };
        if remote.lanes.lock().is_in_debt() {
            // The supervisor may be in a pause of up to half a second.
            let repaid = remote.wait_until(2 * remote.timeout, |lanes| !lanes.is_in_debt());
            if !remote.region.is_reachable() || !repaid.await {
                let message = "this node has writes that have not reached the store yet";
                return Err(Error::new(ErrorKind::Unfinished, message));
            }
        }
        self.catch_up(remote).await
    }

    pub(crate) async fn drain(&self) -> Result<(), Error> {
        self.tasks.orphans_finished().await;
        self.sync().await
    }

    async fn catch_up(&self, remote: &Remote<E>) -> Result<(), Error> {
        let (round, ticket) = {
            let lanes = remote.lanes.lock();
            (lanes.round(), lanes.write_ticket())
        };
        let request =
            |partition| Request { partition, ticket: ticket.at(partition), op: Op::Ledger };
        let requests: Vec<_> = remote.layout.partitions().map(request).collect();
        let ledgers: Vec<Reply> =
            self.call(remote, &requests).await.into_iter().collect::<Result<_, _>>()?;
        let caught_up = |lanes: &Lanes| {
            let mut targets = remote.layout.partitions().zip(&ledgers);
            targets.all(|(partition, ledger)| lanes.has_applied(partition, ledger.position, round))
        };
        if remote.listens && !remote.wait_until(remote.timeout, caught_up).await {
            // The messages are not coming. An empty L1 reflects them too.
            self.reset();
        }
        Ok(())
    }
}
