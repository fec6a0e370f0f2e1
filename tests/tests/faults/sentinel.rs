//! Following a Sentinel group through its failovers.

use cache_tests::eventually;
use cache_tests::proxy::Network;
use cache_tests::servers::Sentinel;
use multi_index_cache::ErrorKind;

use crate::support::*;

#[tokio::test]
async fn no_old_row_returns_when_a_failover_loses_a_write() {
    let (group, database) = (Sentinel::start().await, Database::default());
    let (a, b) = (database.node(&group.url()).await, database.node(&group.url()).await);
    b.get_many_by_id(&[1, 2]).await.unwrap();
    // The writer is gone by the time of the failover, so it cannot make up for its lost write.
    let writer = database.node(&group.url()).await;
    group.stall_replication().await;
    database.write(&writer, 1).await.unwrap();
    drop(writer);

    group.master().kill();
    assert_eq!(kind(database.write(&a, 2).await), Some(ErrorKind::Unfinished));
    database.assert_current(&a, 2).await;
    group.kill_master().await;

    let old_rows = entity_keys(group.master()).await;
    assert!(old_rows.iter().any(|key| key.ends_with(":1")), "the new master has the old row");
    for node in [&a, &b, &database.node(&group.url()).await] {
        synced(node).await;
        database.assert_current(node, 1).await;
        database.assert_current(node, 2).await;
    }
    database.assert_recovered(&a, &b).await;
}

/// No node is left to notice that the sequence stepped back: only the server's identity tells.
#[tokio::test]
async fn a_node_that_starts_after_a_lossy_failover_rejects_the_old_row() {
    let (group, database) = (Sentinel::start().await, Database::default());
    let node = database.node(&group.url()).await;
    version(&node, 1).await;
    group.stall_replication().await;
    database.write(&node, 1).await.unwrap();
    drop(node);

    group.kill_master().await;
    assert_eq!(entity_keys(group.master()).await.len(), 1, "the new master has the old row");
    database.assert_current(&database.node(&group.url()).await, 1).await;
}

#[tokio::test]
async fn a_node_that_wrote_to_a_deposed_master_starts_a_new_epoch_when_it_moves_over() {
    let (group, database) = (Sentinel::start().await, Database::default());
    let network = Network::start(group.ports());
    let a = database.node(&network.url(&group.url())).await;
    let b = database.node(&group.url()).await;

    // A cannot hear the sentinels, and they cannot demote the old master.
    let sentinels = || group.sentinels().iter().map(|sentinel| network.proxy(sentinel.port()));
    sentinels().for_each(|proxy| proxy.cut());
    let deposed = group.master();
    deposed.run(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]).await;
    group.failover().await;
    eventually("B moves over", async || !channels(group.master()).await.is_empty()).await;
    synced(&b).await;
    assert_eq!(version(&b, 1).await, 1);

    database.write(&a, 1).await.unwrap();
    database.assert_current(&a, 1).await;
    synced(&b).await;
    assert_eq!(version(&b, 1).await, 1, "two masters do not hear each other");

    sentinels().for_each(|proxy| proxy.restore());
    eventually("B converges", async || {
        database.assert_current(&a, 1).await;
        version(&b, 1).await == 2
    })
    .await;
    database.assert_current(&database.node(&group.url()).await, 1).await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn a_node_stops_trusting_a_demoted_master_even_without_the_sentinels() {
    let (group, database) = (Sentinel::start().await, Database::default());
    let network = Network::start(group.ports());
    let a = database.node(&group.url()).await;
    let b = database.node_with(&network.url(&group.url()), |node| node.max_staleness(BRIEF)).await;
    assert_eq!(version(&b, 1).await, 1);

    let sentinels = || group.sentinels().iter().map(|sentinel| network.proxy(sentinel.port()));
    sentinels().for_each(|proxy| proxy.cut());
    database.assert_recovered(&a, &b).await;

    group.failover().await;
    group.wait_until_healthy().await;
    synced(&a).await;
    database.write(&a, 1).await.unwrap();
    tokio::time::sleep(BRIEF).await;
    database.assert_current(&b, 1).await;
    assert!(!b.health().is_ready());

    sentinels().for_each(|proxy| proxy.restore());
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn the_loss_of_every_sentinel_leaves_the_known_master_in_use() {
    let (group, database) = (Sentinel::start().await, Database::default());
    group.sentinels()[0].kill();
    let (a, b) = (database.node(&group.url()).await, database.node(&group.url()).await);
    group.sentinels().iter().for_each(|sentinel| sentinel.kill());
    group.master().restart().await;
    database.assert_recovered(&a, &b).await;
}

#[tokio::test]
async fn an_idle_writer_only_handle_makes_up_for_its_write_to_a_deposed_master() {
    let (group, database) = (Sentinel::start().await, Database::default());
    let network = Network::start(group.ports());
    let writer = UserCache::writer(store(&network.url(&group.url())).await).build().await.unwrap();

    let sentinels = || group.sentinels().iter().map(|sentinel| network.proxy(sentinel.port()));
    sentinels().for_each(|proxy| proxy.cut());
    group.master().run(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]).await;
    group.failover().await;
    let node = database.node(&group.url()).await;
    eventually("the node moves over", async || !channels(group.master()).await.is_empty()).await;
    synced(&node).await;
    assert_eq!(version(&node, 1).await, 1);
    writer.invalidate(&database.update(1)).await.unwrap();

    sentinels().for_each(|proxy| proxy.restore());
    eventually("the node converges", async || version(&node, 1).await == 2).await;
}
