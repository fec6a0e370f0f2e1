//! The leader's work: wait until the changes are visible, invalidate their rows, then relay the tokens.
//!
//! It only ever invalidates, so a leader that has lost its slot and does not know can do no harm.

use std::convert::Infallible;
use std::mem;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::backlog::{Backlog, Batch, Changes};
use super::catalog::{BackendPid, Catalog, Fingerprint, FingerprintDigest};
use super::election::{OPEN_TRANSACTION_PATIENCE, held_up};
use super::pgoutput::TableOid;
use super::relay::{Offer, Signal};
use super::retries::{Next, Retries};
use super::running::Feed;
use super::snapshot::FullXid;
use super::tokens::Token;
use super::wire::Connection;
use super::{Follower, stream};
use crate::backoff::Backoff;
use crate::error::{Error, ErrorKind};
use crate::tiered::write::{self, followed};
use crate::tiered::{self, Tiers};

/// Batches begin this far apart for each thousand commits a second, up to the longest period. So the
/// busier the database is, the fewer queries it gets. A token ends the wait.
const BATCH_PERIOD_STEP: Duration = Duration::from_millis(4);
const LONGEST_BATCH_PERIOD: Duration = Duration::from_millis(32);
/// How many rows are loaded before their keys are written.
const ROWS_PER_WRITE: usize = 1000;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const OFFER_PERIOD: Duration = Duration::from_millis(100);
const OFFER_PATIENCE: Duration = Duration::from_secs(5);

/// What a node has when it has won the slot.
pub(super) struct Term<'a> {
    pub(super) catalog: Catalog<'a>,
    pub(super) stream: Connection,
    pub(super) pid: BackendPid,
    /// The table of each of [`Feed::mappings`].
    pub(super) tables: Vec<TableOid>,
    pub(super) fingerprint: Fingerprint,
    pub(super) start: Start,
}

#[derive(Clone, Copy)]
pub(super) enum Start {
    /// The slot goes on where the last leader stopped.
    Warm,
    /// The slot is new. It lacks the commits before it, and those up to this id may not be visible yet.
    Cold(FullXid),
}

/// What the handover needs to know of the work.
#[derive(Default)]
struct Standing {
    /// `None` until the caches have been cleared.
    fingerprint: Option<FingerprintDigest>,
    /// When another node's token last came.
    peer_seen: Option<Instant>,
}

/// Returns `Ok` when the node leaves. However it ends, the connection closes and the slot is gone.
pub(super) async fn lead(feed: &Feed, term: Term<'_>) -> Result<(), Error> {
    let Term { catalog, stream, pid, tables, fingerprint, start } = term;
    let (_leadership, backlog) = (feed.status.lead(), Backlog::default());
    tracing::info!(
        slot = feed.slot(),
        is_warm = matches!(start, Start::Warm),
        "this node leads the PostgreSQL feed"
    );
    let standing = Mutex::new(Standing::default());
    let leader = Leader {
        feed,
        catalog,
        pid,
        tables: &tables,
        fingerprint,
        backlog: &backlog,
        standing: &standing,
        checked: Instant::now(),
        retries: Retries::default(),
    };
    // An entity's key functions run in here.
    let work = AssertUnwindSafe(leader.run(start)).catch_unwind();
    tokio::select! {
        Err(error) = stream::read(feed, stream, &tables, &backlog) => Err(error),
        outcome = work => Err(outcome.map_or_else(|_| Error::unavailable("a key function panicked"), |Err(error)| error)),
        () = hand_over(feed, pid, &standing) => Ok(()),
    }
}

/// Returns when the node leaves, and a successor has copied the slot or none is to be had.
async fn hand_over(feed: &Feed, leader: BackendPid, standing: &Mutex<Standing>) {
    let mut taken = feed.taken.subscribe();
    feed.leaving.cancelled().await;
    let offer = async {
        let recent = 3 * feed.settings.period();
        while standing.lock().peer_seen.is_some_and(|seen| seen.elapsed() < recent) {
            let fingerprint = standing.lock().fingerprint;
            let _ = feed
                .relay
                .send(fingerprint.map(|fingerprint| Signal::Offer(Offer { leader, fingerprint })))
                .await;
            sleep(OFFER_PERIOD).await;
        }
    };
    tokio::select! {
        _ = timeout(OFFER_PATIENCE, offer) => {}
        _ = async { taken.wait_for(|taken| *taken == Some(leader)).await.map(drop) } => {}
    }
}

