//! The work of a shared load: look in L2, load what is missing, and fill both tiers through the fence.

use std::mem;
use std::pin::pin;
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::StreamExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tracing::Instrument;

use super::Answer;
use super::copier::{Copier, Purpose};
use super::gather::Shown;
use super::l2_session::L2Session;
use super::loaded::{Planned, plan_loaded};
use crate::backoff::Backoff;
use crate::clock::Tick;

use crate::few::Few;
use crate::key::Key;
use crate::record::Record;
use crate::store::LeaseToken;

use crate::tiered::in_flight::{Leader, Outcome};
use crate::tiered::l2::Found;
use crate::tiered::loader::{CallContext, KeyResult, Loader, LoaderCall, OwnReads};
use crate::tiered::plan::Plan;
use crate::tiered::{Source, Tiers};
use crate::timer::sleep;

pub(super) struct Fetch {
    pub(super) tiers: Arc<Tiers>,
    pub(super) leader: Leader,

    pub(super) parent: Option<Arc<LoaderCall>>,
    /// By its caller's gathered read.
    pub(super) shown: Shown,
    /// Held by a refresh ahead of expiry, for which an entry that ends soon does not count.
    pub(super) refresh_permit: Option<OwnedSemaphorePermit>,
}

impl Fetch {
    /// As a task of its own.
    pub(super) fn run(self, source: Option<Arc<dyn Source>>) -> impl Future<Output = ()> {
        let work = async move {
            let may_outlive_callers = self.is_refresh() || self.tiers.settings.fail_safe.is_some();
            tokio::select! {
                biased;
                () = self.fetch(source.as_deref()) => {}
                () = self.leader.abandoned() => {}
                () = self.tiers.tasks.closed(), if may_outlive_callers => {}
            }
        };
        work.in_current_span()
    }

    fn is_refresh(&self) -> bool {
        self.refresh_permit.is_some()
    }

    pub(super) async fn fetch(&self, source: Option<&dyn Source>) {
        let mode = self.leader.mode();
        let mut l2 = L2Session::new(&self.tiers, mode.loads && mode.fills, self.shown);
        let mut open = self.recheck_l1();
        let patient_until = Instant::now() + self.tiers.settings.load_lease;
        let (mut holders, mut backoff) = (HashMap::default(), Backoff::for_contention());
        while !open.is_empty() {
            let is_patient = l2.renew() && l2.takes_leases() && !self.leader.ignores_leases();
            let mut missing = mem::take(&mut open);
            if mode.reads_tiers && self.tiers.shared_tier().is_some() {
                let mut declined = Few::new();
                for (position, found) in
                    Box::pin(self.copy_from_l2(&mut l2, &mem::take(&mut missing))).await
                {
                    match found {
                        // The entry has a deadline, or L2 cannot say that it has none.
                        Found::Leased(LeaseToken::DEADLINE) | Found::Unavailable
                            if self.is_refresh() =>
                        {
                            declined.push((position, Outcome::CutShort))
                        }
                        // For the first holder only: under constant writes there is always a next.
                        Found::Leased(holder)
                            if is_patient
                                && *holders.entry(position).or_insert(holder) == holder
                                && Instant::now() < patient_until =>
                        {
                            open.push(position)
                        }
                        _ => missing.push(position),
                    }
                }
                self.leader.finish(declined);
            }
            // Its own share first, or two nodes with overlapping batches would wait for each other.
            if !missing.is_empty() {
                Box::pin(self.load(source, &mut l2, &missing, open.is_empty())).await;
            } else if !open.is_empty() {
                self.leader.note_lease_wait();
                Box::pin(sleep(backoff.next())).await;
            }
        }
    }

    /// An earlier load may have finished since the caller looked. Returns what is still open.
    fn recheck_l1(&self) -> Few<usize> {
        let (mut open, mut hits) = (Few::new(), Few::new());
        for (position, key) in self.leader.keys().iter().enumerate() {
            match self.leader.mode().reads_tiers.then(|| self.copier().in_l1(key)).flatten() {
                Some(record) => hits.push((position, answered(record))),
                None => open.push(position),
            }
        }
        self.tiers.counters.indexes[self.leader.keys()[0].index()].l1_hits.add(hits.len());
        self.leader.finish(hits);
        open
    }

