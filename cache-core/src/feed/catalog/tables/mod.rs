//! What the feed needs of a followed table.

mod identity;

use postgres_protocol::escape::escape_identifier;
use serde::Deserialize;

use crate::error::Error;
use crate::feed::Follower;
use crate::feed::pgoutput::{TableOid, TypeOid};
use crate::feed::table::Mapping;
use identity::{Fault, PrimaryKey, UniqueIndex, has_all};

const TABLE: char = 'r';
const PARTITIONED_TABLE: char = 'p';

#[derive(Deserialize)]
pub(super) struct Table {
    oid: TableOid,
    /// As SQL needs it.
    name: String,
    kind: char,
    is_partition: bool,
    is_logged: bool,
    identity_is_full: bool,
    /// Those of all publications that have one for it.
    column_lists: Vec<Vec<String>>,
    /// The columns of the index that is its replica identity, if it has a usable one.
    identity: Vec<String>,
    primary_key: Option<PrimaryKey>,
    unique_indexes: Vec<UniqueIndex>,
    columns: Vec<Column>,
    published: Option<Published>,
}

#[derive(Deserialize)]
struct Column {
    name: String,
    #[serde(rename = "type")]
    ty: TypeOid,
    type_name: String,
    is_generated: bool,
    is_not_null: bool,
}

/// PostgreSQL 14 has neither field.
#[derive(Deserialize)]
struct Published {
    rowfilter: Option<String>,
    attnames: Option<Vec<String>>,
}

/// A table with its partitions.
pub(super) struct Tree {
    root: Table,
    children: Vec<Table>,
}

impl Tree {
    /// Takes the table first. Refuses it unless every change to its rows is streamed under its name.
    pub(super) fn new(mapping: &Mapping, tables: Vec<Table>) -> Result<Self, Error> {
        let mut tables = tables.into_iter();
        let missing = || {
            refusal(
                &mapping.table,
                "does not exist, or is not on the role's `search_path`: write it as `schema.table`",
            )
        };
        let tree = Self { root: tables.next().ok_or_else(missing)?, children: tables.collect() };
        if tree.root.is_partition {
            return Err(refusal(tree.name(), "is a partition: follow the partitioned table"));
        } else if !tree.is_partitioned() && !tree.children.is_empty() {
            return Err(refusal(
                tree.name(),
                "has tables that inherit from it, whose changes would be missed: use declarative partitions",
            ));
        }
        for Table { name, kind, is_logged, .. } in tree.tables() {
            if ![TABLE, PARTITIONED_TABLE].contains(kind) {
                return Err(refusal(
                    name,
                    "is no ordinary table: for a view, follow the tables that it reads",
                ));
            } else if !is_logged {
                return Err(refusal(
                    name,
                    &format!("is not logged. Run: ALTER TABLE {name} SET LOGGED;"),
                ));
            }
        }
        Ok(tree)
    }

    pub(super) fn oid(&self) -> TableOid {
        self.root.oid
    }

    pub(super) fn name(&self) -> &str {
        &self.root.name
    }

