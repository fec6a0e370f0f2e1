//! What a write learns from the entries that it replaced in L2.

use std::sync::Arc;

use crate::key::Key;
use crate::store::{Action, Entry, LeaseToken, Recall};
use crate::tiered::Tiers;
use crate::tiered::plan::Plan;
use crate::tiered::record::{self, Record};
use crate::tiered::remote::Remote;

impl Tiers {
    /// Returns the entities that L2 held under the written keys and the write did not name.
    pub(super) fn follow_up(
        self: &Arc<Self>,
        remote: &Remote,
        plan: &Plan,
        recalled: Vec<(&Key, Vec<u8>)>,
    ) -> Vec<Key> {
        let (mut holders, mut old_keys) = (Vec::new(), Vec::new());
        for (key, payload) in recalled {
            match record::decode(key, &payload, &self.space, &*remote.carrier) {
                Some(Record::Row(row)) => old_keys.extend(self.space.keys_of(&*row).usable),
                Some(Record::Hint(primary)) => holders.push(primary),
                Some(Record::List(members)) => holders.extend(members.iter().cloned()),
                Some(Record::Absent) | None => {}
            }
        }
        old_keys.retain(|key| !plan.covers(key));
        // Old mappings are hints, so nothing depends on their removal and nobody is told of it.
        let removal = |key| Entry { key, action: Action::Remove, recall: Recall::No };
        self.tidy_up(old_keys.into_iter().map(removal).collect(), LeaseToken(0));
        holders.retain(|holder| !plan.covers(holder));
        holders
    }

    /// Removes entries or releases leases as best effort, with nobody waiting.
    pub(in crate::tiered) fn tidy_up(self: &Arc<Self>, entries: Vec<Entry>, token: LeaseToken) {
        let Some(remote) = self.remote.as_ref().filter(|_| !entries.is_empty()) else { return };
        let Some(permit) = self.flights.background_permit() else { return };
        let (tiers, ticket) = (self.clone(), remote.lanes.lock().write_ticket());
        self.in_background(async move {
            if let Some(remote) = &tiers.remote {
                tiers.fill_entries(remote, &entries, |_| true, token, &ticket).await;
            }
            drop(permit);
        });
    }
}
