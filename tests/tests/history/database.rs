//! The source of truth, which remembers every version of every row.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::row::{Key, ROWS, Row, RowLoader, number};

/// How many commits the source of the lagging index is behind.
const LAG: u64 = 10;

#[derive(Clone, Debug)]
pub struct Version {
    pub row: Row,
    /// False after a hard delete.
    pub exists: bool,
    keys: Vec<Key>,
}

impl Version {
    /// Whether a read of `key` is to give this version.
    pub fn answers(&self, key: Key) -> bool {
        self.exists && !self.row.deleted && self.keys.contains(&key)
    }

    pub fn unique_slots(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().filter(|key| self.answers(**key)).filter_map(|key| key.unique_slot())
    }
}

#[derive(Clone, Copy)]
pub enum Edit {
    /// Changes no key.
    Touch,
    Toggle(Key),
    SoftDelete,
    HardDelete,
}

/// What one commit did to one row.
#[derive(Clone)]
pub struct Change {
    pub before: Version,
    pub after: Version,
}

pub struct Tables {
    /// By row, oldest first.
    versions: Vec<Vec<Version>>,
    commits: u64,
}

impl Tables {
    /// The version that was current at `commit`, and all after it.
    pub fn since(&self, id: u8, commit: u64) -> &[Version] {
        let versions = &self.versions[usize::from(id)];
        &versions[versions.partition_point(|version| version.row.commit <= commit) - 1..]
    }

    pub fn current(&self, id: u8) -> &Version {
        &self.since(id, self.commits)[0]
    }

    /// Any edit of a deleted row brings it back. Deleted rows keep their unique keys to themselves,
    /// so that they can come back.
    pub fn commit(&mut self, id: u8, edit: Edit) -> Change {
        let before = self.current(id).clone();
        let mut row = Row { deleted: matches!(edit, Edit::SoftDelete), ..before.row.clone() };
        if let Edit::Toggle(key) = edit {
            let mut toggled = row.clone();
            toggled.toggle(key);
            let mut unique = toggled.keys().into_iter().filter(|key| key.unique_slot().is_some());
            let is_taken =
                |key| (0..ROWS).any(|other| other != id && self.current(other).keys.contains(&key));
            if !unique.any(is_taken) {
                row = toggled;
            }
        }
        self.commits += 1;
        row.commit = self.commits;
        let after = Version { exists: !matches!(edit, Edit::HardDelete), keys: row.keys(), row };
        self.versions[usize::from(id)].push(after.clone());
        Change { before, after }
    }

    /// Soft-deleted rows are included: leaving them out is the cache's job.
    fn select(&self, keys: &[Key], lag: u64) -> Vec<Row> {
        let versions = (0..ROWS).map(|id| &self.since(id, self.commits.saturating_sub(lag))[0]);
        versions
            .filter(|version| version.exists && keys.iter().any(|key| version.keys.contains(key)))
            .map(|version| version.row.clone())
            .collect()
    }
}

#[derive(Clone)]
pub struct Database(Arc<Mutex<Tables>>);

impl Database {
    pub fn new() -> Self {
        let first = |row: Row| vec![Version { exists: true, keys: row.keys(), row }];
        let versions = (0..ROWS).map(Row::first).map(first).collect();
        Self(Arc::new(Mutex::new(Tables { versions, commits: 0 })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().unwrap()
    }

    async fn select(&self, keys: &[Key], lag: u64) -> Result<Vec<Row>, Infallible> {
        let rows = self.lock().select(keys, lag);
        dawdle().await;
        Ok(rows)
    }

    async fn one(&self, key: Key) -> Result<Option<Row>, Infallible> {
        Ok(self.select(&[key], 0).await?.pop())
    }
}

/// Opens the gap between the database and the cache, in which the races are.
pub async fn dawdle() {
    match fastrand::u8(..32) {
        0 => tokio::time::sleep(Duration::from_millis(fastrand::u64(1..20))).await,
        1..16 => tokio::task::yield_now().await,
        _ => {}
    }
}

impl RowLoader for Database {
    type Error = Infallible;

    async fn by_id(&self, id: &u8) -> Result<Option<Row>, Infallible> {
        self.one(Key::Id(*id)).await
    }

    async fn many_by_id(&self, ids: &[u8]) -> Result<Vec<Row>, Infallible> {
        let keys: Vec<_> = ids.iter().copied().map(Key::Id).collect();
        self.select(&keys, 0).await
    }

    async fn by_email(&self, email: &str) -> Result<Option<Row>, Infallible> {
        self.one(Key::Email(number(email))).await
    }

    async fn by_aliases(&self, alias: &u8) -> Result<Option<Row>, Infallible> {
        self.one(Key::Alias(*alias)).await
    }

    async fn by_seat(&self, team: &u8, desk: &u8) -> Result<Option<Row>, Infallible> {
        self.one(Key::Seat(*team, *desk)).await
    }

    async fn by_badge(&self, badge: &str) -> Result<Option<Row>, Infallible> {
        self.one(Key::Badge(number(badge))).await
    }

    async fn by_team(&self, team: &u8) -> Result<Vec<Row>, Infallible> {
        self.select(&[Key::Team(*team)], 0).await
    }

    async fn by_tags(&self, tag: &u8) -> Result<Vec<Row>, Infallible> {
        self.select(&[Key::Tag(*tag)], 0).await
    }

    async fn by_city(&self, city: &u8) -> Result<Vec<Row>, Infallible> {
        self.select(&[Key::City(*city)], LAG).await
    }
}
