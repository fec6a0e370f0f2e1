//! TTLs, refresh ahead of expiry, and the fail-safe.

use std::time::Duration;

use cache_tests::eventually;
use multi_index_cache::{Builder, Cache, ErrorKind, ReadOptions};
use tokio::time::sleep;

use crate::fixture::*;

suite!(
    a_copy_from_l2_ends_with_the_entry,
    a_local_ttl_sends_reads_back_to_l2,
    a_hit_near_expiry_refreshes_once_for_the_fleet,
    a_refresh_goes_through_the_fence,
    the_fail_safe_serves_an_expired_entity_but_never_an_invalidated_one,
    the_fail_safe_covers_a_slow_loader,
);

const SHORT: Duration = Duration::from_millis(100);
const HOUR: Duration = Duration::from_secs(3600);

async fn a_copy_from_l2_ends_with_the_entry(world: &World) {
    world.db.insert(User::new(1));
    let (a, b) = (world.builder().await.ttl(SHORT * 3).build().await.unwrap(), world.node().await);
    a.get_by_id(&1).await.unwrap();
    let copied = b.get_by_email_with(&email(1), ReadOptions::new().cached_only()).await.unwrap();
    assert_eq!(b.stats().entries(), u64::from(copied.is_some()));
    sleep(SHORT * 3).await;
    assert!(b.peek_by_id(&1).is_none() && b.peek_by_email(&email(1)).is_none());
    world.db.bump(1);
    assert_eq!(version(b.get_by_email(&email(1)).await), Some(2));
}

async fn a_local_ttl_sends_reads_back_to_l2(world: &World) {
    let node = world.builder().await.local_ttl(SHORT).build().await.unwrap();
    node.put(User::new(1)).await.unwrap();
    sleep(SHORT).await;
    assert_eq!((id(node.get_by_id(&1).await), node.stats().l2_hits()), (Some(1), 1));
}

/// Caches version 1 with a minute to live, on a node that refreshes in the last two.
async fn refreshing(world: &World) -> UserCache {
    let builder = world.builder().await.ttl(HOUR).refresh_ahead(Duration::from_secs(120));
    let node = builder.load_lease(HOUR).build().await.unwrap();
    node.get_by_id_with(&1, ReadOptions::new().expiry(Duration::from_secs(60))).await.unwrap();
    node
}

async fn a_hit_near_expiry_refreshes_once_for_the_fleet(world: &World) {
    world.db.insert(User::new(1));
    let nodes = [refreshing(world).await, refreshing(world).await];
    world.db.bump(1);
    let mut gate = world.db.hold_next_load();
    for node in nodes.iter().cycle().take(10) {
        assert_eq!(version(node.get_by_id(&1).await), Some(1));
    }
    gate.reached().await;
    gate.release();
    for node in &nodes {
        eventually("the refresh lands", async || node.peek_by_id(&1).unwrap().version == 2).await;
    }
    assert_eq!(world.db.loads(), 2);
}

async fn a_refresh_goes_through_the_fence(world: &World) {
    world.db.insert(User::new(1));
    let node = refreshing(world).await;
    let mut gate = world.db.hold_next_load();
    node.get_by_id(&1).await.unwrap();
    gate.reached().await;
    node.put(world.db.bump(1)).await.unwrap();
    gate.release();
    eventually("the refresh is refused", async || node.stats().refused_fills() > 0).await;
    assert_eq!(
        [version(node.get_by_id(&1).await), version(world.node().await.get_by_id(&1).await)],
        [Some(2); 2]
    );
}

/// Holds users 1 and 2 and their team's list, all expired.
async fn expired(world: &World, builder: Builder<Cache<User>>) -> UserCache {
    world.db.insert_many([1, 2]);
    let node = builder.build().await.unwrap();
    node.get_by_team_id_with(&1, ReadOptions::new().expiry(SHORT)).await.unwrap();
    sleep(SHORT + SHORT / 10).await;
    node
}

async fn the_fail_safe_serves_an_expired_entity_but_never_an_invalidated_one(world: &World) {
    let node = expired(world, world.builder().await.fail_safe(HOUR, HOUR)).await;
    world.db.set_fault(Some(Fault::Error));
    assert!(node.peek_by_id(&1).is_none());
    assert_eq!(version(node.get_by_email(&email(1)).await), Some(1));
    assert_eq!(ids(node.get_by_team_id(&1).await), [1, 2]);
    assert_eq!(node.stats().stale_hits(), 4);

    // The invalidation comes while the load that will fail is under way.
    let mut gate = world.db.hold_next_load();
    let read = poll_once(node.get_by_id(&1)).await;
    gate.reached().await;
    world.node().await.invalidate_by_id(&1).await.unwrap();
    node.sync().await.unwrap();
    gate.release();
    assert_eq!(read.await.unwrap_err().kind(), ErrorKind::Loader);
}

async fn the_fail_safe_covers_a_slow_loader(world: &World) {
    let node =
        expired(world, world.builder().await.fail_safe(HOUR, Duration::from_millis(10))).await;
    world.db.bump(1);
    let mut gate = world.db.hold_next_load();
    for _ in 0..3 {
        assert_eq!(version(node.get_by_id(&1).await), Some(1));
    }
    gate.reached().await;
    gate.release();
    eventually("the load goes on", async || {
        node.peek_by_id(&1).is_some_and(|user| user.version == 2)
    })
    .await;
    assert_eq!(world.db.loads(), 2);
}

#[tokio::test]
async fn the_fail_safe_ends_with_its_grace_and_is_off_by_default() {
    for grace in [Some(SHORT), None] {
        let world = World::memory();
        let builder = world.builder().await;
        let node = expired(
            &world,
            if let Some(grace) = grace { builder.fail_safe(grace, HOUR) } else { builder },
        )
        .await;
        sleep(grace.unwrap_or_default()).await;
        world.db.set_fault(Some(Fault::Error));
        assert!(node.get_by_id(&1).await.is_err());
    }
}

#[tokio::test]
async fn jitter_only_shortens_the_ttl() {
    let world = World::redis().await;
    let node = world.builder().await.ttl(HOUR * 10).ttl_jitter(0.5).build().await.unwrap();
    node.put_many((0..100).map(User::new)).await.unwrap();
    let mut hours = Vec::new();
    for id in 0..100 {
        hours.push(
            world.server().command::<f64>(&["TTL", &world.redis_key(&format!("id:{id}"))]).await
                / 3600.0,
        );
    }
    assert!(hours.iter().all(|left| (4.9..=10.0).contains(left)));
    assert!(hours.iter().any(|&left| left < 7.0) && hours.iter().any(|&left| left > 8.0));
}

#[tokio::test]
async fn an_entry_expires_while_the_runtime_is_blocked() {
    let node = UserCache::builder(Database::default()).ttl(SHORT).build().await.unwrap();
    node.put(User::new(1)).await.unwrap();
    std::thread::sleep(SHORT);
    assert!(node.peek_by_id(&1).is_none());
    eventually("the sweep frees it", async || node.stats().entries() == 0).await;
}
