//! A server that forgets, goes back in time, or has no room.

use std::convert::Infallible;

use cache_tests::eventually;
use cache_tests::servers::Redis;

use crate::support::*;

async fn two_nodes() -> (Redis, Database, UserCache, UserCache) {
    let (redis, database) = (Redis::start().await, Database::default());
    let (a, b) = (database.node(&redis.url()).await, database.node(&redis.url()).await);
    assert_eq!((version(&a, 1).await, version(&b, 1).await), (1, 1));
    (redis, database, a, b)
}

#[tokio::test]
async fn no_old_row_returns_after_a_restart_from_an_old_snapshot() {
    let (redis, database, a, b) = two_nodes().await;
    redis.run(&["SAVE"]).await;
    database.write(&a, 1).await.unwrap();

    redis.restart().await;
    assert_eq!(entity_keys(&redis).await.len(), 1, "the snapshot has the old row");
    database.assert_current(&a, 1).await;
    synced(&b).await;
    database.assert_current(&b, 1).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn a_node_that_never_saw_the_lost_write_rejects_the_snapshot_too() {
    let (redis, database, a, b) = two_nodes().await;
    redis.run(&["SAVE"]).await;
    database.write(&a, 1).await.unwrap();
    drop((a, b));

    redis.restart().await;
    assert_eq!(entity_keys(&redis).await.len(), 1, "the snapshot has the old row");
    database.assert_current(&database.node(&redis.url()).await, 1).await;
}

#[tokio::test]
async fn a_write_after_flushall_reaches_every_l1() {
    let (redis, database, a, b) = two_nodes().await;
    redis.run(&["FLUSHALL"]).await;
    database.write(&a, 1).await.unwrap();
    database.assert_current(&a, 1).await;
    eventually("B hears of it", async || version(&b, 1).await == 2).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn flushall_does_not_let_an_overtaken_load_through() {
    let (redis, database, a, b) = two_nodes().await;
    let mut hold = database.hold_next_load();
    let overtake = async {
        hold.reached().await;
        database.write(&a, 2).await.unwrap();
        // This wipes the mark that would have refused the fill.
        redis.run(&["FLUSHALL"]).await;
        drop(hold);
    };
    tokio::join!(version(&b, 2), overtake);

    synced(&b).await;
    for node in [&a, &b, &database.node(&redis.url()).await] {
        database.assert_current(node, 2).await;
    }
}

#[tokio::test]
async fn script_flush_costs_neither_an_error_nor_a_hit() {
    let (redis, database, a, b) = two_nodes().await;
    redis.run(&["SCRIPT", "FLUSH"]).await;
    a.put(database.update(1)).await.unwrap();
    redis.run(&["SCRIPT", "FLUSH"]).await;
    b.sync().await.unwrap();
    database.assert_current(&b, 1).await;

    assert_eq!(database.loads(), 1);
    for stats in [a.stats(), b.stats()] {
        assert_eq!((stats.store_errors(), stats.resets()), (0, 0));
    }
}

#[tokio::test]
async fn a_write_to_a_row_that_redis_evicted_still_reaches_every_l1() {
    let (redis, database, a, b) = two_nodes().await;
    redis.run(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1"]).await;
    eventually("the row is evicted", async || entity_keys(&redis).await.is_empty()).await;
    redis.run(&["CONFIG", "SET", "maxmemory", "0"]).await;
    assert!(b.peek_by_id(&1).is_some());

    database.write(&a, 1).await.unwrap();
    eventually("B hears of it", async || version(&b, 1).await == 2).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn rows_stay_current_under_constant_eviction() {
    let (redis, database, a, b) = two_nodes().await;
    let used: u64 = redis.info("memory").await["used_memory"].parse().unwrap();
    let limit = (used + 300_000).to_string();
    redis.run(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", &limit]).await;

    let mut round = 0;
    while redis.info("stats").await["evicted_keys"].parse::<u64>().unwrap() < 2_000 {
        round += 1;
        assert!(round < 200, "Redis evicts nothing");
        a.get_many_by_id(&Vec::from_iter(round * 100..(round + 1) * 100)).await.unwrap();
        a.put(database.update(1)).await.unwrap();
        b.sync().await.unwrap();
        database.assert_current(&a, 1).await;
        database.assert_current(&b, 1).await;
    }
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn a_full_server_still_takes_every_invalidation() {
    let (redis, database, a, b) = two_nodes().await;
    b.get_many_by_id(&[2, 3, 4]).await.unwrap();
    redis.run(&["CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", "1"]).await;
    // A script must be loadable on a full server as well.
    redis.run(&["SCRIPT", "FLUSH"]).await;

    database.write(&a, 1).await.unwrap();
    a.put(database.update(2)).await.unwrap();
    let row = database.update(3);
    let Ok(saved) = a.save(async { Ok::<_, Infallible>(row) }).await;
    assert!(saved.cache_error().is_none());
    assert_eq!(entity_keys(&redis).await.len(), 1, "only the unwritten row is left");

    b.sync().await.unwrap();
    for id in 1..=3 {
        database.assert_current(&a, id).await;
        database.assert_current(&b, id).await;
    }
    let loads = database.loads();
    assert_eq!((version(&a, 4).await, database.loads()), (1, loads), "L2 still answers");
    assert!(b.peek_by_id(&1).is_some(), "L1 still fills");

    database.update(4);
    a.clear().await.unwrap();
    b.sync().await.unwrap();
    database.assert_current(&b, 4).await;

    redis.run(&["CONFIG", "SET", "maxmemory", "0"]).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn misses_do_not_grow_a_full_server() {
    let (redis, database, a, _b) = two_nodes().await;
    redis.run(&["CONFIG", "SET", "maxmemory-policy", "noeviction", "maxmemory", "1"]).await;
    for id in 2..50 {
        database.assert_current(&a, id).await;
    }
    assert_eq!(entity_keys(&redis).await.len(), 1);
}
