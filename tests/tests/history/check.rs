//! Judges one answer.

use std::sync::Arc;

use crate::database::Tables;
use crate::promises::{Floor, Floors, Promise};
use crate::row::{Key, ROWS, Row};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    /// The answer has a version that a write replaced.
    OldEntity(Promise),
    /// A "not found" or a list leaves out a row that has had the key ever since a write.
    MissingRow(Promise),
    /// A unique key gives a row that has not had it since another took it.
    OldOwner(Promise),
    /// The row lacks the key, is deleted, or was never in the database.
    WrongRow,
    /// A list has a row twice, or not in the loader's order.
    Disorder,
}

#[derive(Debug)]
pub struct Violation {
    pub breach: Breach,
    pub id: u8,
    /// The commit that the answer had to reflect.
    pub floor: u64,
}

/// `floors` is from before the read began, and `tables` from after it ended.
pub fn check(
    tables: &Tables,
    floors: &Floors,
    key: Key,
    rows: &[Arc<Row>],
) -> Result<(), Violation> {
    let stale = |breach: fn(Promise) -> Breach, id, floor: Floor| {
        Err(Violation { breach: breach(floor.promise), id, floor: floor.commit })
    };
    if let Some(pair) = rows.windows(2).find(|pair| pair[0].id >= pair[1].id) {
        return Err(Violation { breach: Breach::Disorder, id: pair[1].id, floor: 0 });
    }
    for row in rows {
        let version = &tables.since(row.id, row.commit)[0];
        if version.row != **row || !version.answers(key) {
            return Err(Violation { breach: Breach::WrongRow, id: row.id, floor: 0 });
        }
        let floor = floors.entities[usize::from(row.id)];
        if row.commit < floor.commit {
            return stale(Breach::OldEntity, row.id, floor);
        }
        if let Some(floor) = key.unique_slot().map(|slot| floors.owners[slot])
            && !tables.since(row.id, floor.commit).iter().any(|version| version.answers(key))
        {
            return stale(Breach::OldOwner, row.id, floor);
        }
    }
    let floors = match key {
        // A lagging index shows a new member only once its source does.
        Key::City(_) => return Ok(()),
        Key::Id(_) => &floors.entities,
        _ => &floors.memberships,
    };
    for id in (0..ROWS).filter(|id| rows.iter().all(|row| row.id != *id)) {
        let floor = floors[usize::from(id)];
        if tables.since(id, floor.commit).iter().all(|version| version.answers(key)) {
            return stale(Breach::MissingRow, id, floor);
        }
    }
    Ok(())
}
