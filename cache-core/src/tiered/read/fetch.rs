//! One flight's work: look in L2, load what is missing, and fill both tiers through the fence.

use std::mem;
use std::sync::Arc;

use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::copy::Found;
use super::flights::{Departure, Flight, LOADING, Landing};
use super::load::Loaded;
use super::{Answer, Reading, Source};
use crate::backoff::Backoff;
use crate::clock::Tick;
use crate::entity::IndexKind;
use crate::key::Key;
use crate::local::Hit;
use crate::row::Row;
use crate::store::{Action, Entry, Lease, LeaseToken, Recall, unique_id};
use crate::tiered::plan::{Content, Plan};
use crate::tiered::{Ticket, Tiers};

pub(super) struct Fetch<'a> {
    pub(super) tiers: &'a Arc<Tiers>,
    pub(super) flight: &'a Flight,
    pub(super) reading: &'a Reading,
    /// It is ahead of an expiry, so an entry that ends soon does not count.
    pub(super) is_refresh: bool,
    pub(super) ticket: Ticket,
    token: LeaseToken,
    /// The keys whose lease this fetch may hold.
    pub(super) leases: Vec<Key>,
}

impl Tiers {
    pub(super) fn fly(
        self: Arc<Self>,
        departure: Departure,
        reading: Reading,
        is_refresh: bool,
    ) -> impl Future<Output = ()> {
        let work = async move {
            let flight = departure.flight.clone();
            let mut fetch = Fetch {
                tiers: &self,
                flight: &flight,
                reading: &reading,
                is_refresh,
                ticket: Ticket { local: flight.ticket, shared: Default::default(), shape: None },
                token: LeaseToken(unique_id()),
                leases: Vec::new(),
            };
            let landings = tokio::select! {
                biased;
                landings = fetch.run(&departure.keys) => landings,
                () = flight.abandoned() => return,
                () = self.closed.cancelled(), if self.settings.fail_safe.is_some() => return,
            };
            departure.land(landings);
        };
        work.in_current_span()
    }
}