struct Leader<'a> {
    feed: &'a Feed,
    catalog: Catalog<'a>,
    pid: BackendPid,
    tables: &'a [TableOid],
    /// The caches have been cleared since the catalog came to be like this.
    fingerprint: Fingerprint,
    backlog: &'a Backlog,
    standing: &'a Mutex<Standing>,
    checked: Instant,
    retries: Retries,
}

impl Leader<'_> {
    async fn run(mut self, start: Start) -> Result<Infallible, Error> {
        let (feed, max_lag) = (self.feed, self.feed.settings.max_lag);
        let stuck = |_| {
            Error::unavailable(
                "the feed's leader was stuck for `max_lag`: on a commit that is not visible, on the loader or on the store",
            )
        };
        match start {
            Start::Cold(horizon) => {
                timeout(OPEN_TRANSACTION_PATIENCE, self.await_visible(horizon))
                    .await
                    .map_err(|_| held_up())??;
                feed.status.note_restart();
                for follower in &feed.followers {
                    timeout(max_lag, clear(feed, follower)).await.map_err(stuck)??;
                }
            }
            // It has not met the other nodes' tokens yet, and there may be some.
            Start::Warm => self.standing.lock().peer_seen = Some(Instant::now()),
        }
        self.standing.lock().fingerprint = Some(self.fingerprint.digest());

        // Between rounds the batch holds what the loader has failed on, and the tokens behind that.
        let (mut batch, mut began) = (Batch::default(), Instant::now());
        loop {
            let last_began = mem::replace(&mut began, Instant::now());
            batch.append(self.backlog.take(), feed)?;
            let period = batch_period(batch.xids.len(), began - last_began);
            timeout(max_lag, self.apply(&mut batch)).await.map_err(stuck)??;
            match self.retries.after_round(began, &mut batch, &feed.settings)? {
                Next::Proceed => {}
                Next::RetryAfter(pause) => {
                    sleep(pause).await;
                    continue;
                }
                // With no newer rows, which could hold the waiting tokens up again.
                Next::Clear => timeout(max_lag, self.apply(&mut batch)).await.map_err(stuck)??,
            }
            let _ = timeout_at(began + period, self.backlog.token_arrives()).await;
            let _ = timeout_at(self.check_due(), self.backlog.work_arrives()).await;
        }
    }

    async fn await_visible(&mut self, horizon: FullXid) -> Result<(), Error> {
        let (mut backoff, began) = (Backoff::for_contention(), Instant::now());
        while !self.catalog.snapshot().await?.shows_all_up_to(horizon) {
            if began.elapsed() > self.feed.settings.patience() {
                self.feed.status.note_error(&held_up());
            }
            sleep(backoff.next()).await;
        }
        Ok(())
    }

    /// It checks without tokens too. That is how it learns that the server is shutting down, which
    /// would wait for this node to confirm the last of the log.
    fn check_due(&self) -> Instant {
        self.checked + 2 * self.feed.settings.period()
    }

    async fn apply(&mut self, batch: &mut Batch) -> Result<(), Error> {
        let (feed, mut backoff) = (self.feed, Backoff::for_contention());
        while !batch.xids.is_empty() {
            let snapshot = self.catalog.snapshot().await?;
            batch.xids.retain(|&xid| !snapshot.shows(xid));
            if !batch.xids.is_empty() {
                sleep(backoff.next()).await;
            }
        }
        let mut patience = feed.settings.max_lag / 4;
        for (follower, changes) in feed.followers.iter().zip(&mut batch.changes) {
            self.invalidate(follower, changes, &mut patience).await?;
        }
        let may_relay = !batch.has_changes();
        if may_relay && !batch.tokens.is_empty() || Instant::now() >= self.check_due() {
            self.check().await?;
            if may_relay {
                self.relay(batch).await;
            }
        }
        Ok(())
    }

    /// Leaves in `changes` the rows that the loader has failed on.
    async fn invalidate(
        &mut self,
        follower: &Follower,
        changes: &mut Changes,
        patience: &mut Duration,
    ) -> Result<(), Error> {
        let Changes { rows, clears } = mem::take(changes);
        if clears {
            return clear(self.feed, follower).await;
        }
        let Some((cache, source)) = self.feed.cache_of(follower)? else { return Ok(()) };
        let rows = Vec::from_iter(rows);
        for rows in rows.chunks(ROWS_PER_WRITE) {
            let began = Instant::now();
            let reloaded = followed::reload(&cache, &*source, rows, *patience).await;
            if reloaded.failed.len() < rows.len() {
                self.retries.note_loaded();
            } else {
                // So that a pool that hangs or times out costs the patience once a round, and not for each write.
                *patience = patience.saturating_sub(began.elapsed()).max(*patience / 4);
            }
            finish(&cache, reloaded.written).await;
            changes.rows.extend(reloaded.failed);
            if let Some(error) = reloaded.load_error {
                // The loader's own error may quote a key.
                let (name, kind) = (follower.entity.name, error.kind());
                self.feed.status.note_error(&Error::unavailable(format!(
                    "the loader of `{name}` failed on changed rows ({kind:?})"
                )));
            }
        }
        Ok(())
    }

    /// Looks for the changes that the stream says nothing of.
    async fn check(&mut self) -> Result<(), Error> {
        let restart =
            |why: &str| Err(Error::unavailable(format!("{why}, so the feed starts over")));
        let check = self.catalog.check().await?;
        self.checked = Instant::now();
        if check.slot_owner != Some(self.pid) {
            return restart(
                "the leader's slot is gone, or its two connections lead to different servers",
            );
        } else if check.fingerprint.publication != self.fingerprint.publication {
            // What an open transaction wrote to a table before that was published is never streamed.
            return restart("the publication has changed");
        } else if check.fingerprint.tables == self.fingerprint.tables {
            return Ok(());
        } else if self.catalog.validate().await? != self.tables {
            return restart("a followed table has been replaced");
        }
        let tables =
            self.feed.mappings().zip(check.fingerprint.tables.iter().zip(&self.fingerprint.tables));
        let mut changed: Vec<_> = tables
            .filter(|(_, (now, before))| now != before)
            .map(|((place, ..), _)| place)
            .collect();
        changed.dedup();
        for place in changed {
            clear(self.feed, &self.feed.followers[place]).await?;
        }
        self.standing.lock().fingerprint = Some(check.fingerprint.digest());
        self.fingerprint = check.fingerprint;
        Ok(())
    }

    async fn relay(&self, batch: &mut Batch) {
        let Feed { relay, tokens, .. } = self.feed;
        if batch.tokens.keys().any(|node| *node != tokens.node) {
            self.standing.lock().peer_seen = Some(Instant::now());
        }
        let signals: Vec<_> = batch
            .tokens
            .drain()
            .map(|(node, serial)| Signal::Token(Token { node, serial }))
            .collect();
        finish(relay.handle(), relay.send(signals).await).await;
        self.backlog.note_done(batch.position);
    }
}

fn batch_period(commits: usize, span: Duration) -> Duration {
    let thousands_a_second = commits as f64 / (span.as_secs_f64() * 1000.0).max(1.0);
    BATCH_PERIOD_STEP.mul_f64(thousands_a_second.max(1.0)).min(LONGEST_BATCH_PERIOD)
}

async fn clear(feed: &Feed, follower: &Follower) -> Result<(), Error> {
    if let Some((cache, _)) = feed.cache_of(follower)? {
        finish(&cache, write::clear(&cache).await).await;
    }
    Ok(())
}

/// Waits until a write has reached the store. Its only other error is a key too long to be cached.
async fn finish(cache: &Tiers, written: Result<(), Error>) {
    if written.is_err_and(|error| error.kind() != ErrorKind::Key) {
        while tiered::sync(cache).await.is_err() {
            sleep(RETRY_PAUSE).await;
        }
    }
}
