//! Starting while Redis is away, and what `health` tells a readiness probe.

use cache_tests::eventually;
use cache_tests::proxy::{Network, Proxy};
use cache_tests::servers::{Cluster, Redis, Sentinel};
use multi_index_cache::ErrorKind;

use crate::support::*;

async fn starts_lazily(url: &str, ports: Vec<u16>) {
    let (network, database) = (Network::start(ports), Database::default());
    let b = database.node(url).await;
    assert_eq!(version(&b, 1).await, 1);

    network.proxies().for_each(Proxy::cut);
    let store = finishes(patient(&network.url(url)).lazy(true).connect()).await.unwrap();
    let a = finishes(database.builder(&store).build()).await.unwrap();
    let health = a.health();
    assert!(!health.is_ready() && !health.store_reachable() && !health.serves_l1(), "{health:?}");
    assert_eq!(health.heartbeat_age(), None);

    // It has never heard the bus, so it keeps nothing.
    assert_eq!(version(&a, 2).await, 1);
    database.write(&b, 2).await.unwrap();
    database.assert_current(&a, 2).await;
    assert_eq!(kind(database.write(&a, 1).await), Some(ErrorKind::Unfinished));

    network.proxies().for_each(Proxy::restore);
    eventually("the write reaches B", async || version(&b, 1).await == 2).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn a_lazy_start_on_a_single_server() {
    let redis = Redis::start().await;
    starts_lazily(&redis.url(), vec![redis.port()]).await;
}

#[tokio::test]
async fn a_lazy_start_on_sentinel() {
    let group = Sentinel::start().await;
    starts_lazily(&group.url(), group.ports().collect()).await;
}

#[tokio::test]
async fn a_lazy_start_on_cluster() {
    let cluster = Cluster::start().await;
    starts_lazily(&cluster.url(), cluster.nodes().map(Redis::port).collect()).await;
}

#[tokio::test]
async fn without_a_lazy_start_a_cache_is_not_built_during_an_outage() {
    let (_redis, proxy, database) = proxied().await;
    let store = store(&proxy.url()).await;
    proxy.cut();
    assert_eq!(
        kind(finishes(database.builder(&store).build()).await),
        Some(ErrorKind::Unavailable)
    );
}

#[tokio::test]
async fn health_follows_an_outage_from_start_to_end() {
    let (_redis, proxy, database) = proxied().await;
    let node = database.node(&proxy.url()).await;
    let flags = || {
        let health = node.health();
        [
            health.is_ready(),
            health.store_reachable(),
            health.bus_live(),
            health.has_unfinished_writes(),
        ]
    };
    let calls = proxy.round_trips();
    assert_eq!(flags(), [true, true, true, false]);
    assert!(node.health().serves_l1() && node.health().heartbeat_age().is_some());
    assert_eq!(proxy.round_trips(), calls);

    proxy.cut_subscribers();
    eventually("only the bus is down", async || flags() == [false, true, false, false]).await;
    proxy.cut();
    eventually("the store is down", async || flags() == [false, false, false, false]).await;
    database.write(&node, 1).await.unwrap_err();
    assert_eq!(flags(), [false, false, false, true]);
    proxy.restore();
    eventually("all is well", async || flags() == [true, true, true, false]).await;
}
