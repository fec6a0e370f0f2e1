//! Recovery does not depend on the runtime that built a cache, or that began a write.

use cache_tests::eventually;
use futures_util::FutureExt;
use multi_index_cache::ErrorKind::Unfinished;

use crate::fleet::*;
use crate::runtimes::{Fate, elsewhere};
use crate::support::{finishes, kind, store};

on_redis_and_cluster!(
    a_cache_whose_runtime_is_gone_replays_and_subscribes_again,
    a_write_whose_runtime_ends_half_way_is_replayed,
    a_dropped_write_leaves_a_connection_whose_runtime_stands_still,
);

async fn is_heard(node: &MemberCache, id: u64) {
    eventually("the write is heard", async || node.peek_by_id(&id).is_none()).await;
}

async fn a_cache_whose_runtime_is_gone_replays_and_subscribes_again(servers: &Servers) {
    let roster = Roster::default();
    let b = roster.node(&servers.url()).await;
    for (id, fate) in (0..).zip(Fate::ALL) {
        let ((network, url), shared) = (servers.network(), roster.clone());
        let (a, runtime) = elsewhere(async move || shared.node(&url).await).await;
        let _runtime = fate.befall(runtime);
        roster.assert_current(&b, id).await;

        cut(&network);
        assert_eq!(kind(finishes(a.invalidate(&roster.update(id))).await), Some(Unfinished));
        restore(&network);
        is_heard(&b, id).await;

        roster.assert_current(&a, id).await;
        assert!(a.peek_by_id(&id).is_some(), "{fate:?}");
        b.invalidate(&roster.update(id)).await.unwrap();
        is_heard(&a, id).await;
    }
}

async fn a_write_whose_runtime_ends_half_way_is_replayed(servers: &Servers) {
    let (roster, (network, url)) = (Roster::default(), servers.network());
    let (a, b) = (roster.node(&url).await, roster.node(&servers.url()).await);
    for (id, call) in (0..).zip(["invalidate", "put", "invalidate_by_email", "clear"]) {
        roster.assert_current(&a, id).await;
        roster.assert_current(&b, id).await;
        let (writer, row) = (a.clone(), roster.update(id));
        let gates = Gates::new(&network, |proxy| proxy.hold_request("EVAL"));
        let (gates, runtime) = elsewhere(async move || {
            tokio::spawn(async move {
                match call {
                    "invalidate" => writer.invalidate(&row).await,
                    "put" => writer.put(row).await,
                    "invalidate_by_email" => writer.invalidate_by_email(&row.email).await,
                    _ => writer.clear().await,
                }
            });
            gates.any_reached().await;
            gates
        })
        .await;
        drop(runtime);
        // The request never arrives.
        cut(&network);
        eventually("the link is down", async || {
            network.proxies().all(|proxy| proxy.connections() == 0)
        })
        .await;
        drop(gates);
        restore(&network);

        is_heard(&b, id).await;
        roster.assert_current(&a, id).await;
        roster.assert_current(&b, id).await;
    }
}

async fn a_dropped_write_leaves_a_connection_whose_runtime_stands_still(servers: &Servers) {
    let (roster, url) = (Roster::default(), servers.url());
    let b = roster.node(&url).await;
    roster.assert_current(&b, 1).await;
    let other = values(store(&url).await).await;
    other.set("key", 0).await.unwrap();
    let (row, shared) = (roster.update(1), roster.clone());
    let ((a, counters), runtime) = elsewhere(async move || {
        let (a, counters) = (shared.node(&url).await, values(store(&url).await).await);
        counters.increment("hits", 1).await.unwrap();
        // Their commands now wait for the tasks of their connections, which do not run.
        assert!(counters.increment("hits", 1).now_or_never().is_none());
        assert!(counters.set("key", 1).now_or_never().is_none());
        assert!(a.invalidate(&row).now_or_never().is_none());
        (a, counters)
    })
    .await;
    is_heard(&b, 1).await;
    roster.assert_current(&a, 1).await;

    eventually("the `set` is replayed as a removal", async || {
        other.get("key").await.unwrap().is_none()
    })
    .await;
    other.set("key", 2).await.unwrap();

    // A conditional write cannot be sent again, so it has waited for its runtime.
    let waiting = counters.clone();
    runtime.resume(async move { finishes(waiting.drain()).await.unwrap() }).await;
    assert_eq!(counters.increment("hits", 1).await.unwrap(), 3);
    other.sync().await.unwrap();
    assert_eq!(other.get("key").await.unwrap().as_deref(), Some(&2), "the late `set` has won");
}
