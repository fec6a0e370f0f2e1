//! One load per key across the fleet, and holders that do not finish it.

use cache_tests::eventually;
use cache_tests::servers::{Cluster, Redis};
use futures_util::future::{join_all, select_all};
use tokio::task::JoinHandle;

use crate::support::*;

async fn a_thousand_callers_cause_one_load(url: &str) {
    let database = Database::default();
    let nodes =
        join_all((0..8).map(|_| database.node_with(url, |node| node.load_lease(NEVER)))).await;
    for (id, by_email) in [(1, false), (2, true)] {
        let hold = database.hold_next_load();
        let call = |node: &UserCache| {
            let node = node.clone();
            tokio::spawn(async move {
                if by_email {
                    node.get_by_email(&email(id)).await
                } else {
                    node.get_by_id(&id).await
                }
            })
        };
        let callers: Vec<_> = nodes.iter().cycle().take(1_000).map(call).collect();
        eventually("all callers wait", async || {
            nodes.iter().all(|node| node.stats().merged_waits() == 124 * id)
        })
        .await;
        drop(hold);
        for caller in callers {
            assert_eq!(*finishes(caller).await.unwrap().unwrap().unwrap(), database.row(id));
        }
        assert_eq!(database.loads(), id);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_callers_on_eight_nodes_cause_one_load() {
    a_thousand_callers_cause_one_load(&Redis::start().await.url()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_callers_on_eight_nodes_of_a_cluster_cause_one_load() {
    a_thousand_callers_cause_one_load(&Cluster::start().await.url()).await;
}

/// Starts a load of row 1 that keeps its lease until the hold is dropped.
async fn take_lease(database: &Database, node: &UserCache) -> (Hold, JoinHandle<u64>) {
    let (mut hold, node) = (database.hold_next_load(), node.clone());
    let holder = tokio::spawn(async move { version(&node, 1).await });
    hold.reached().await;
    (hold, holder)
}

#[tokio::test]
async fn a_slow_holder_delays_others_by_their_own_lease_at_most() {
    let (redis, database) = (Redis::start().await, Database::default());
    let a = database.node_with(&redis.url(), |node| node.load_lease(NEVER)).await;
    let b = database.node_with(&redis.url(), |node| node.load_lease(BRIEF)).await;
    let (hold, holder) = take_lease(&database, &a).await;

    assert_eq!(version(&b, 1).await, 1);
    assert_eq!(database.loads(), 2);

    // The lease gives the holder no right to store what it read before a write.
    b.put(database.update(1)).await.unwrap();
    drop(hold);
    holder.await.unwrap();
    synced(&a).await;
    database.assert_current(&a, 1).await;
    database.assert_current(&database.node(&redis.url()).await, 1).await;
}

#[tokio::test]
async fn the_lease_of_a_holder_that_is_cut_off_expires() {
    let (redis, proxy, database) = proxied().await;
    let a = database.node_with(&proxy.url(), |node| node.load_lease(BRIEF)).await;
    let b = database.node_with(&redis.url(), |node| node.load_lease(NEVER)).await;
    let _held = take_lease(&database, &a).await;
    proxy.cut();
    assert_eq!(version(&b, 1).await, 1);
}

#[tokio::test]
async fn a_holder_whose_callers_are_gone_gives_its_lease_back() {
    let (redis, database) = (Redis::start().await, Database::default());
    let a = database.node_with(&redis.url(), |node| node.load_lease(NEVER)).await;
    let b = database.node_with(&redis.url(), |node| node.load_lease(NEVER)).await;
    let (_hold, holder) = take_lease(&database, &a).await;
    holder.abort();
    assert_eq!(version(&b, 1).await, 1);
}

#[tokio::test]
async fn a_write_ends_the_wait_for_a_lease() {
    let (redis, database) = (Redis::start().await, Database::default());
    let a = database.node_with(&redis.url(), |node| node.load_lease(NEVER)).await;
    let b = database.node_with(&redis.url(), |node| node.load_lease(NEVER)).await;
    let _held = take_lease(&database, &a).await;
    database.write(&b, 1).await.unwrap();
    assert_eq!(version(&b, 1).await, 2);
}

#[tokio::test]
async fn the_lease_is_taken_in_the_round_trip_of_the_miss() {
    let (redis, proxy, database) = proxied().await;
    let node = database.node_with(&proxy.url(), |node| node.load_lease(NEVER)).await;
    // This loads the scripts.
    version(&node, 2).await;
    let calls = proxy.count_round_trips("EVAL");
    let _held = take_lease(&database, &node).await;
    assert_eq!((calls.get(), entity_keys(&redis).await.len()), (1, 2));
}

#[tokio::test]
async fn on_a_cluster_a_leased_mapping_is_filled_only_after_its_entity() {
    let (cluster, database) = (Cluster::builder().proxies().start().await, Database::default());
    let node = database.node_with(&cluster.url(), |node| node.load_lease(NEVER)).await;
    // Several rows, so that some mapping lives on another master than its entity.
    for id in 1..=8 {
        let gates: Vec<_> =
            (0..3).map(|at| cluster.proxy(at).hold_request("\"version\"")).collect();
        let reader = node.clone();
        let read = tokio::spawn(async move { reader.get_by_email(&email(id)).await });
        select_all(gates.iter().map(|gate| Box::pin(gate.reached()))).await;
        for master in cluster.nodes() {
            for key in master.command::<Vec<String>>(&["KEYS", &format!("*{}*", email(id))]).await {
                assert!(
                    master.command::<String>(&["GET", &key]).await.contains(":!"),
                    "still leased"
                );
            }
        }
        drop(gates);
        finishes(read).await.unwrap().unwrap();
    }
}
