//! Reads through the tiers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use multi_index_cache::ErrorKind;

use crate::fixture::*;

suite!(
    one_load_by_email_serves_every_index_on_every_node,
    a_thousand_callers_cause_one_load,
    not_found_is_cached_in_both_tiers,
    a_zero_negative_ttl_caches_no_absence,
    every_waiter_gets_the_loaders_error_and_nothing_is_cached,
    clear_drops_one_namespace_on_every_node,
);

async fn one_load_by_email_serves_every_index_on_every_node(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    assert!(a.peek_by_id(&1).is_none());
    assert_eq!(id(a.get_by_email("User1@Example.com").await), Some(1));
    for node in [&a, &b] {
        let by_id = node.get_by_id(&1).await.unwrap().unwrap();
        let by_email = node.get_by_email(&email(1)).await.unwrap().unwrap();
        let by_external_id = node.get_by_external_id("ext-1").await.unwrap().unwrap();
        assert!(Arc::ptr_eq(&by_id, &by_email) && Arc::ptr_eq(&by_id, &by_external_id));
        assert!(Arc::ptr_eq(&by_id, &node.peek_by_email(&email(1)).unwrap()));
        assert_eq!(node.stats().entries(), 1);
    }
    assert_eq!(world.db.loads(), 1);
    assert_eq!((a.stats().l1_hits(), a.stats().l2_hits(), a.stats().loads()), (4, 0, 1));
    assert_eq!((b.stats().l1_hits(), b.stats().l2_hits(), b.stats().loads()), (1, 3, 0));
}

async fn a_thousand_callers_cause_one_load(world: &World) {
    world.db.insert(User::new(1));
    let node = world.node().await;
    let gate = world.db.hold_next_load();
    let mut callers = Vec::new();
    for _ in 0..1000 {
        callers.push(poll_once(node.get_by_id(&1)).await);
    }
    gate.release();
    assert!(join_all(callers).await.into_iter().all(|read| id(read) == Some(1)));
    assert_eq!((world.db.loads(), node.stats().merged_waits()), (1, 999));
}

async fn not_found_is_cached_in_both_tiers(world: &World) {
    let [a, b] = world.pair().await;
    for node in [&a, &a, &b] {
        assert_eq!(id(node.get_by_id(&1).await), None);
        assert_eq!(id(node.get_by_email(&email(1)).await), None);
    }
    assert_eq!((world.db.loads(), a.stats().absent_entries()), (2, 2));
}

async fn a_zero_negative_ttl_caches_no_absence(world: &World) {
    let node = world.builder().await.negative_ttl(Duration::ZERO).build().await.unwrap();
    assert_eq!(id(node.get_by_id(&1).await), None);
    world.db.insert(User::new(1));
    assert_eq!(id(node.get_by_id(&1).await), Some(1));
}

async fn every_waiter_gets_the_loaders_error_and_nothing_is_cached(world: &World) {
    world.db.insert(User::new(1));
    // A lease that the failed load kept would hold up the last read for an hour.
    let node = world.builder().await.load_lease(Duration::from_secs(3600)).build().await.unwrap();
    world.db.set_fault(Some(Fault::Error));
    for read in join_all((0..10).map(|_| node.get_by_id(&1))).await {
        let error = read.unwrap_err();
        assert_eq!((error.kind(), error.downcast_ref()), (ErrorKind::Loader, Some(&Refusal)));
        assert!(error.to_string().contains("the database refused"));
    }
    assert_eq!((world.db.loads(), node.stats().errors()), (1, 1));
    world.db.set_fault(None);
    assert_eq!(id(node.get_by_id(&1).await), Some(1));
}

async fn clear_drops_one_namespace_on_every_node(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    let other = world
        .builder()
        .await
        .namespace(format!("{}-other", world.namespace))
        .build()
        .await
        .unwrap();
    for node in [&a, &b, &other] {
        node.get_by_team_id(&1).await.unwrap();
        node.get_by_id(&2).await.unwrap();
    }
    world.db.bump(1);
    world.db.insert(User::new(2));
    a.clear().await.unwrap();
    for node in [&a, &b, &other] {
        node.sync().await.unwrap();
    }
    for node in [&a, &b] {
        assert_eq!(version(node.get_by_email(&email(1)).await), Some(2));
        assert_eq!(ids(node.get_by_team_id(&1).await), [1, 2]);
    }
    assert_eq!(version(other.get_by_id(&1).await), Some(1));
}

#[tokio::test]
async fn works_without_a_store() {
    let db = Database::default();
    db.insert(User::new(1));
    let node = UserCache::builder(Arc::new(db.clone())).build().await.unwrap();
    assert_eq!(id(node.get_by_email(&email(1)).await), Some(1));
    assert_eq!(id(node.get_by_id(&1).await), Some(1));
    node.put(db.bump(1)).await.unwrap();
    assert_eq!((version(node.get_by_external_id("ext-1").await), db.loads()), (Some(2), 1));
    db.bump(1);
    node.clear().await.unwrap();
    node.sync().await.unwrap();
    assert_eq!(version(node.get_by_id(&1).await), Some(3));
    assert!(node.health().is_ready());
}

#[tokio::test]
async fn dropping_the_last_handle_ends_the_tasks() {
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let node = World::memory().node().await;
    let (clone, weak) = (node.clone(), node.downgrade());
    drop(node);
    assert!(tasks() > 0 && weak.upgrade().is_some());
    drop(clone);
    assert!(weak.upgrade().is_none());
    cache_tests::eventually("the tasks end", async || tasks() == 0).await;
}

/// Handlers of a web framework need this of every call.
#[tokio::test]
async fn handles_and_their_futures_can_be_sent() {
    let world = World::memory();
    let user = world.db.insert(User::new(1));
    let node = world.node().await;
    let task = tokio::spawn(async move {
        node.save_by_id(&1, std::future::ready(Ok::<_, Refusal>(user.clone()))).await.unwrap();
        node.put_many(vec![user.clone()]).await.unwrap();
        node.invalidate_many([&user]).await.unwrap();
        node.invalidate_members_by_tags("tag").await.unwrap();
        node.refresh_many_by_email(&[email(1)]).await.unwrap();
        node.get_many_by_tenant_slug(&[("a", "b")]).await.unwrap();
        node.change_set().apply().await.unwrap();
        node.sync().await.unwrap();
        ids(node.get_by_domain("example.com").await)
    });
    assert_eq!(task.await.unwrap(), [1]);
}
