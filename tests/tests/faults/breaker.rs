//! Deadlines and the circuit breaker.

use std::time::Duration;

use cache_tests::eventually;
use futures_util::future::join_all;
use multi_index_cache::ErrorKind;

use crate::support::*;

/// A node whose calls time out. It starts lazily, in case the machine makes the first ones do so.
async fn impatient_node(database: &Database, url: &str) -> UserCache {
    let store = patient(url).timeout(Duration::from_secs(1)).lazy(true).connect().await.unwrap();
    let node = database.builder(&store).build().await.unwrap();
    synced(&node).await;
    node
}

#[tokio::test]
async fn a_missed_deadline_opens_the_breaker_and_later_reads_make_no_call() {
    let (redis, proxy, database) = proxied().await;
    let node = impatient_node(&database, &proxy.url()).await;
    let (read, reconnect) = (proxy.hold_reply(""), proxy.hold_request("HELLO"));

    assert_eq!(version(&node, 1).await, 1);
    read.reached().await;
    assert!(!node.health().store_reachable());
    assert!(node.stats().store_errors() > 0);

    let calls = proxy.count_round_trips("EVAL");
    for id in 2..=100 {
        assert_eq!(version(&node, id).await, 1);
    }
    assert_eq!((calls.get(), database.loads()), (0, 100));

    drop((read, reconnect));
    database.assert_recovered(&node, &database.node(&redis.url()).await).await;
}

#[tokio::test]
async fn the_breaker_stays_open_while_a_server_greets_but_runs_no_script() {
    let (redis, proxy, database) = proxied().await;
    let node = impatient_node(&database, &proxy.url()).await;
    let reconnects = proxy.count_round_trips("INFO");
    redis.run(&["CLIENT", "PAUSE", "600000", "WRITE"]).await;
    assert_eq!(version(&node, 1).await, 1);

    let calls = proxy.count_round_trips("EVALSHA");
    eventually("two attempts to reconnect", async || {
        version(&node, database.unused_id()).await;
        reconnects.get() >= 2
    })
    .await;
    assert_eq!(calls.get(), 0);

    redis.run(&["CLIENT", "UNPAUSE"]).await;
    database.assert_recovered(&node, &database.node(&redis.url()).await).await;
}

#[tokio::test]
async fn nothing_waits_for_a_time_out_once_the_breaker_is_open() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node(&proxy.url()).await;
    proxy.cut();
    breaker_opens(&node).await;
    // From here on, a call or a reconnect would take the store's time-out of an hour.
    proxy.silence();

    for id in 1..=100 {
        assert_eq!(version(&node, id).await, 1);
        assert_eq!(kind(database.write(&node, id).await), Some(ErrorKind::Unfinished));
        database.assert_current(&node, id).await;
    }
    assert_eq!(kind(finishes(node.clear()).await), Some(ErrorKind::Unfinished));
    assert_eq!(kind(finishes(node.sync()).await), Some(ErrorKind::Unfinished));
}

#[tokio::test]
async fn a_write_and_a_sync_have_deadlines_too() {
    let (_redis, proxy, database) = proxied().await;
    let writer = impatient_node(&database, &proxy.url()).await;
    let syncer = impatient_node(&database, &proxy.url()).await;
    proxy.silence();

    let (write, sync) = tokio::join!(database.write(&writer, 1), finishes(syncer.sync()));
    let error = write.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unfinished);
    assert!(error.to_string().contains("timed out"), "{error}");
    assert_eq!(kind(sync), Some(ErrorKind::Unavailable));
}

#[tokio::test]
async fn reads_are_merged_during_an_outage() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node(&proxy.url()).await;
    proxy.cut();
    breaker_opens(&node).await;

    let hold = database.hold_next_load();
    let release = async {
        eventually("all have arrived", async || node.stats().merged_waits() == 99).await;
        drop(hold);
    };
    let (versions, ()) = tokio::join!(join_all((0..100).map(|_| version(&node, 1))), release);
    assert_eq!((versions, database.loads()), (vec![1; 100], 1));
}

#[tokio::test]
async fn a_connection_that_breaks_once_fails_no_write() {
    let (redis, proxy, database) = proxied().await;
    let (a, b) = (database.node(&proxy.url()).await, database.node(&redis.url()).await);
    assert_eq!(version(&b, 1).await, 1);

    proxy.hold_request("EVALSHA").cut();
    database.write(&a, 1).await.unwrap();
    b.sync().await.unwrap();
    database.assert_current(&b, 1).await;
}
