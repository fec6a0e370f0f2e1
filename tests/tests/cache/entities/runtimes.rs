//! Stores, caches, loads and writes whose runtime has ended, or is no longer driven.

use std::time::{Duration, Instant};

use cache_tests::eventually;
use futures_util::future::join_all;
use multi_index_cache::{ReadOptions, ValueCache};
use tokio::sync::oneshot;

use crate::fixture::*;

slow_suite!(
    a_store_outlives_its_runtime,
    a_cache_outlives_its_runtime,
    a_value_cache_and_a_writer_outlive_their_runtime,
    a_waiter_gets_the_row_whatever_becomes_of_the_first_callers_runtime,
    a_write_whose_runtime_ends_still_invalidates,
    a_dropped_refresh_of_many_times_out_past_its_callers_runtime,
    a_dropped_save_outlives_its_callers_runtime,
    a_refresh_waits_out_the_lag_past_its_callers_runtime,
);

/// Asserts that the nodes share rows, keep them in L1 and hear each other, after a `clear` too.
async fn assert_in_step(db: &Database, a: &UserCache, b: &UserCache) {
    for (id, (writer, reader)) in (1..).zip([(a, b), (b, a), (a, b)]) {
        db.insert(User::new(id));
        let loads = db.loads();
        for node in [writer, reader] {
            node.sync().await.unwrap();
            assert_eq!(version(node.get_by_id(&id).await), Some(1));
            assert!(node.peek_by_id(&id).is_some() && node.health().is_ready());
        }
        assert_eq!(db.loads(), loads + 1);
        writer.invalidate(&db.bump(id)).await.unwrap();
        eventually("the write is heard", async || reader.peek_by_id(&id).is_none()).await;
        assert_eq!(version(reader.get_by_id(&id).await), Some(2));
        writer.clear().await.unwrap();
        eventually("the clear is heard", async || reader.peek_by_id(&id).is_none()).await;
    }
}

async fn a_store_outlives_its_runtime(world: &World) {
    for fate in Fate::ALL {
        let world = world.fresh();
        let shared = world.share();
        let (store, runtime) = elsewhere(async move || shared.store().await).await;
        let _runtime = fate.befall(runtime);
        let node = finishes(world.builder_on(store).build()).await.unwrap();
        assert_in_step(&world.db, &node, &world.node().await).await;
    }
}

async fn a_cache_outlives_its_runtime(world: &World) {
    for fate in Fate::ALL {
        let world = world.fresh();
        let shared = world.share();
        let (node, runtime) = elsewhere(async move || shared.node().await).await;
        let _runtime = fate.befall(runtime);
        assert_in_step(&world.db, &node, &world.node().await).await;

        world.db.insert(User::new(9));
        let view = node.blocking();
        let read = tokio::task::spawn_blocking(move || {
            view.invalidate_by_id(&9).and_then(|()| view.get_by_id(&9))
        });
        assert_eq!(id(finishes(read).await.unwrap()), Some(9), "{fate:?}");
    }
}

async fn assert_values_work(a: &ValueCache<i64>, b: &ValueCache<i64>) {
    for (writer, reader) in [(a, b), (b, a), (a, b)] {
        assert_eq!(writer.increment("hits", 1).await.unwrap(), 1);
        writer.set("key", 7).await.unwrap();
        reader.sync().await.unwrap();
        assert_eq!(reader.get("key").await.unwrap().as_deref(), Some(&7));
        writer.clear().await.unwrap();
        reader.sync().await.unwrap();
        assert_eq!(reader.get("key").await.unwrap(), None);
    }
}

async fn a_value_cache_and_a_writer_outlive_their_runtime(world: &World) {
    for fate in Fate::ALL {
        let world = world.fresh();
        let shared = world.share();
        let ((values, writer), runtime) = elsewhere(async move || {
            (shared.values::<i64>().await.build().await.unwrap(), shared.writer().await)
        })
        .await;
        let _runtime = fate.befall(runtime);
        assert_values_work(&values, &world.values().await.build().await.unwrap()).await;

        let node = world.node().await;
        writer.clear().await.unwrap();
        writer.put(User::new(1)).await.unwrap();
        writer.drain().await.unwrap();
        node.sync().await.unwrap();
        assert_eq!(id(node.get_by_id(&1).await), Some(1), "{fate:?}");
    }
}

