//! Losing a leader, a link, the store or the database.

use std::convert::Infallible;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cache_tests::eventually;
use cache_tests::proxy::Proxy;
use multi_index_cache::{ErrorKind, PostgresFeedBuilder, ReadOptions, ValueCache};
use sqlx::postgres::PgPoolOptions;

use crate::fixture::*;

#[tokio::test]
async fn without_proof_neither_tier_answers() {
    let world = World::redis().await;
    let (feed, link) = world.proxied_feed();
    let parts = world.parts(feed, world.store().await).await;
    let node = Parts { users: parts.users.fail_safe(HOUR, HOUR), ..parts }.build().await;
    node.name(1).await;
    assert!(!node.holds(1) && !node.users.health().is_ready(), "it starts untrusted");

    let stubborn = UserCache::builder(world.repo.clone())
        .store(node.store.as_ref().unwrap())
        .namespace("other");
    let stubborn =
        stubborn.follow(node.feed.table("users")).serve_through_outage(true).build().await.unwrap();
    let reports = ValueCache::<u8>::builder("reports").store(node.store.as_ref().unwrap());
    let reports = reports.depends_on(&node.users).build().await.unwrap();
    node.feed.start().await.unwrap();
    node.catch_up().await;
    node.warm(1).await;
    stubborn.get_by_id(&1).await.unwrap();
    reports.get_or_load("all", async { Ok::<_, Infallible>(1) }).await.unwrap();

    link.cut();
    world.run("UPDATE users SET name = 'new'").await;
    assert_eq!(node.feed.sync().await.unwrap_err().kind(), ErrorKind::Unavailable);
    let health = node.users.health();
    assert!(
        !health.is_ready() && !health.serves_l1() && health.feed().unwrap().last_error().is_some(),
        "{health:?}"
    );
    assert!(!stubborn.health().is_ready());
    assert!(!node.holds(1) && reports.get("all").await.unwrap().is_none());
    assert!(
        node.users.get_by_id_with(&1, ReadOptions::new().cached_only()).await.unwrap().is_none()
    );
    world.repo.fails_on_first.store(true, SeqCst);
    assert!(node.users.get_by_id(&1).await.is_err(), "nor does the fail-safe");
    assert_eq!(stubborn.peek_by_id(&1).unwrap().name, "old");
    world.repo.fails_on_first.store(false, SeqCst);

    link.restore();
    assert_eq!(node.name_after_sync(1).await, "new");
    node.warm(1).await;
    assert_eq!(stubborn.get_by_id(&1).await.unwrap().unwrap().name, "new");
}

#[tokio::test]
async fn another_node_takes_over_from_a_leader_that_is_gone_or_silent() {
    let world = World::redis().await;
    for fault in [Proxy::cut, Proxy::silence] {
        let (feed, link) = world.proxied_feed();
        let leader = world.node_on(feed).await;
        let node = world.node_on(world.feed().max_lag(4 * SHORT_LAG)).await;
        node.warm(1).await;
        fault(&link);
        world.run("UPDATE users SET name = name || '+'").await;
        let name: String = world.postgres.value("SELECT min(name) FROM users").await;
        assert_eq!(node.name_after_sync(1).await, name);
        assert!(node.feed.health().is_leader() && node.feed.health().restarts() > 0);

        link.restore();
        assert_eq!(leader.name_after_sync(1).await, name);
        drop((leader, node));
        world.postgres.wait_for("SELECT WHERE NOT EXISTS (SELECT FROM pg_replication_slots)").await;
    }
}

#[tokio::test]
async fn a_leader_that_loses_redis_gives_way() {
    let world = World::redis().await;
    let link = Proxy::start(world.redis.as_ref().unwrap().port());
    let feed = || world.feed().name("one").max_lag(SHORT_LAG);
    let leader =
        world.parts(feed(), Some(connect(&link.url(), SHORT_LAG).await)).await.start().await;
    let node = world.node_on(feed()).await;
    node.warm(1).await;
    link.cut();
    // No row changes, so only the tokens that it cannot relay show it.
    eventually("the other node leads", async || node.feed.health().is_leader()).await;
    world.run("UPDATE users SET name = 'new'").await;
    assert_eq!(node.name_after_sync(1).await, "new");
    assert!(!leader.feed.health().is_leader());
}