impl Fetch<'_> {
    async fn run(&mut self, keys: &[Key]) -> Vec<Landing> {
        let mut landings: Vec<_> = keys.iter().map(|_| Landing::of(Ok(Answer::Unknown))).collect();
        let mut open = self.recheck_l1(keys, &mut landings);
        let patient_until = Instant::now() + self.tiers.settings.load_lease;
        let mut backoff = Backoff::for_contention();
        while !open.is_empty() {
            self.renew_ticket();
            let wanted: Vec<&Key> = open.iter().map(|&position| &keys[position]).collect();
            let found = self.copy_from_l2(&wanted).await;
            // A loader's own read may face the lease of the batch that it is part of.
            let is_patient =
                self.lease().is_some() && !self.flight.is_nested && Instant::now() < patient_until;
            let mut missing = Vec::new();
            for (position, found) in mem::take(&mut open).into_iter().zip(found) {
                match found {
                    Found::Answer(answer) => landings[position] = Landing::of(Ok(answer)),
                    Found::LoadingElsewhere if is_patient => open.push(position),
                    Found::LoadingElsewhere | Found::Missing => missing.push(position),
                }
            }
            // Its own share first, or two nodes with overlapping batches would wait for each other.
            if let Some(source) = self.reading.source.as_ref().filter(|_| !missing.is_empty()) {
                let wanted: Vec<Key> =
                    missing.iter().map(|&position| keys[position].clone()).collect();
                let loaded = Box::pin(self.load_and_fill(&**source, &wanted)).await;
                missing
                    .into_iter()
                    .zip(loaded)
                    .for_each(|(position, landing)| landings[position] = landing);
            } else if !open.is_empty() {
                sleep(backoff.next()).await;
            }
        }
        landings
    }

    /// An earlier flight may have landed since the caller looked. Returns what is still open.
    fn recheck_l1(&self, keys: &[Key], landings: &mut [Landing]) -> Vec<usize> {
        let now = Tick::now();
        let mut is_open = |position: usize| {
            let key = &keys[position];
            let Some(hit) = self.in_l1(key, now) else { return true };
            self.tiers.counters.indexes[key.index()].l1_hits.add(1);
            landings[position] = Landing::of(Ok(hit.cached.into()));
            false
        };
        (0..keys.len()).filter(|&position| is_open(position)).collect()
    }

    /// What L1 holds, if this fetch may build on it. A refresh is there to replace it.
    pub(super) fn in_l1(&self, key: &Key, now: Tick) -> Option<Hit<Row>> {
        (self.flight.reads_l1 && !self.is_refresh).then(|| self.tiers.local.get(key, now))?
    }

    fn renew_ticket(&mut self) {
        if let Some(remote) = &self.tiers.remote {
            self.ticket.shape = self.tiers.shape();
            self.ticket.shared = remote.lanes.lock().read_ticket(self.tiers.lag.is_some());
        }
    }

    pub(super) fn lease(&self) -> Option<Lease> {
        let life = self.tiers.settings.load_lease;
        let will_fill = self.reading.source.is_some() && self.reading.fills;
        (will_fill && !life.is_zero()).then_some(Lease { token: self.token, life })
    }

    async fn load_and_fill(&mut self, source: &dyn Source, keys: &[Key]) -> Vec<Landing> {
        let tiers = self.tiers;
        let (started, heard) = (Tick::now(), tiers.heard_ticket());
        let loaded = LOADING.scope(self.flight.serial, tiers.load(source, keys)).await;

        tiers.limit_to_heard(&mut self.ticket.shared, &heard);

        let mut plan = Plan::new();
        self.leases.iter().for_each(|key| plan.release(key));
        let answer = |(key, loaded): (&Key, Result<Loaded, _>)| {
            loaded.map(|loaded| self.plan(&mut plan, key, loaded))
        };
        let answers: Vec<_> = keys.iter().zip(loaded).map(answer).collect();
        if self.reading.fills {
            if let Some(lag) = &tiers.lag {
                plan.limit_lives(|key| lag.limit(key, started));
            }
            self.fill(&mut plan).await;
        }

        let land = |(key, answer): (&Key, Result<Answer, _>)| {
            let rows = answer.iter().flat_map(Answer::rows);
            let mut primaries = rows.filter_map(|row| tiers.space.primary_of(&**row));
            let refused = plan.has_refusals()
                && (plan.is_refused(key) || primaries.any(|key| plan.is_refused(&key)));
            Landing { answer, refused }
        };
        keys.iter().zip(answers).map(land).collect()
    }

    /// Plans what one key's load has shown, and returns the key's answer.
    fn plan(&self, plan: &mut Plan, key: &Key, loaded: Loaded) -> Answer {
        let (tiers, space) = (self.tiers, &self.tiers.space);
        let shape = self.ticket.shape.as_deref().filter(|_| self.reading.fills);
        let life = || tiers.settings.life(self.reading.expiry);
        let (index, Loaded { mut rows, is_exact }) = (&space.indexes[key.index()], loaded);
        // What a lagging source says of a row, deleted or not, may be old: only its primary key counts.
        rows.retain(|row| index.lagging || !row.is_soft_deleted());
        if index.kind != IndexKind::List {
            rows.drain(..rows.len().saturating_sub(1));
        }

        let mut members = Vec::with_capacity(rows.len());
        for row in &rows {
            let keys = space.keys_of(&**row);
            match keys.usable.first().filter(|key| key.is_primary()) {
                Some(primary) => members.push(primary.clone()),
                None => keys.refused.iter().for_each(|error| tiers.note_uncacheable(error)),
            }
            if !index.lagging {
                plan.store_row(tiers, shape, row, &keys.usable, life());
            }
        }

        let members: Arc<[Key]> = members.into();
        if !(is_exact || index.lagging) || members.len() < rows.len() {
            plan.remove(key);
        } else if index.kind == IndexKind::List {
            plan.store(tiers, shape, key, Content::List { members: members.clone() }, life());
        } else if rows.is_empty() {
            plan.store(
                tiers,
                shape,
                key,
                Content::Absent,
                tiers.settings.absent_life(self.reading.expiry),
            );
        } else if index.lagging {
            plan.store(tiers, shape, key, Content::Hint { primary: members[0].clone() }, life());
        }
        if index.lagging { Answer::Members(members) } else { Answer::Rows(rows.into()) }
    }

    async fn fill(&mut self, plan: &mut Plan) {
        let tiers = self.tiers;
        let mut refused = 0;
        if let Some(remote) = tiers.remote.as_ref().filter(|_| self.ticket.shape.is_some()) {
            let entries = plan.entries();
            // On a cluster, a node that waits for a mapping must not get it before its entity
            // has reached another master, or it would load too.
            let rows_first = remote.layout.partitions().len() > 1
                && self.leases.iter().any(|key| !key.is_primary());
            for first_pass in [true, false] {
                let is_due = |key: &Key| first_pass == (key.is_primary() || !rows_first);
                let fill =
                    tiers.fill_entries(remote, &entries, is_due, self.token, &self.ticket.shared);
                for position in fill.await {
                    plan.refuse(position);
                    refused += usize::from(matches!(entries[position].action, Action::Put(_)));
                }
            }
        }
        self.leases.clear();
        refused += tiers.local.fill(self.ticket.local, plan.fills(tiers));
        tiers.counters.refused_fills.add_unless_zero(refused);
    }
}

/// A fetch that is abandoned gives its leases back, so that other nodes need not wait them out.
impl Drop for Fetch<'_> {
    fn drop(&mut self) {
        if self.leases.is_empty() {
            return;
        }
        let release = |key| Entry { key, action: Action::Release, recall: Recall::No };
        let entries = self.leases.drain(..).map(release).collect();
        self.tiers.tidy_up(entries, self.token);
    }
}