    /// Finishes the keys that L2 answers. Returns what it says of the others.
    async fn copy_from_l2(
        &self,
        l2: &mut L2Session<'_>,
        positions: &[usize],
    ) -> Few<(usize, Found)> {
        let keys: Few<&Key> =
            positions.iter().map(|&position| &self.leader.keys()[position]).collect();
        let (mut hits, mut others) = (Few::new(), Few::new());
        for (&position, found) in positions.iter().zip(self.copier().copy(l2, &keys).await) {
            match found {
                Found::Record { record, .. } => hits.push((position, answered(record))),
                other => others.push((position, other)),
            }
        }
        self.leader.finish(hits);
        others
    }

    fn copier(&self) -> Copier<'_> {
        let start = self.leader.start();
        Copier {
            tiers: &self.tiers,
            ticket: self.leader.mode().fills.then_some(start.ticket),
            trusts_l1: start.trusts_l1,
            purpose: if self.is_refresh() { Purpose::Refresh } else { Purpose::Fetch },
        }
    }

    /// Loads keys, and fills and finishes each as soon as the loader has given it.
    async fn load(
        &self,
        source: Option<&dyn Source>,
        l2: &mut L2Session<'_>,
        positions: &[usize],
        is_last_round: bool,
    ) {
        let (tiers, mode, start) = (&*self.tiers, self.leader.mode(), self.leader.start());
        if !self.is_refresh() {
            tiers.counters.indexes[self.leader.keys()[0].index()].misses.add(positions.len());
        }
        let Some(source) = source else {
            let unknown = |&position| {
                (position, Outcome::Answered { answer: Answer::Unknown, refused: false })
            };
            return self.leader.finish(positions.iter().map(unknown).collect());
        };
        let keys: Few<Key> =
            positions.iter().map(|&position| self.leader.keys()[position].clone()).collect();
        let context =
            CallContext { parent: self.parent.clone(), load: Some(start.id), needs_source: false };
        let loader = Loader { tiers, source, context };
        let (started, in_l1) = (Tick::now(), l2.ticket_at(tiers.admission.horizon(true)));

        let (mut groups, mut left) = (pin!(loader.load(&keys)), keys.len());
        while let Some(group) = groups.next().await {
            left -= group.len();
            let mut plan =
                Plan::new(tiers, l2.shape().filter(|_| mode.fills), mode.expiry, started);
            let mut reads_this_cache = false;
            let mut plan_result = |KeyResult { position, loaded }| {
                let answer = loaded.map(|loaded| {
                    reads_this_cache |= !matches!(loaded.own_reads, OwnReads::None);
                    plan_loaded(&mut plan, &loader, &keys[position], loaded)
                });
                (position, answer)
            };
            let answers: Few<_> = group.into_iter().map(&mut plan_result).collect();
            if mode.fills {
                let finished: Few<&Key> =
                    answers.iter().map(|(position, _)| &keys[*position]).collect();
                let is_last = left == 0 && is_last_round;
                if tiers.shared_tier().is_some() {
                    let limit = reads_this_cache.then_some(&in_l1);
                    Box::pin(l2.fill(&mut plan, limit, (!is_last).then_some(&finished))).await;
                }
                tiers.l1.fill(start.ticket, plan.fills(false));
            }

            let has_refusals = plan.has_refused_records();
            let outcome = |(position, planned): (usize, Result<Planned, _>)| {
                let outcome = planned.map_or_else(Outcome::Failed, |planned| {
                    let Planned { answer, may_lack_rows } = planned;
                    let mut primaries =
                        answer.rows().iter().filter_map(|row| tiers.space.primary_of(&**row));
                    let refused = may_lack_rows
                        || plan.is_refused(&keys[position])
                        || has_refusals && primaries.any(|key| plan.is_refused(&key));
                    drop(primaries);
                    Outcome::Answered { answer, refused }
                });
                (positions[position], outcome)
            };
            self.leader.finish(answers.into_iter().map(outcome).collect());
        }
    }
}

fn answered(record: Record) -> Outcome {
    Outcome::Answered { answer: Answer::Record(record), refused: false }
}