#[tokio::test]
async fn without_a_store_a_value_cache_outlives_its_runtime() {
    for fate in Fate::ALL {
        let (only, runtime) =
            elsewhere(async || ValueCache::builder("values").build().await.unwrap()).await;
        let _runtime = fate.befall(runtime);
        finishes(assert_values_work(&only, &only)).await;
    }
}

#[tokio::test]
async fn refreshing_and_sweeping_go_on_when_the_caches_runtime_has_ended() {
    let (db, minute) = (Database::default(), Duration::from_secs(60));
    db.insert_many([1, 2]);
    let builder = UserCache::builder(db.clone()).refresh_ahead(2 * minute);
    let (node, runtime) = elsewhere(async move || builder.build().await.unwrap()).await;
    drop(runtime);

    node.get_by_id_with(&1, ReadOptions::new().expiry(minute)).await.unwrap();
    db.bump(1);
    eventually("a hit refreshes", async || version(node.get_by_id(&1).await) == Some(2)).await;

    let builder = UserCache::builder(db.clone()).ttl(Duration::from_millis(100));
    let (node, runtime) = elsewhere(async move || builder.build().await.unwrap()).await;
    drop(runtime);
    node.get_by_id(&2).await.unwrap();
    eventually("the sweep frees the row", async || node.stats().entries() == 0).await;
}

async fn read(node: &UserCache, values: &ValueCache<u64>, db: &Database, way: &str) -> u64 {
    let db = db.clone();
    let query = async move { db.by_id(&1).await.map(|user| user.unwrap().id) };
    match way {
        "by id" => node.get_by_id(&1).await.unwrap().unwrap().id,
        "in a batch" => node.get_many_by_id(&[1, 2]).await.unwrap().remove(0).unwrap().id,
        "as a list" => node.get_by_team_id(&1).await.unwrap()[0].id,
        _ => *values.get_or_load("key", query).await.unwrap(),
    }
}

/// The first caller's load is held for good, so a waiter has to load for itself.
async fn strand_a_load(
    db: &Database,
    node: UserCache,
    values: ValueCache<u64>,
    way: &'static str,
    fate: Fate,
) {
    db.insert(User::new(1));
    let (mut gate, first) = (db.hold_next_load(), (node.clone(), values.clone(), db.clone()));
    let (_gate, runtime) = elsewhere(async move || {
        tokio::spawn(async move { read(&first.0, &first.1, &first.2, way).await });
        gate.reached().await;
        gate
    })
    .await;
    let waiter = poll_once(read(&node, &values, db, way)).await;
    let _runtime = fate.befall(runtime);
    assert_eq!(finishes(waiter).await, 1, "{way}, {fate:?}");
    let loads = db.loads();
    assert_eq!(
        (finishes(read(&node, &values, db, way)).await, db.loads()),
        (1, loads),
        "{way}, {fate:?}"
    );
}

fn ways_and_fates() -> impl Iterator<Item = (&'static str, Fate)> {
    let ways = ["by id", "in a batch", "as a list", "as a value"];
    ways.into_iter().flat_map(|way| Fate::ALL.map(|fate| (way, fate)))
}

async fn a_waiter_gets_the_row_whatever_becomes_of_the_first_callers_runtime(world: &World) {
    join_all(ways_and_fates().map(async |(way, fate)| {
        let world = world.fresh();
        let node = world.builder().await.load_timeout(HOUR).build().await.unwrap();
        let values = world.values().await.load_timeout(HOUR).build().await.unwrap();
        strand_a_load(&world.db, node, values, way, fate).await;
    }))
    .await;
}

#[tokio::test]
async fn without_a_store_a_waiter_gets_the_row_whatever_becomes_of_the_first_callers_runtime() {
    join_all(ways_and_fates().map(async |(way, fate)| {
        let db = Database::default();
        let node = UserCache::builder(db.clone()).load_timeout(HOUR).build().await.unwrap();
        let values = ValueCache::builder("values").load_timeout(HOUR).build().await.unwrap();
        strand_a_load(&db, node, values, way, fate).await;
    }))
    .await;
}