#[tokio::test]
async fn a_token_waits_for_an_invalidation_that_redis_has_yet_to_take() {
    let world = World::redis().await;
    let leader = world.node().await;
    let node = world.node().await;
    node.warm(1).await;
    let redis = world.redis.as_ref().unwrap();
    // The leader can still relay, and cannot invalidate.
    redis
        .run(&["ACL", "SETUSER", "default", "resetkeys", "~mic:1:default:%24feed:*", "%R~mic:*"])
        .await;
    world.run("UPDATE users SET name = 'new'").await;
    eventually("the write is queued", async || leader.users.health().has_unfinished_writes()).await;
    let lag = || node.feed.health().lag().unwrap();
    eventually("no proof comes", async || lag() > Duration::from_millis(2500)).await;
    redis.run(&["ACL", "SETUSER", "default", "allkeys"]).await;
    assert_eq!(node.name_after_sync(1).await, "new");
}

/// A node that holds user 1. Its feed and its cache each have their own connections to Redis, through the proxy.
async fn node_with_two_buses(world: &World, feed: PostgresFeedBuilder) -> (Node, Proxy) {
    let bus = Proxy::start(world.redis.as_ref().unwrap().port());
    let parts = world.parts(feed.name("one"), Some(connect(&bus.url(), SHORT_LAG).await)).await;
    let users = parts.users.store(connect(&bus.url(), SHORT_LAG).await);
    let node = Parts { users, ..parts }.start().await;
    node.warm(1).await;
    (node, bus)
}

#[tokio::test]
async fn sync_waits_for_the_invalidations_that_its_token_has_overtaken() {
    let world = World::redis().await;
    let _leader = world.node_on(world.feed().name("one")).await;
    let (node, bus) = node_with_two_buses(&world, world.feed()).await;
    let message = bus.hold_reply("+id:1");
    world.run("UPDATE users SET name = 'new' WHERE id = 1").await;
    message.reached().await;
    assert!(node.feed.sync().await.is_err() || !node.holds(1));
}

#[tokio::test]
async fn after_a_gap_a_token_that_overtakes_the_invalidations_proves_nothing() {
    let world = World::redis().await;
    let _leader = world.node_on(world.feed().name("one")).await;
    let (feed, link) = world.proxied_feed();
    let (node, bus) = node_with_two_buses(&world, feed).await;
    link.cut();
    eventually("the proof runs out", async || !node.holds(1)).await;
    let message = bus.hold_reply("+id:1");
    world.run("UPDATE users SET name = 'new' WHERE id = 1").await;
    message.reached().await;
    link.restore();
    let restored = Instant::now();
    eventually("a proof comes", async || node.feed.health().lag().unwrap() < restored.elapsed())
        .await;
    assert!(node.users.peek_by_id(&1).is_none_or(|user| user.name == "new"));
}

#[tokio::test]
async fn a_crash_that_takes_back_a_cached_commit_takes_it_out_of_the_cache() {
    let world = World::memory().await;
    let standby = world.postgres.standby("standby", world.postgres.port()).await;
    standby.kill();
    let (feed, link) = world.proxied_feed();
    let node = world.node_on(feed.max_lag(HOUR)).await;
    world.run("UPDATE users SET name = 'lost'").await;
    assert_eq!(node.name_after_sync(1).await, "lost");

    world.postgres.kill();
    standby.restart().await;
    standby.run("SELECT pg_promote()").await;
    link.redirect(standby.port());
    node.catch_up().await;
    assert!(!node.holds(1) && node.feed.health().restarts() == 2);
}

#[tokio::test]
async fn the_feed_neither_holds_the_log_nor_holds_up_a_shutdown() {
    let world = World::memory().await;
    let node = world.node_on(world.feed().max_lag(HOUR)).await;
    world.run("INSERT INTO teams SELECT generate_series(10, 1000)").await;
    let written: String = world.postgres.value("SELECT pg_current_wal_lsn()::text").await;
    world
        .postgres
        .wait_for(&format!(
            "SELECT FROM pg_replication_slots WHERE confirmed_flush_lsn >= '{written}'"
        ))
        .await;

    node.warm(1).await;
    world.postgres.stop().await;
    world.postgres.restart().await;
    world.run("UPDATE users SET name = 'new'").await;
    assert_eq!(node.name_after_sync(1).await, "new");
}

