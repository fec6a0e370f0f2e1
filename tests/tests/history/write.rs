//! A commit, the cache call that follows it, and what that call promises.

use std::convert::Infallible;

use multi_index_cache::{Error, ErrorKind};

use crate::database::{Change, Edit, dawdle};
use crate::fleet::Fleet;
use crate::promises::{Floors, Reach};
use crate::row::{Key, ROWS, RowCache, number};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Save,
    SaveById,
    Put,
    Invalidate,
    InvalidateChange,
    ChangeSet,
    InvalidateById,
    InvalidateByEmail,
    InvalidateMembers,
    RefreshById,
    RefreshByEmail,
    Clear,
    /// The fault that the checker must catch: no call at all, booked as a finished write.
    Skipped,
}

impl Call {
    /// All but `clear`, which would hide stale entries if it were as frequent.
    pub const COMMON: [Self; 11] = [
        Self::Save,
        Self::SaveById,
        Self::Put,
        Self::Invalidate,
        Self::InvalidateChange,
        Self::ChangeSet,
        Self::InvalidateById,
        Self::InvalidateByEmail,
        Self::InvalidateMembers,
        Self::RefreshById,
        Self::RefreshByEmail,
    ];
}

impl Fleet {
    pub async fn write(&self, node: usize, id: u8, edit: Edit, call: Call) {
        let writer = &self.nodes[node];
        let mut floors = Floors::default();
        let outcome = match call {
            Call::Save | Call::SaveById => {
                self.save(&writer.cache, id, edit, call, &mut floors).await
            }
            Call::Put => self.put(&writer.cache, id, edit, &mut floors).await,
            Call::ChangeSet => self.transaction(&writer.cache, id, edit, &mut floors).await,
            _ => {
                let change = self.database.lock().commit(id, edit);
                dawdle().await;
                self.tell(&writer.cache, &change, call, &mut floors).await
            }
        };
        if let Err(error) = &outcome {
            assert_eq!(error.kind(), ErrorKind::Unfinished, "{error}");
        }
        self.promises().write_returned(node, &floors, outcome.is_ok());
        writer.writes.add(1u8);
        writer.unfinished_writes.add(outcome.is_err());
    }

    async fn save(
        &self,
        cache: &RowCache,
        id: u8,
        edit: Edit,
        call: Call,
        floors: &mut Floors,
    ) -> Result<(), Error> {
        let database = self.database.clone();
        let write = async move {
            let change = database.lock().commit(id, leaving_a_row(edit));
            dawdle().await;
            Ok::<_, Infallible>(change.after.row)
        };
        let Ok(saved) = match call {
            Call::Save => cache.save(write).await,
            _ => cache.save_by_id(&id, write).await,
        };
        floors.add(&self.database.lock().since(id, saved.entity().commit)[0], Reach::Named);
        saved.cache_error().cloned().map_or(Ok(()), Err)
    }

    async fn put(
        &self,
        cache: &RowCache,
        id: u8,
        edit: Edit,
        floors: &mut Floors,
    ) -> Result<(), Error> {
        let put = {
            // The lock lets the caller vouch that this is the newest version.
            let mut tables = self.database.lock();
            let change = tables.commit(id, leaving_a_row(edit));
            floors.add(&change.after, Reach::Named);
            cache.put(change.after.row)
        };
        dawdle().await;
        put.await
    }

    /// Two rows at once. The second is offered a key that the first has just given up.
    async fn transaction(
        &self,
        cache: &RowCache,
        id: u8,
        edit: Edit,
        floors: &mut Floors,
    ) -> Result<(), Error> {
        let changes = {
            let mut tables = self.database.lock();
            let first = tables.commit(id, edit);
            let freed = first.before.row.keys().into_iter().find(|key| !first.after.answers(*key));
            [first, tables.commit((id + 1) % ROWS, freed.map_or(Edit::Touch, Edit::Toggle))]
        };
        let mut set = cache.change_set();
        for Change { before, after } in &changes {
            match (before.exists, after.exists) {
                (_, false) => set.delete(&before.row),
                (false, true) => set.insert(&after.row),
                (true, true) => set.update(&before.row, &after.row),
            }
            floors.add(after, Reach::Named);
        }
        dawdle().await;
        set.apply().await
    }

    async fn tell(
        &self,
        cache: &RowCache,
        Change { before, after }: &Change,
        call: Call,
        floors: &mut Floors,
    ) -> Result<(), Error> {
        let row = &after.row;
        let (email, team) = (Key::Email(number(&row.email)), Key::Team(row.team));
        let (outcome, reach, key) = match call {
            Call::InvalidateById => (cache.invalidate_by_id(&row.id).await, Reach::Id, None),
            Call::RefreshById => (cache.refresh_by_id(&row.id).await, Reach::Reloaded, None),
            Call::InvalidateByEmail if after.answers(email) => {
                (cache.invalidate_by_email(&row.email).await, Reach::Reloaded, Some(email))
            }
            Call::RefreshByEmail if after.answers(email) => {
                (cache.refresh_by_email(&row.email).await, Reach::Reloaded, Some(email))
            }
            Call::InvalidateMembers if after.answers(team) => {
                (cache.invalidate_members_by_team(&row.team).await, Reach::Reloaded, Some(team))
            }
            Call::InvalidateChange => {
                (cache.invalidate_change(&before.row, row).await, Reach::Named, None)
            }
            Call::Clear => (cache.clear().await, Reach::Named, None),
            Call::Skipped => (Ok(()), Reach::Named, None),
            _ => (cache.invalidate(row).await, Reach::Named, None),
        };
        // A call by a secondary key does not name a row that another writer moved away meanwhile.
        let tables = self.database.lock();
        let versions = tables.since(row.id, row.commit);
        if key.is_none_or(|key| versions.iter().all(|version| version.answers(key))) {
            floors.add(after, reach);
        }
        outcome
    }
}

fn leaving_a_row(edit: Edit) -> Edit {
    if matches!(edit, Edit::HardDelete) { Edit::SoftDelete } else { edit }
}