    pub(super) fn is_partitioned(&self) -> bool {
        self.root.kind == PARTITIONED_TABLE
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.root].into_iter().chain(&self.children)
    }

    /// The key must be readable from every change, a delete included.
    pub(super) fn check_keys(&self, follower: &Follower, mapping: &Mapping) -> Result<(), Error> {
        let keys = follower.key_columns(mapping);
        let types =
            keys.iter().map(|key| self.key_type(key, mapping)).collect::<Result<Vec<_>, _>>()?;
        if !mapping.clears && mapping.key_with.is_none() && cannot_decode(follower, mapping, &types)
        {
            let why = format!(
                "has key columns whose types do not fit the primary key of `{}`: convert them with `key_with`",
                follower.entity.name
            );
            return Err(refusal(self.name(), &why));
        }
        match identity::fault(self, &keys) {
            Some(Fault { table, why }) => Err(refusal(table, &why)),
            None => Ok(()),
        }
    }

    /// From PostgreSQL 18 on, updates fail if the replica identity has a generated column that is not published.
    pub(super) fn check_generated_identity(&self) -> Result<(), Error> {
        let Table { identity, identity_is_full, columns, published, .. } = &self.root;
        let published = published.as_ref().and_then(|published| published.attnames.as_ref());
        let is_refused = |column: &&Column| {
            column.is_generated
                && (*identity_is_full || identity.contains(&column.name))
                && !published.is_some_and(|names| names.contains(&column.name))
        };
        let Some(column) = columns.iter().find(is_refused) else { return Ok(()) };
        let (name, column) = (self.name(), &column.name);
        Err(refusal(
            name,
            &format!(
                "has the generated column `{column}` in its replica identity, so publishing it would make its updates and deletes fail. Use an index without that column, as in: ALTER TABLE {name} REPLICA IDENTITY USING INDEX ...; or, for a stored column, publish it WITH (publish_generated_columns = stored)"
            ),
        ))
    }

    fn key_type(&self, key: &str, mapping: &Mapping) -> Result<TypeOid, Error> {
        let why = match self.root.columns.iter().find(|column| column.name == key) {
            None => format!("has no column `{key}`: name the key columns with `key([..])`"),
            Some(column) if column.is_generated => {
                format!(
                    "generates the column `{key}`, which is therefore not streamed: pass its sources to `key([..])` and `key_with`"
                )
            }
            Some(Column { ty, .. })
                if ty.is_integer() || ty.is_string() || mapping.key_with.is_some() =>
            {
                return Ok(*ty);
            }
            Some(column) => format!(
                "has the key column `{key}` of type {}: convert it with `key_with`",
                column.type_name
            ),
        };
        Err(refusal(self.name(), &why))
    }

    /// Whether every row comes with its key. An error if the publication lacks the table.
    pub(super) fn is_published_whole(
        &self,
        publication: &str,
        keys: &[&str],
    ) -> Result<bool, Error> {
        let Some(Published { rowfilter, attnames }) = &self.root.published else {
            let (name, publication) = (self.name(), escape_identifier(publication));
            return Err(refusal(
                name,
                &format!(
                    "is not in the publication. Run: ALTER PUBLICATION {publication} ADD TABLE {name};"
                ),
            ));
        };
        Ok(rowfilter.is_none() && attnames.as_ref().is_none_or(|columns| has_all(columns, keys)))
    }
}

/// Tries a sample of each type. A key type may refuse the sample of a text, such as an email does, so
/// that counts only if a number fits in its place.
fn cannot_decode(follower: &Follower, mapping: &Mapping, types: &[TypeOid]) -> bool {
    let sample = |&ty: &TypeOid| {
        if ty == TypeOid::UUID { "00000000-0000-4000-8000-000000000001" } else { "1" }
    };
    let decodes = |types: &[TypeOid]| {
        follower.decode(mapping, types, &types.iter().map(sample).collect::<Vec<_>>()).is_some()
    };
    let is_text = |ty: &TypeOid| ty.is_string() && *ty != TypeOid::UUID;
    let as_numbers: Vec<_> =
        types.iter().map(|ty| if is_text(ty) { TypeOid::BIGINT } else { *ty }).collect();
    !decodes(types) && (!types.iter().any(is_text) || decodes(&as_numbers))
}

fn refusal(table: &str, why: &str) -> Error {
    Error::config(format!("the table `{table}` {why}"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    // The tests' server is older than 18, so these rows are made up.
    #[test]
    fn a_generated_column_in_the_identity_must_be_published() {
        let column = |name, is_generated| json!({ "name": name, "type": 20, "type_name": "bigint", "is_generated": is_generated, "is_not_null": true });
        for (is_full, identity, published, is_fine) in [
            (false, json!(["id"]), json!(null), true),
            (false, json!(["id", "sum"]), json!(null), false),
            (true, json!([]), json!({ "attnames": ["id"] }), false),
            (true, json!([]), json!({ "attnames": ["id", "sum"] }), true),
        ] {
            let table = json!({
                "oid": 1, "name": "t", "kind": "r", "is_partition": false, "is_logged": true, "column_lists": [], "unique_indexes": [],
                "identity_is_full": is_full, "identity": identity, "published": published,
                "columns": [column("id", false), column("sum", true)],
            });
            let tree = Tree { root: serde_json::from_value(table).unwrap(), children: Vec::new() };
            assert_eq!(tree.check_generated_identity().is_ok(), is_fine, "{identity} {published}");
        }
    }
}
