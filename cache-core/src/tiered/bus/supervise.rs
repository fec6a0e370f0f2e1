//! The one task that subscribes, adopts epochs, and replays unfinished writes.

use std::sync::Arc;

use tokio::time::{sleep, timeout};

use crate::backoff::Backoff;
use crate::clock::Tick;
use crate::error::Error;

use crate::tiered::remote::{Remote, ledger_requests};
use crate::tiered::{Change, Tiers, Writing};

/// Beats within one `max_staleness`: L1 stays trusted when one of them is late.
const BEATS: u32 = 3;
/// A round can be voided by a new epoch or a new master. The next one starts at once.
const ROUNDS: usize = 3;

impl Tiers {
    pub(in crate::tiered) async fn supervise(self: Arc<Self>) {
        let Some(remote) = &self.remote else { return };
        let mut backoff = Backoff::for_reconnects();
        let mut degraded = false;
        loop {
            let tuned = self.tune_in().await;
            let outcome = self.repay(remote).await.and(tuned);
            match (&outcome, std::mem::replace(&mut degraded, outcome.is_err())) {
                (Err(error), false) => {
                    tracing::warn!(cache = %self.name, %error, "out of step with the store")
                }
                (Ok(()), true) => {
                    tracing::info!(cache = %self.name, "in step with the store again")
                }
                _ => {}
            }
            if outcome.is_ok() {
                backoff = Backoff::for_reconnects();
                self.await_work(remote).await;
            } else {
                sleep(backoff.next()).await;
            }
        }
    }

    async fn await_work(&self, remote: &Remote) {
        if remote.listens {
            return remote.work.notified().await;
        }
        // No subscription tells a writer-only handle that the master it wrote to was deposed.
        while timeout(self.settings.max_staleness / BEATS, remote.work.notified()).await.is_err() {
            let (partitions, ticket) = {
                let lanes = remote.lanes.lock();
                (lanes.one_written_per_server(), lanes.write_ticket())
            };
            self.call(remote, &ledger_requests(partitions, &ticket)).await;
            let mut lanes = remote.lanes.lock();
            if !lanes.is_following() {
                remote.layout.partitions().for_each(|partition| lanes.lose(partition));
            }
        }
    }

    /// Follows every partition that is not followed.
    pub(in crate::tiered) async fn tune_in(self: &Arc<Self>) -> Result<(), Error> {
        let Some(remote) = &self.remote else { return Ok(()) };
        for _ in 0..ROUNDS {
            self.tune_once(remote).await?;
            if remote.lanes.lock().is_following() {
                return Ok(());
            }
        }
        Err(Error::unavailable("the store's ledger or master keeps changing"))
    }

    /// Subscribes first and reads the ledger second, so that no message falls between the two.
    async fn tune_once(self: &Arc<Self>, remote: &Remote) -> Result<(), Error> {
        let (partitions, ticket) = {
            let mut lanes = remote.lanes.lock();
            (lanes.start_tuning(), lanes.write_ticket())
        };
        if partitions.is_empty() {
            return Ok(());
        }
        let mut subscriptions = Vec::new();
        if remote.listens {
            let (listener, heartbeat) = (Arc::downgrade(self), self.settings.max_staleness / BEATS);
            subscriptions = remote.region.listen(&partitions, listener, heartbeat).await;
        }
        let asked = Tick::now();
        let ledgers = self.run(remote, &ledger_requests(partitions.iter().copied(), &ticket)).await;

        let mut lanes = remote.lanes.lock();
        let was_heard = lanes.oldest_proof().is_some() && ticket.0.iter().all(Option::is_some);
        let mut followed = false;
        for (position, (&partition, ledger)) in partitions.iter().zip(&ledgers).enumerate() {
            let ledger = ledger.as_ref().ok();
            let heard_from = match subscriptions.get(position) {
                Some(subscription) => subscription.as_ref().ok().copied(),
                None => ledger.map(|ledger| ledger.server),
            };
            followed |= lanes.finish_tuning(partition, ledger, heard_from, asked);
        }
        if followed && remote.listens {
            if was_heard {
                self.reset()
            } else {
                self.flush()
            }
            self.extend_trust(&lanes);
        }
        drop(lanes);
        remote.progress.notify_waiters();
        let errors = ledgers.into_iter().filter_map(Result::err);
        errors.chain(subscriptions.into_iter().filter_map(Result::err)).next().map_or(Ok(()), Err)
    }

    /// Replays what is owed, as invalidations.
    async fn repay(self: &Arc<Self>, remote: &Remote) -> Result<(), Error> {
        let debts = remote.lanes.lock().start_repayment();
        if debts.is_empty() {
            return Ok(());
        }
        let (cleared, keyed): (Vec<_>, Vec<_>) =
            debts.into_iter().partition(|(_, debt)| debt.clear);
        let cleared: Vec<_> = cleared.into_iter().map(|(partition, _)| partition).collect();
        let renewed = self.renew(remote, &cleared).await;
        let changes =
            keyed.into_iter().flat_map(|(_, debt)| debt.keys).map(Change::of_key).collect();
        let replayed =
            self.write(changes, self.write_ticket(), Writing::replay(&self.settings)).await;
        remote.lanes.lock().end_repayment();
        remote.progress.notify_waiters();
        renewed.and(replayed.outcome)
    }
}
