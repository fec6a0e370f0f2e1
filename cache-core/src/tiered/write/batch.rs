//! The changes of one write, collected from entities and keys.

use std::sync::Arc;

use super::{Change, Writing, Written};
use crate::error::{Error, ErrorKind};
use crate::key::{Key, KeySpace};
use crate::row::{AnyRow, Row};
use crate::task::RunToEnd;
use crate::tiered::{Expiry, Ticket, Tiers};

const SET_ATTEMPTS: usize = 10;

/// A key that cannot be used does not stop a write: the other keys go, and the caller is told.
#[derive(Default)]
pub(crate) struct Batch {
    changes: Vec<Change>,
    bad_key: Option<Error>,
}

impl Batch {
    pub(crate) fn invalidate(
        &mut self,
        space: &KeySpace,
        original: Option<&dyn AnyRow>,
        modified: Option<&dyn AnyRow>,
    ) {
        let mut keys = |row: Option<&dyn AnyRow>| {
            let keys = row.map(|row| space.keys_of(row)).unwrap_or_default();
            self.bad_key = self.bad_key.take().or(keys.refused);
            keys.usable
        };
        let change = Change::new(keys(original), keys(modified), None);
        self.changes.push(change);
    }

    pub(crate) fn store(&mut self, space: &KeySpace, row: Row) {
        self.invalidate(space, None, Some(&*row));
        if let Some(change) = self.changes.last_mut() {
            change.row = Some(row);
        }
    }

    /// Adds a change for the key, unless the last change is for that key already.
    pub(crate) fn invalidate_key(&mut self, key: Result<Key, Error>) {
        match key {
            Ok(key) if self.changes.last().and_then(|last| last.modified.first()) == Some(&key) => {
            }
            Ok(key) => self.changes.push(Change::of_key(key)),
            Err(error) => self.bad_key = Some(error),
        }
    }

    pub(super) async fn write(
        self,
        tiers: &Arc<Tiers>,
        ticket: Ticket,
        writing: Writing,
    ) -> Written {
        let mut written = tiers.write(self.changes, ticket, writing).await;
        written.outcome = written.outcome.and(self.bad_key.map_or(Ok(()), Err));
        written
    }
}

impl Tiers {
    /// Writes a batch, storing its rows where the ticket still admits them.
    pub(crate) fn commit(
        self: &Arc<Self>,
        batch: Batch,
        ticket: Ticket,
    ) -> RunToEnd<'_, Result<(), Error>> {
        let tiers = self.clone();
        self.tasks
            .run_to_end(async move { batch.write(&tiers, ticket, Writing::FENCED).await.outcome })
    }

    /// Writes plain values. The last to reach L2 stands, since no loader could bring one back.
    pub(crate) fn set(
        self: &Arc<Self>,
        batch: Batch,
        expiry: Option<Expiry>,
    ) -> RunToEnd<'_, Result<(), Error>> {
        let tiers = self.clone();
        self.tasks.run_to_end(async move {
            batch.bad_key.map_or(Ok(()), Err)?;
            // Refused only if a new epoch or a raised floor came between the ticket and the write.
            for _ in 0..SET_ATTEMPTS {
                // The replay of an earlier write to the key would remove this value.
                tiers.await_clean(None).await;
                tiers.settle_upstreams().await;
                let written = tiers
                    .write(batch.changes.clone(), tiers.write_ticket(), Writing::last_wins(expiry))
                    .await;
                if !written.refused || written.outcome.is_err() {
                    return written.outcome.and(written.unstored.map_or(Ok(()), Err));
                }
            }
            Err(Error::new(ErrorKind::Contended, "the cache kept being cleared during the write"))
        })
    }
}
