//! Serves an expired entry while the loader fails or is slow.

use super::{Answer, Read};
use crate::clock::Tick;
use crate::key::Key;
use crate::record::Record;
use crate::tiered::in_flight::{Outcome, Waiter};
use crate::timer::timeout_at;

impl Read<'_> {
    /// The load's outcome, or else the expired entry if the fail-safe has run out of patience.
    pub(super) async fn await_outcome(
        &self,
        key: &Key,
        waiter: &Waiter,
    ) -> Result<Outcome, Answer> {
        if let Some(fail_safe) =
            self.tiers.settings.fail_safe.filter(|_| self.expired(key).is_some())
        {
            match Box::pin(timeout_at(waiter.started() + fail_safe.patience, waiter.outcome()))
                .await
            {
                Some(outcome) => return Ok(outcome),
                None => {
                    if let Some(expired) = self.serve_expired(key) {
                        waiter.detach();
                        return Err(expired);
                    }
                }
            }
        }
        Ok(waiter.outcome().await)
    }

    /// Only from a trusted L1: an entry whose invalidation went unheard must not be served.
    pub(super) fn expired(&self, key: &Key) -> Option<Record> {
        let (l1, now) = (&self.tiers.l1, Tick::now());
        let may_serve = self.tiers.settings.fail_safe.is_some() && l1.is_trusted(now);
        may_serve.then(|| l1.tier().get_expired(key, now))?.filter(|record| match record {
            Record::Row(row) => !row.has_ended(),
            // Its members may need the loader, which a caller with a future of its own must not wait for.
            _ => self.reading.own_load.is_none(),
        })
    }

    pub(super) fn serve_expired(&self, key: &Key) -> Option<Answer> {
        let expired = self.expired(key)?;
        self.tiers.counters.stale_hits.add(1);
        Some(Answer::Record(expired))
    }
}