/// The database has committed, and the call waits for it or for the loader.
async fn a_write_whose_runtime_ends_still_invalidates(world: &World) {
    let [a, b] = world.pair().await;
    let mut stale = Vec::new();
    for (id, call) in (1..).zip(["save_by_id", "refresh_by_id", "refresh_by_email"]) {
        world.db.insert(User::new(id));
        for node in [&a, &b] {
            node.get_by_id(&id).await.unwrap();
            assert!(node.get_by_team_id(&(100 + id)).await.unwrap().is_empty());
        }
        world.db.update(id, |user| user.team_id = 100 + id);
        let (writer, db) = (a.clone(), world.db.clone());
        let (gate, runtime) = elsewhere(async move || {
            let mut gate = db.hold_load_of(id);
            tokio::spawn(async move {
                let write = async move { db.by_id(&id).await.map(Option::unwrap) };
                match call {
                    "save_by_id" => drop(writer.save_by_id(&id, write).await),
                    "refresh_by_id" => drop(writer.refresh_by_id(&id).await),
                    _ => drop(writer.refresh_by_email(&email(id)).await),
                }
            });
            gate.reached().await;
            gate
        })
        .await;
        let polls = world.db.held_polls();
        drop(runtime);
        eventually("the call has moved, and still waits", async || world.db.held_polls() > polls)
            .await;
        gate.release();
        finishes(a.drain()).await.unwrap();
        b.sync().await.unwrap();
        for node in [&a, &b] {
            // Only a call that ran to its end has learnt the row's new team.
            let team = ids(node.get_by_team_id(&(100 + id)).await);
            if team != [id] || version(node.get_by_id(&id).await) != Some(2) {
                stale.push(call);
            }
        }
    }
    assert!(stale.is_empty(), "{stale:?}");
}

async fn a_dropped_refresh_of_many_times_out_past_its_callers_runtime(world: &World) {
    join_all(Fate::ALL.map(async |fate| {
        let world = world.fresh();
        let node =
            world.builder().await.load_timeout(Duration::from_secs(1)).build().await.unwrap();
        node.put_many(world.db.insert_many([1, 2])).await.unwrap();
        let (mut gate, caller) = (world.db.hold_load_of(world.db.bump(1).id), node.clone());
        let (_gate, runtime) = elsewhere(async move || {
            tokio::select! {
                _ = caller.refresh_many_by_id(&[1, 2]) => unreachable!("its load is held"),
                () = gate.reached() => gate,
            }
        })
        .await;
        let _runtime = fate.befall(runtime);
        finishes(node.drain()).await.unwrap();
        assert_eq!(version(node.get_by_id(&1).await), Some(2), "{fate:?}");
    }))
    .await;
}

async fn a_dropped_save_outlives_its_callers_runtime(world: &World) {
    for (id, fate) in (1..).zip(Fate::ALL) {
        let node = world.node().await;
        node.put(world.db.insert(User::new(id))).await.unwrap();
        let (db, caller, (reply, replied)) =
            (world.db.clone(), node.clone(), oneshot::channel::<()>());
        let ((), runtime) = elsewhere(async move || {
            let committed = db.bump(id);
            drop(poll_once(caller.save(async move { replied.await.map(|()| committed) })).await);
            // Long enough for this runtime to take the write, if it were offered it.
            tokio::time::sleep(Duration::from_millis(20)).await;
        })
        .await;
        let _runtime = fate.befall(runtime);
        reply.send(()).unwrap();
        finishes(node.drain()).await.unwrap();
        assert_eq!(version(node.get_by_id(&id).await), Some(2), "{fate:?}");
    }
}

/// Neither the runtime that built the cache nor the caller's is left to ask the loader again.
async fn a_refresh_waits_out_the_lag_past_its_callers_runtime(world: &World) {
    with_enough_time(world, async |world, lag| {
        world.db.insert(User::new(1));
        let shared = world.share();
        let ((node, frozen), runtime) = elsewhere(async move || {
            let node = shared.builder().await.source_lag(lag).build().await.unwrap();
            tokio::time::sleep(lag + lag / 4).await;
            assert_eq!(id(node.get_by_email(&email(2)).await), None);
            shared.db.freeze_replica();
            let frozen = Instant::now();
            node.refresh_by_id(&shared.db.update(1, |user| user.email = email(2)).id)
                .await
                .unwrap();
            (node, frozen)
        })
        .await;
        drop(runtime);
        world.db.thaw_replica();
        let is_in_time = frozen.elapsed() < lag;
        finishes(node.drain()).await.unwrap();
        assert!(!is_in_time || id(node.get_by_email(&email(2)).await) == Some(1));
        is_in_time
    })
    .await;
}
