//! A node that cannot hear the others: the heartbeat, `max_staleness` and reconnects.

use cache_tests::eventually;
use multi_index_cache::{Event, RedisStore};
use tokio::time::sleep;

use crate::support::*;

#[tokio::test]
async fn a_write_during_a_cut_subscription_is_seen_after_the_reconnect() {
    let (redis, proxy, database) = proxied().await;
    let (a, b) = (database.node(&redis.url()).await, database.node(&proxy.url()).await);
    assert_eq!(version(&b, 1).await, 1);
    let mut changes = b.changes();

    proxy.cut_subscribers();
    eventually("B notices", async || !b.health().bus_live()).await;
    database.write(&a, 1).await.unwrap();
    proxy.restore();

    eventually("B reconnects", async || b.health().is_ready()).await;
    database.assert_current(&b, 1).await;
    assert!(matches!(finishes(changes.recv()).await, Some(Event::Reset)));
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn killed_subscribers_come_back_with_an_empty_l1() {
    let (redis, proxy, database) = proxied().await;
    let (a, b) = (database.node(&redis.url()).await, database.node(&proxy.url()).await);
    assert_eq!(version(&b, 1).await, 1);

    let resubscription = proxy.hold_request("SSUBSCRIBE");
    let killed: u32 = redis.command(&["CLIENT", "KILL", "TYPE", "pubsub"]).await;
    assert_eq!(killed, 2);
    resubscription.reached().await;
    database.write(&a, 1).await.unwrap();
    resubscription.release();

    eventually("B reconnects", async || b.health().is_ready()).await;
    database.assert_current(&b, 1).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn a_silent_link_ends_the_trust_in_l1_within_max_staleness() {
    let (redis, proxy, database) = proxied().await;
    let a = database.node(&redis.url()).await;
    // The default time-outs, since a read must give up on the silent link.
    let store = RedisStore::builder(proxy.url()).lazy(true).connect().await.unwrap();
    let b = database.builder(&store).max_staleness(BRIEF).build().await.unwrap();
    eventually("B caches", async || version(&b, 1).await == 1 && b.peek_by_id(&1).is_some()).await;

    proxy.silence();
    database.write(&a, 1).await.unwrap();
    sleep(BRIEF).await;
    assert_eq!(b.peek_by_id(&1), None);
    let health = b.health();
    assert!(!health.serves_l1() && !health.bus_live() && !health.is_ready(), "{health:?}");
    database.assert_current(&b, 1).await;

    proxy.restore();
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn a_node_that_only_lost_the_bus_reads_from_l2() {
    let (redis, proxy, database) = proxied().await;
    let a = database.node(&redis.url()).await;
    let b = database.node_with(&proxy.url(), |node| node.max_staleness(BRIEF)).await;
    assert_eq!(version(&b, 1).await, 1);

    proxy.silence_subscribers();
    a.put(database.update(1)).await.unwrap();
    sleep(BRIEF).await;
    database.assert_current(&b, 1).await;
    assert_eq!(database.loads(), 1);
    assert!(b.health().store_reachable());
}

#[tokio::test]
async fn the_heartbeat_keeps_an_idle_l1_trusted() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node_with(&proxy.url(), |node| node.max_staleness(BRIEF)).await;
    version(&node, 1).await;

    sleep(2 * BRIEF).await;
    eventually("L1 still has the row", async || node.peek_by_id(&1).is_some()).await;
    assert_eq!(node.stats().resets(), 0);
}

#[tokio::test]
async fn a_late_heartbeat_proves_only_the_time_when_it_was_sent() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node_with(&proxy.url(), |node| node.max_staleness(BRIEF)).await;
    let late = proxy.hold_reply("master");
    late.reached().await;
    sleep(BRIEF).await;

    // The next beat is sent only when the late one has been counted.
    let next = proxy.hold_reply("master");
    late.release();
    next.reached().await;
    assert!(!node.health().serves_l1());
    assert!(node.health().heartbeat_age().unwrap() >= BRIEF - BRIEF / 10);

    next.release();
    eventually("L1 is trusted again", async || node.health().serves_l1()).await;
}

#[tokio::test]
async fn sync_reflects_a_write_whose_message_never_comes() {
    let (redis, proxy, database) = proxied().await;
    let a = database.node(&redis.url()).await;
    let store = RedisStore::builder(proxy.url()).lazy(true).connect().await.unwrap();
    let b = database.builder(&store).build().await.unwrap();
    synced(&b).await;
    assert_eq!(version(&b, 1).await, 1);

    proxy.silence_subscribers();
    database.write(&a, 1).await.unwrap();
    assert_eq!(version(&b, 1).await, 1);
    eventually("sync succeeds", async || b.sync().await.is_ok()).await;
    database.assert_current(&b, 1).await;
}

#[tokio::test]
async fn a_deaf_node_lets_no_caller_join_a_load_older_than_max_staleness() {
    let (redis, proxy, database) = proxied().await;
    let a = database.node(&redis.url()).await;
    let b = database.node_with(&proxy.url(), |node| node.max_staleness(BRIEF)).await;
    proxy.cut();
    breaker_opens(&b).await;

    let mut hold = database.hold_next_load();
    let first = tokio::spawn({
        let b = b.clone();
        async move { version(&b, 1).await }
    });
    hold.reached().await;
    database.write(&a, 1).await.unwrap();
    sleep(BRIEF).await;
    assert_eq!(version(&b, 1).await, 2);

    drop(hold);
    first.await.unwrap();
    assert_eq!(version(&b, 1).await, 2);
}

#[tokio::test]
async fn serve_through_outage_keeps_l1_until_the_bus_is_back() {
    let (redis, proxy, database) = proxied().await;
    let a = database.node(&redis.url()).await;
    let b = database
        .node_with(&proxy.url(), |node| node.max_staleness(BRIEF).serve_through_outage(true))
        .await;
    assert_eq!((version(&b, 1).await, version(&b, 2).await), (1, 1));

    proxy.cut();
    database.write(&a, 1).await.unwrap();
    sleep(BRIEF).await;
    assert_eq!(version(&b, 1).await, 1);
    assert_eq!(database.loads(), 2);
    assert!(b.health().serves_l1() && !b.health().is_ready());

    // Its own writes still count.
    database.write(&b, 2).await.unwrap_err();
    database.assert_current(&b, 2).await;

    proxy.restore();
    eventually("B reconnects", async || b.health().is_ready()).await;
    database.assert_current(&b, 1).await;
}

#[tokio::test]
async fn both_connections_follow_an_address_that_now_leads_to_another_server() {
    for kind in ["pubsub", "normal"] {
        let (old, proxy, database) = proxied().await;
        let new = cache_tests::servers::Redis::start().await;
        let (a, b) = (database.node(&new.url()).await, database.node(&proxy.url()).await);
        assert_eq!(version(&b, 1).await, 1);
        proxy.redirect(new.port());
        old.run(&["CLIENT", "KILL", "TYPE", kind]).await;
        database.assert_recovered(&a, &b).await;
    }
}