#[tokio::test]
async fn a_new_leader_that_an_open_transaction_holds_up_says_so_and_blocks_no_write() {
    let world = World::memory().await;
    let open = world.begin("UPDATE users SET name = 'new' WHERE id = 1").await;
    let node =
        world.parts(world.feed().max_lag(SHORT_LAG), world.store().await).await.build().await;
    node.feed.start().await.unwrap();
    world.run("UPDATE users SET name = 'other' WHERE id = 2").await;
    assert_eq!(
        (node.name(2).await.unwrap(), node.name(1).await.unwrap()),
        ("other".into(), "old".into())
    );
    let says_so = async || {
        node.feed
            .health()
            .last_error()
            .is_some_and(|error| error.contains("open write transactions"))
    };
    eventually("the error names the cause", says_so).await;
    open.commit().await;
    assert_eq!(node.name_after_sync(1).await, "new");
}

#[tokio::test]
async fn a_leader_that_drops_one_of_its_caches_gives_way() {
    let world = World::memory().await;
    let (Node { feed, users, .. }, node) = (world.node().await, world.node().await);
    node.warm(1).await;
    drop(users);
    world.run("UPDATE users SET name = 'new'").await;
    assert_eq!(node.name_after_sync(1).await, "new");
    assert!(!feed.health().is_leader() && feed.health().last_error().unwrap().contains("dropped"));
}

#[tokio::test]
async fn without_a_store_a_dropped_cache_does_not_stop_the_others() {
    let world = World::on(Shared::Nothing).await;
    let node = world.parts(world.feed(), None).await.build().await;
    let other = UserCache::builder(world.repo.clone()).follow(node.feed.table("users"));
    let other = other.build().await.unwrap();
    node.feed.start().await.unwrap();
    node.warm(1).await;
    drop(other);
    world.run("UPDATE users SET name = 'new'").await;
    assert_eq!(node.name_after_sync(1).await, "new");
}

#[tokio::test]
async fn a_slot_that_waits_for_an_open_transaction_goes_with_its_node() {
    let world = World::memory().await;
    let _open = world.begin("UPDATE users SET name = 'new'").await;
    let node =
        world.parts(world.feed().max_lag(SHORT_LAG), world.store().await).await.build().await;
    node.feed.start().await.unwrap();
    world.postgres.wait_for("SELECT FROM pg_replication_slots").await;
    drop(node);
    world.postgres.wait_for("SELECT WHERE NOT EXISTS (SELECT FROM pg_replication_slots)").await;
}

#[tokio::test]
async fn a_leader_whose_loader_is_broken_gives_way() {
    let mut world = World::memory().await;
    let feed = || world.feed().max_lag(SHORT_LAG);
    let (first, second) = (feed(), feed());
    let leader = world.node_on(first).await;
    let broken = std::mem::take(&mut world.repo.fails_on_first);
    let node = world.node_on(second).await;
    broken.store(true, SeqCst);
    eventually("the other node leads", async || {
        world.run("UPDATE users SET name = 'new' WHERE id = 1").await;
        node.feed.health().is_leader()
    })
    .await;
    assert!(leader.feed.health().last_error().unwrap().contains("keeps failing"));
}

#[tokio::test]
async fn callers_who_sync_while_they_hold_the_whole_pool_get_their_answer() {
    // The pool's own time limit may be longer than the feed's patience, or just shorter.
    tokio::join!(
        sync_with_the_whole_pool_held(HOUR),
        sync_with_the_whole_pool_held(Duration::from_millis(2800))
    );
}

async fn sync_with_the_whole_pool_held(acquire_timeout: Duration) {
    let mut world = World::memory().await;
    let pool = PgPoolOptions::new().max_connections(2).acquire_timeout(acquire_timeout);
    world.repo.pool = pool.connect_lazy(&world.postgres.url()).unwrap();
    let parts =
        world.parts(world.feed().max_lag(Duration::from_secs(12)), world.store().await).await;
    let mut others = Vec::new();
    for namespace in ["a", "b", "c", "d"] {
        let other = UserCache::builder(world.repo.clone()).store(parts.store.as_ref().unwrap());
        others.push(
            other.namespace(namespace).follow(parts.feed.table("users")).build().await.unwrap(),
        );
    }
    let node = parts.start().await;
    assert_eq!(node.id("new@x").await, None);
    let mut held = Vec::new();
    for _ in 0..world.repo.pool.options().get_max_connections() {
        held.push(world.repo.pool.acquire().await.unwrap());
    }
    world.run("UPDATE users SET email = 'new@x' WHERE id = 1").await;
    node.feed.sync().await.unwrap();
    drop(held);
    assert_eq!((node.id("new@x").await, node.feed.health().restarts()), (Some(1), 1));
}
