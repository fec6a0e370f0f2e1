//! An increment is the one write that must not happen twice.

use std::time::Duration;

use cache_tests::eventually;
use multi_index_cache::{ErrorKind, RedisStore, ValueCache};

use crate::support::*;

async fn counters(store: RedisStore) -> ValueCache<i64> {
    let cache =
        ValueCache::builder("hits").store(store).max_staleness(NEVER).build().await.unwrap();
    in_step(&cache).await;
    cache
}

async fn in_step(cache: &ValueCache<i64>) {
    eventually("the node is in step", async || {
        cache.sync().await.is_ok() && cache.health().is_ready()
    })
    .await;
}

async fn count(cache: &ValueCache<i64>) -> i64 {
    in_step(cache).await;
    *cache.get("page").await.unwrap().unwrap()
}

#[tokio::test]
async fn an_increment_whose_reply_is_lost_is_applied_once() {
    let (redis, proxy, _) = proxied().await;
    let (a, b) =
        (counters(store(&proxy.url()).await).await, counters(store(&redis.url()).await).await);
    a.increment("page", 700_000_000).await.unwrap();

    proxy.hold_reply("700000001").cut();
    assert_eq!(kind(finishes(a.increment("page", 1)).await), Some(ErrorKind::OutcomeUnknown));
    assert!(!a.health().has_unfinished_writes());
    assert_eq!((count(&a).await, count(&b).await), (700_000_001, 700_000_001));
}

#[tokio::test]
async fn an_increment_that_arrives_after_its_deadline_is_applied_once_and_heard_by_its_sender() {
    let (redis, proxy, _) = proxied().await;
    let impatient = patient(&proxy.url()).timeout(Duration::from_secs(1)).lazy(true);
    let (a, b) = (
        counters(impatient.connect().await.unwrap()).await,
        counters(store(&redis.url()).await).await,
    );
    b.increment("page", 1).await.unwrap();

    let increment = proxy.hold_request("page");
    assert_eq!(kind(finishes(a.increment("page", 1)).await), Some(ErrorKind::OutcomeUnknown));
    assert_eq!(count(&a).await, 1);

    increment.release();
    eventually("it arrives", async || count(&b).await == 2).await;
    assert_eq!(count(&a).await, 2);
}

#[tokio::test]
async fn an_increment_is_not_queued_through_an_outage() {
    let (redis, proxy, _) = proxied().await;
    let (a, b) =
        (counters(store(&proxy.url()).await).await, counters(store(&redis.url()).await).await);
    a.increment("page", 1).await.unwrap();

    proxy.cut();
    eventually("the breaker opens", async || !a.health().store_reachable()).await;
    assert_eq!(kind(finishes(a.increment("page", 1)).await), Some(ErrorKind::Unavailable));
    assert!(!a.health().has_unfinished_writes());

    proxy.restore();
    assert_eq!((count(&a).await, count(&b).await), (1, 1));
    assert_eq!(a.increment("page", 1).await.unwrap(), 2);
}
