//! Dropping the last handles leaves nothing behind.

use cache_tests::eventually;
use cache_tests::proxy::{Network, Proxy};
use cache_tests::servers::{Cluster, Redis, Sentinel};
use multi_index_cache::ValueCache;
use tokio::runtime::Handle;

use crate::support::*;

async fn no_task_is_left() {
    eventually("every task ends", async || Handle::current().metrics().num_alive_tasks() == 0)
        .await;
}

async fn leaves_nothing(url: &str, ports: Vec<u16>, masters: &[&Redis]) {
    let (network, database) = (Network::start(ports), Database::default());
    let open = |count: fn(&Proxy) -> usize| network.proxies().map(count).sum::<usize>();
    let store = store(&network.url(url)).await;
    let users = database.builder(&store).build().await.unwrap();
    let hits = ValueCache::<i64>::builder("hits").store(&store).build().await.unwrap();
    assert_eq!(open(Proxy::subscribers), masters.len(), "the caches share their connections");
    version(&users, 1).await;

    drop(hits);
    for master in masters {
        eventually("only the users' channels are left", async || {
            let channels = channels(master).await;
            !channels.is_empty() && channels.iter().all(|channel| channel.contains(":user:"))
        })
        .await;
    }
    database.write(&database.node(url).await, 1).await.unwrap();
    eventually("the other cache still hears", async || version(&users, 1).await == 2).await;
    assert_eq!(users.stats().resets(), 0, "and it never lost its subscription");

    let (weak, mut changes) = (users.downgrade(), users.changes());
    drop(users);
    assert!(weak.upgrade().is_none());
    assert!(finishes(changes.recv()).await.is_none());
    eventually("the subscriptions end", async || open(Proxy::subscribers) == 0).await;

    // The store is as good as new, and a cache alone keeps it open.
    let users = database.builder(&store).build().await.unwrap();
    drop(store);
    database.assert_recovered(&database.node(url).await, &users).await;
    drop(users);
    eventually("the connections close", async || open(Proxy::connections) == 0).await;
    no_task_is_left().await;
}

#[tokio::test]
async fn on_a_single_server() {
    let redis = Redis::start().await;
    leaves_nothing(&redis.url(), vec![redis.port()], &[&redis]).await;
}

#[tokio::test]
async fn on_sentinel() {
    let group = Sentinel::start().await;
    leaves_nothing(&group.url(), group.ports().collect(), &[group.master()]).await;
}

#[tokio::test]
async fn on_cluster() {
    let cluster = Cluster::start().await;
    let masters = Vec::from_iter(cluster.nodes());
    leaves_nothing(&cluster.url(), cluster.nodes().map(Redis::port).collect(), &masters).await;
}

#[tokio::test]
async fn a_cache_on_the_same_channel_keeps_its_subscription() {
    let (redis, database) = (Redis::start().await, Database::default());
    let store = store(&redis.url()).await;
    let kept = database.builder(&store).build().await.unwrap();
    drop(database.builder(&store).build().await.unwrap());
    database.assert_recovered(&database.node(&redis.url()).await, &kept).await;
    assert_eq!(kept.stats().resets(), 0);
}

#[tokio::test]
async fn a_cache_that_is_rebuilt_at_once_hears_the_bus() {
    let (redis, database) = (Redis::start().await, Database::default());
    let (store, writer) = (store(&redis.url()).await, database.node(&redis.url()).await);
    let other = ValueCache::<i64>::builder("hits").store(&store).build().await.unwrap();
    for _ in 0..30 {
        let node = finishes(database.builder(&store).build()).await.unwrap();
        database.assert_recovered(&writer, &node).await;
    }
    assert!(other.health().is_ready());
}

#[tokio::test]
async fn during_an_outage_with_writes_in_the_queue() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node(&proxy.url()).await;
    proxy.cut();
    database.write(&node, 1).await.unwrap_err();
    drop(node);
    no_task_is_left().await;
}

#[tokio::test]
async fn while_a_heartbeat_waits_for_its_reply() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node_with(&proxy.url(), |node| node.max_staleness(BRIEF)).await;
    let beat = proxy.hold_reply("master");
    beat.reached().await;
    drop(node);
    no_task_is_left().await;
}
