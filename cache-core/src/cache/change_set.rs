//! Changes collected for one write.

use std::fmt;
use std::sync::Arc;

use super::{MultiIndexCache, Writer};
use crate::error::Error;
use crate::key::Key;
use crate::tiered::{Change, Ticket, Writing, Written};

/// The changes of one database transaction. Record each as it is made, and [`apply`](Self::apply)
/// the set after the commit. On a rollback, drop it: the cache has not been touched.
#[must_use = "a change set does nothing until it is applied"]
pub struct ChangeSet<E> {
    writer: Writer<E>,
    batch: Batch<E>,
}

impl<E: MultiIndexCache> ChangeSet<E> {
    pub(super) fn new(writer: Writer<E>) -> Self {
        Self { writer, batch: Batch::new() }
    }

    /// Records a new row, with the keys that the database gave it.
    pub fn insert(&mut self, entity: &E) {
        self.batch.invalidate(&self.writer, None, Some(entity));
    }

    /// Records a row before and after an update.
    pub fn update(&mut self, original: &E, modified: &E) {
        self.batch.invalidate(&self.writer, Some(original), Some(modified));
    }

    /// Records a deleted row.
    pub fn delete(&mut self, entity: &E) {
        self.batch.invalidate(&self.writer, Some(entity), None);
    }

    /// Invalidates all that was recorded, as one bulk write.
    pub async fn apply(self) -> Result<(), Error> {
        self.writer.apply(self.batch, Ticket::default()).await
    }
}

impl<E> fmt::Debug for ChangeSet<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChangeSet").field("changes", &self.batch.changes.len()).finish()
    }
}

/// A key that cannot be used does not stop a write: the other keys go, and the caller is told.
pub(super) struct Batch<E> {
    changes: Vec<Change<E>>,
    bad_key: Option<Error>,
}

impl<E: MultiIndexCache> Batch<E> {
    pub(super) fn new() -> Self {
        Self { changes: Vec::new(), bad_key: None }
    }

    pub(super) fn invalidate(
        &mut self,
        writer: &Writer<E>,
        original: Option<&E>,
        modified: Option<&E>,
    ) {
        let mut keys = |entity| {
            let keys = writer.tiers.local.space.keys_of(entity);
            self.bad_key = self.bad_key.take().or(keys.refused);
            keys.usable
        };
        let change = Change::new(
            original.map(&mut keys).unwrap_or_default(),
            modified.map(&mut keys).unwrap_or_default(),
            None,
        );
        self.changes.push(change);
    }

    pub(super) fn store(&mut self, writer: &Writer<E>, entity: Arc<E>) {
        self.invalidate(writer, None, Some(&entity));
        if let Some(change) = self.changes.last_mut() {
            change.row = Some(entity);
        }
    }

    /// Adds a change for each key that does not lead the last change already.
    pub(super) fn also_invalidate(&mut self, keys: impl IntoIterator<Item = Result<Key, Error>>) {
        for key in keys {
            match key {
                Ok(key)
                    if self.changes.last().and_then(|change| change.modified.first())
                        == Some(&key) => {}
                Ok(key) => self.changes.push(Change::of_key(key)),
                Err(error) => self.bad_key = Some(error),
            }
        }
    }

    pub(super) async fn write(
        self,
        writer: &Writer<E>,
        ticket: Ticket,
        writing: Writing,
    ) -> Written {
        let mut written = writer.tiers.write(self.changes, ticket, writing).await;
        written.outcome = written.outcome.and(self.bad_key.map_or(Ok(()), Err));
        written
    }
}
