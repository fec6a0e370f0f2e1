//! Checked reads.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use multi_index_cache::Error;

use crate::check::{Violation, check};
use crate::fleet::Fleet;
use crate::row::{Key, Row, RowCache, badge, email};

#[derive(Clone, Debug)]
pub enum Read {
    Get(Key),
    ManyById(Vec<u8>),
    ManyByEmail(Vec<u8>),
    Peek(u8),
}

type Answers = Vec<(Key, Vec<Arc<Row>>)>;

/// A violation, with what it takes to understand it.
pub struct Report {
    pub violation: Violation,
    context: String,
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Violation { breach, id, floor } = self.violation;
        write!(f, "{breach:?} for row {id}, bound to commit {floor}: {}", self.context)
    }
}

impl Fleet {
    pub async fn read(&self, node: usize, read: &Read) -> Result<(), Report> {
        let floors = self.promises().binding(node);
        let reader = &self.nodes[node];
        let mut call = pin!(call(&reader.cache, read));
        // L1 answers without waiting.
        let from_l1 = call.as_mut().now_or_never();
        reader.reads_past_l1.add(from_l1.is_none());
        let answers = match from_l1 {
            Some(answers) => answers,
            None => call.await,
        };
        let answers = answers.expect("no fault of the store fails a read");
        reader.reads.add(1u8);

        let tables = self.database.lock();
        for (key, rows) in answers {
            check(&tables, &floors, key, &rows).map_err(|violation| {
                let versions = tables.since(violation.id, violation.floor.saturating_sub(1));
                let context = format!(
                    "on node {node}, {key:?} of {read:?} gave {rows:?}\nthe row's versions: {:?}\n{:?}",
                    &versions[..versions.len().min(4)],
                    reader.cache.health(),
                );
                Report { violation, context }
            })?;
        }
        Ok(())
    }
}

async fn call(cache: &RowCache, read: &Read) -> Result<Answers, Error> {
    let batch = |key: fn(u8) -> Key, values: &[u8], found: Vec<Option<Arc<Row>>>| {
        assert_eq!(found.len(), values.len(), "a batch answers every key");
        values.iter().copied().map(key).zip(found.into_iter().map(Vec::from_iter)).collect()
    };
    Ok(match read {
        Read::Get(key) => vec![(*key, get(cache, *key).await?)],
        Read::ManyById(ids) => batch(Key::Id, ids, cache.get_many_by_id(ids).await?),
        Read::ManyByEmail(numbers) => {
            let emails: Vec<_> = numbers.iter().copied().map(email).collect();
            batch(Key::Email, numbers, cache.get_many_by_email(&emails).await?)
        }
        Read::Peek(id) => match cache.peek_by_id(id) {
            Some(row) => vec![(Key::Id(*id), vec![row])],
            None => vec![(Key::Id(*id), get(cache, Key::Id(*id)).await?)],
        },
    })
}

async fn get(cache: &RowCache, key: Key) -> Result<Vec<Arc<Row>>, Error> {
    let found = match key {
        Key::Id(id) => cache.get_by_id(&id).await,
        Key::Email(number) => cache.get_by_email(&email(number)).await,
        Key::Alias(alias) => cache.get_by_aliases(&alias).await,
        Key::Seat(team, desk) => cache.get_by_seat(&team, &desk).await,
        Key::Badge(number) => cache.get_by_badge(&badge(number)).await,
        Key::Team(team) => return cache.get_by_team(&team).await,
        Key::Tag(tag) => return cache.get_by_tags(&tag).await,
        Key::City(city) => return cache.get_by_city(&city).await,
    };
    found.map(Vec::from_iter)
}
