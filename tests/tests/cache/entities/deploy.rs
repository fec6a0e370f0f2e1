//! Two versions of a program side by side, and entries that make no sense.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use multi_index_cache::MultiIndexCache;
use serde::{Deserialize, Serialize};

use crate::fixture::*;

suite!(old_and_new_code_miss_each_others_entries_and_hear_each_others_writes);

#[derive(Serialize, Deserialize, MultiIndexCache)]
#[cache(name = "item")]
struct Old {
    #[cache(primary)]
    id: u64,
    version: u64,
}

/// Would decode `Old`'s JSON, with the wrong code.
#[derive(Serialize, Deserialize, MultiIndexCache)]
#[cache(name = "item")]
struct New {
    #[cache(primary)]
    id: u64,
    version: u64,
    #[cache(unique)]
    code: Option<String>,
}

impl OldLoader for AtomicU64 {
    type Error = anyhow::Error;

    async fn by_id(&self, &id: &u64) -> anyhow::Result<Option<Old>> {
        Ok(Some(Old { id, version: self.load(SeqCst) }))
    }
}

impl NewLoader for AtomicU64 {
    type Error = String;

    async fn by_id(&self, &id: &u64) -> Result<Option<New>, String> {
        Ok(Some(New { id, version: self.load(SeqCst), code: Some("code".into()) }))
    }

    async fn by_code(&self, _: &str) -> Result<Option<New>, String> {
        NewLoader::by_id(self, &1).await
    }
}

async fn old_and_new_code_miss_each_others_entries_and_hear_each_others_writes(world: &World) {
    let row = Arc::new(AtomicU64::new(1));
    let old = OldCache::builder(row.clone())
        .store(world.store().await)
        .namespace(&world.namespace)
        .build()
        .await
        .unwrap();
    let new = NewCache::builder(row.clone())
        .store(world.store().await)
        .namespace(&world.namespace)
        .build()
        .await
        .unwrap();
    old.get_by_id(&1).await.unwrap();
    for _ in 0..2 {
        assert!(new.get_by_id(&1).await.unwrap().unwrap().code.is_some());
    }
    assert_eq!((new.stats().unreadable(), new.stats().loads()), (1, 1));

    row.store(2, SeqCst);
    old.put(Old { id: 1, version: 2 }).await.unwrap();
    new.sync().await.unwrap();
    assert_eq!(new.get_by_code("code").await.unwrap().unwrap().version, 2);

    row.store(3, SeqCst);
    new.refresh_by_id(&1).await.unwrap();
    old.sync().await.unwrap();
    assert_eq!(old.get_by_id(&1).await.unwrap().unwrap().version, 3);
    assert_eq!(old.stats().resets(), 0, "an index that it lacks is no reason to drop L1");
}

#[tokio::test]
async fn a_damaged_entry_is_a_counted_miss_and_one_load() {
    let world = World::redis().await;
    world.db.insert_many([1, 2]);
    let read_all = async |node: &UserCache| {
        assert_eq!(ids(node.get_by_team_id(&1).await), [1, 2]);
        assert_eq!(id(node.get_by_email(&email(1)).await), Some(1));
    };
    read_all(&world.node().await).await;
    let other_row: String = world.server().command(&["GET", &world.redis_key("id:2")]).await;
    for key in
        ["id:1", "team_id:1", &format!("email:\"{}\"", email(1))].map(|key| world.redis_key(key))
    {
        let good: String = world.server().command(&["GET", &key]).await;
        let cut_short = [0, 10, 19, 30, 41, good.len() - 1].map(|length| good[..length].to_owned());
        let values = cut_short.into_iter().chain([
            good.replacen('1', "2", 1),
            "garbage".into(),
            other_row.clone(),
        ]);
        let commands = values.map(|value| ["SET".into(), key.clone(), value]).chain([[
            "LPUSH".into(),
            key.clone(),
            "x".into(),
        ]]);
        for command in commands {
            world.server().run(&["DEL", &key]).await;
            world.server().run(&command.each_ref().map(String::as_str)).await;
            let node = world.node().await;
            read_all(&node).await;
            assert_eq!((node.stats().unreadable(), node.stats().loads()), (1, 1), "{command:?}");
            assert_eq!(world.server().command::<String>(&["GET", &key]).await, good);
        }
    }
}
