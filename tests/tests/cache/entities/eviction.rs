//! The limits of L1, under both policies.

use std::time::Duration;

use cache_tests::eventually;
use multi_index_cache::{Builder, Cache, Eviction};

use crate::fixture::*;

fn builder() -> Builder<Cache<User>> {
    UserCache::builder(Database::default())
}

async fn put_all(node: &UserCache, ids: impl IntoIterator<Item = u64>) {
    for id in ids {
        node.put(User::new(id)).await.unwrap();
    }
}

/// The ids in L1, which every index must agree on.
fn held(node: &UserCache, ids: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let is_held = |id: &u64| {
        let by_email = node.peek_by_email(&email(*id)).is_some();
        assert_eq!(by_email, node.peek_by_id(id).is_some());
        by_email
    };
    ids.into_iter().filter(is_held).collect()
}

#[tokio::test]
async fn a_scan_does_not_push_out_what_is_read_through_any_index() {
    let node = builder().capacity(100).build().await.unwrap();
    put_all(&node, 0..50).await;
    assert!((0..50).all(|id| node.peek_by_external_id(&format!("ext-{id}")).is_some()));
    put_all(&node, 50..2000).await;
    assert_eq!((node.stats().entries(), node.stats().evictions()), (100, 1900));
    let kept = held(&node, 0..2000);
    assert_eq!((kept.len(), &kept[..50]), (100, Vec::from_iter(0..50).as_slice()));
}

#[tokio::test]
async fn absences_are_bounded_and_push_no_entity_out() {
    let node = builder().capacity(100).build().await.unwrap();
    put_all(&node, 0..100).await;
    node.get_many_by_id(&Vec::from_iter(100..5000)).await.unwrap();
    assert_eq!((held(&node, 0..100).len(), node.stats().absent_entries()), (100, 100));
}

#[tokio::test]
async fn a_weigher_limits_the_bytes() {
    let node = builder().max_bytes(1000, |user| user.tenant.len()).build().await.unwrap();
    let weighing = |id, bytes| User { tenant: "x".repeat(bytes), ..User::new(id) };
    node.put_many((0..50).map(|id| weighing(id, 100))).await.unwrap();
    assert_eq!((node.stats().entries(), node.stats().weight()), (10, 1000));
    let some = held(&node, 0..50)[0];
    node.put(weighing(some, 550)).await.unwrap();
    assert_eq!((node.stats().entries(), node.stats().weight()), (5, 950));
    node.put(weighing(some, 1001)).await.unwrap();
    assert_eq!((held(&node, [some]), node.stats().weight()), (vec![], 400));
}

#[tokio::test]
async fn a_read_through_one_index_keeps_an_entity_from_going_idle_in_all() {
    let node = builder().time_to_idle(Duration::from_secs(1)).build().await.unwrap();
    put_all(&node, [1, 2]).await;
    let only_one_is_left =
        async || node.peek_by_email(&email(1)).is_some() && node.stats().entries() == 1;
    eventually("the idle one goes", only_one_is_left).await;
    assert_eq!(held(&node, [1, 2]), [1]);
    tokio::time::sleep(Duration::from_millis(1020)).await;
    assert!(held(&node, [1]).is_empty());
}

#[tokio::test]
async fn a_collection_discards_the_old_generation_but_for_what_was_read() {
    let node = builder()
        .eviction(Eviction::Generational { limit: Some(10), period: None })
        .build()
        .await
        .unwrap();
    node.get_many_by_id(&[100, 101]).await.unwrap();
    put_all(&node, 0..15).await;
    assert_eq!((node.stats().entries(), node.stats().absent_entries()), (15, 2));
    node.peek_by_email(&email(3)).unwrap();
    node.get_by_id(&100).await.unwrap();
    put_all(&node, 15..20).await;
    assert_eq!((node.stats().entries(), node.stats().absent_entries()), (11, 1));
    assert_eq!(held(&node, 0..10), [3]);
}

#[tokio::test]
async fn reads_cannot_grow_the_generations_past_their_limit() {
    let node = builder()
        .eviction(Eviction::Generational { limit: Some(10), period: None })
        .build()
        .await
        .unwrap();
    for id in 0..200 {
        put_all(&node, [id]).await;
        (0..=id).for_each(|id| drop(node.peek_by_id(&id)));
        assert!(node.stats().entries() <= 20);
    }
}

#[tokio::test]
async fn generations_are_collected_on_a_period() {
    let period = Some(Duration::from_millis(20));
    let node =
        builder().eviction(Eviction::Generational { limit: None, period }).build().await.unwrap();
    put_all(&node, 0..5).await;
    eventually("two collections", async || node.stats().evictions() == 5).await;
    assert!(held(&node, 0..5).is_empty());
}

#[tokio::test]
async fn an_evicted_entity_leaves_a_key_that_another_has_taken() {
    let db = Database::default();
    let node = UserCache::builder(db.clone()).capacity(2).build().await.unwrap();
    for (id, key) in [(1, 100), (2, 100), (3, 300)] {
        db.insert(User { email: email(key), ..User::new(id) });
        node.get_by_id(&id).await.unwrap();
    }
    assert!(node.peek_by_id(&1).is_none());
    assert_eq!(node.peek_by_email(&email(100)).unwrap().id, 2);
}
