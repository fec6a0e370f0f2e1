//! Whether a table's replica identity has the key columns, and how to mend it without harm.

use postgres_protocol::escape::escape_identifier;
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use super::{Table, Tree};

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum PrimaryKey {
    Usable,
    /// It was added to a partitioned table alone.
    Invalid,
    /// It cannot be a replica identity.
    Deferrable,
}

#[derive(Deserialize)]
pub(super) struct UniqueIndex {
    name: String,
    /// With its schema, where SQL needs that.
    path: String,
    /// False during a concurrent build, and after one that failed.
    is_valid: bool,
}

pub(super) struct Fault<'a> {
    pub(super) table: &'a str,
    /// With the cure.
    pub(super) why: String,
}

pub(super) fn fault<'a>(tree: &'a Tree, keys: &[&str]) -> Option<Fault<'a>> {
    let first = tree.tables().find(|table| !table.identifies_by(keys))?;
    let why = match first.identity.is_empty() {
        true => {
            "has no replica identity, such as a primary key that is not deferrable, so publishing it would make its updates and deletes fail"
        }
        false => {
            "does not have the key columns in its replica identity, so a delete would not say which entity it concerns"
        }
    };
    let cure = match obstacle_to_full(tree) {
        Some(obstacle) => format!(
            "`REPLICA IDENTITY FULL` would make updates fail, since {obstacle}. {}",
            cure_by_key(tree, keys)
        ),
        None => cure_by_full(tree, keys),
    };
    Some(Fault { table: &first.name, why: format!("{why}. {cure}") })
}

impl Table {
    fn has_identity(&self) -> bool {
        self.identity_is_full || !self.identity.is_empty()
    }

    fn identifies_by(&self, keys: &[&str]) -> bool {
        self.identity_is_full || self.has_identity() && has_all(&self.identity, keys)
    }
}

/// `REPLICA IDENTITY FULL` is the simplest cure, but in some tables it makes the updates fail.
fn obstacle_to_full(tree: &Tree) -> Option<&'static str> {
    if tree.tables().any(|table| !table.column_lists.is_empty()) {
        Some("a publication lists its columns")
    } else if tree.root.columns.iter().any(|column| column.is_generated) {
        Some("it has a generated column, which PostgreSQL 18 refuses there")
    } else if tree.is_partitioned() && !tree.root.has_identity() {
        Some("new partitions do not inherit that")
    } else {
        None
    }
}

fn cure_by_full(tree: &Tree, keys: &[&str]) -> String {
    let lacking = tree.tables().filter(|table| !table.identifies_by(keys));
    let later = if tree.is_partitioned() { "Each new partition needs the same. " } else { "" };
    format!("{later}{}", set_identity(lacking, "FULL"))
}

fn cure_by_key(tree: &Tree, keys: &[&str]) -> String {
    let root = &tree.root;
    let is_not_null =
        |key: &&str| root.columns.iter().any(|column| column.name == *key && column.is_not_null);
    // Without any identity, not even `clears()` can follow it.
    if let Some(table) = tree.tables().find(|table| !table.has_identity()) {
        cure_by_primary_key(table, keys.iter().all(is_not_null).then_some(keys))
    } else if tree.is_partitioned() || !keys.iter().all(is_not_null) {
        "No index can stand in for it here, so follow the table with `clears()`.".to_owned()
    } else if !root.column_lists.iter().all(|list| has_all(list, keys)) {
        "Add the key columns to each such list first, or follow the table with `clears()`."
            .to_owned()
    } else {
        cure_by_index(root, keys)
    }
}

/// `keys` is `None` if one may be null, which a primary key would forbid.
fn cure_by_primary_key(table: &Table, keys: Option<&[&str]>) -> String {
    let lists = match table.column_lists.is_empty() {
        true => "",
        false => "Each such list must have all columns of the primary key. ",
    };
    let cure = match (&table.primary_key, keys) {
        (Some(PrimaryKey::Usable), _) => set_identity([table], "DEFAULT"),
        (Some(PrimaryKey::Invalid), _) => {
            "Its primary key is not valid until each partition has a primary key, and that key's index is attached to it with ALTER INDEX ... ATTACH PARTITION.".to_owned()
        }
        (Some(PrimaryKey::Deferrable), _) => {
            "It needs a primary key that is not deferrable. If the application defers the present one, keep that as a UNIQUE ... DEFERRABLE constraint, and choose other columns.".to_owned()
        }
        (None, None) => {
            "A key column may be null, which a primary key would forbid. If it never is, SET NOT NULL on it. Else follow the table with `clears()`, and give it a primary key without that column, which then must not be its partition key.".to_owned()
        }
        (None, Some(keys)) => format!(
            "Give it a primary key that has the key columns, which blocks its writes while the index is built, as in: ALTER TABLE {} ADD PRIMARY KEY ({}...);",
            table.name,
            keys.iter().map(|key| escape_identifier(key) + ", ").collect::<String>()
        ),
    };
    format!("{lists}{cure}")
}

/// One statement at a time. A concurrent build cannot run in a transaction, and one that fails leaves an
/// invalid index, which PostgreSQL would take as the identity and then refuse every update.
fn cure_by_index(table: &Table, keys: &[&str]) -> String {
    let own = table.identity.iter().map(String::as_str);
    let added = keys.iter().copied().filter(|key| !has_all(&table.identity, &[key]));
    let columns = own.chain(added).map(escape_identifier).collect::<Vec<_>>().join(", ");
    // The columns are in the name, so that an index which was built for other keys is not taken for it.
    let name =
        format!("replica_identity_{}_{:08x}", table.oid.0, xxh3_64(columns.as_bytes()) as u32);
    match table.unique_indexes.iter().find(|index| index.name == name) {
        None => format!(
            "Build an index outside a transaction, and `start` will then print the second step. Run: CREATE UNIQUE INDEX CONCURRENTLY {name} ON {} ({columns});",
            table.name
        ),
        Some(UniqueIndex { is_valid: false, path, .. }) => format!(
            "The index for it is not valid. If its build is no longer running, drop it outside a transaction. Run: DROP INDEX CONCURRENTLY {path};"
        ),
        Some(_) => set_identity([table], &format!("USING INDEX {name}")),
    }
}

fn set_identity<'a>(tables: impl IntoIterator<Item = &'a Table>, identity: &str) -> String {
    let alter = |table: &Table| format!(" ALTER TABLE {} REPLICA IDENTITY {identity};", table.name);
    format!("Run:{}", tables.into_iter().map(alter).collect::<String>())
}

pub(super) fn has_all(columns: &[String], keys: &[&str]) -> bool {
    keys.iter().all(|key| columns.iter().any(|column| column == key))
}
