//! Races that need a request, a reply or a message held on its way.

use std::time::Duration;

use cache_tests::eventually;

use crate::fixture::*;

/// What a node that has only L2 and the loader reads.
async fn shared_version(world: &World) -> Option<u64> {
    version(world.node().await.get_by_id(&1).await)
}

#[tokio::test]
async fn a_late_reply_from_l2_does_not_enter_l1() {
    let world = World::redis().await;
    let ((a, proxy), b) = (world.proxied_node().await, world.node().await);
    b.put(world.db.insert(User::new(1))).await.unwrap();
    a.sync().await.unwrap();
    let gate = proxy.hold_reply("\"version\":1");
    let read = poll_once(a.get_by_id(&1)).await;
    gate.reached().await;
    b.invalidate(&world.db.bump(1)).await.unwrap();
    eventually("A hears the write", async || a.stats().invalidations_received() == 2).await;
    gate.release();
    assert_eq!(version(read.await), Some(1));
    assert!(a.peek_by_id(&1).is_none());
    assert_eq!(version(a.get_by_id(&1).await), Some(2));
}

#[tokio::test]
async fn puts_that_resume_in_the_other_order_agree() {
    let world = World::redis().await;
    let ((a, proxy), b) = (world.proxied_node().await, world.node().await);
    // Loads the script, so that the reply which is held is the write's own.
    a.put(User::new(9)).await.unwrap();
    // That reply has 22 bytes, and 11 for each of the user's five keys.
    let gate = proxy.hold_reply("$77\r\n");
    let first = poll_once(a.put(world.db.insert(User::new(1)))).await;
    gate.reached().await;
    b.sync().await.unwrap();
    b.put(world.db.bump(1)).await.unwrap();
    eventually("A hears the second put", async || a.stats().invalidations_received() == 1).await;
    gate.release();
    first.await.unwrap();
    assert_eq!([version(a.get_by_id(&1).await), version(b.get_by_id(&1).await)], [Some(2); 2]);
    assert_eq!((shared_version(&world).await, world.db.loads()), (Some(2), 0));
}

#[tokio::test]
async fn a_put_that_is_delayed_on_the_wire_does_not_undo_a_save() {
    let world = World::redis().await;
    let ((a, proxy), b) = (world.proxied_node().await, world.node().await);
    let gate = proxy.hold_request("\"version\":1");
    let put = poll_once(a.put(world.db.insert(User::new(1)))).await;
    gate.reached().await;
    let db = world.db.clone();
    b.save(async move { Ok::<_, Refusal>(db.bump(1)) }).await.unwrap();
    gate.release();
    put.await.unwrap();
    assert_eq!(shared_version(&world).await, Some(2));
    for node in [&a, &b] {
        node.sync().await.unwrap();
        assert_eq!(version(node.get_by_id(&1).await), Some(2));
    }
}

#[tokio::test]
async fn what_l2_refused_stays_out_of_l1_and_from_later_callers() {
    let world = World::redis().await;
    world.db.insert(User::new(1));
    let ((a, proxy), b) = (world.proxied_node().await, world.node().await);
    let mut load = world.db.hold_next_load();
    let first = poll_once(a.get_by_id(&1)).await;
    load.reached().await;
    let message = proxy.hold_reply("smessage");
    b.invalidate(&world.db.bump(1)).await.unwrap();
    message.reached().await;
    let second = poll_once(a.get_by_id(&1)).await;
    load.release();
    assert_eq!(version(first.await), Some(1));
    assert!(a.peek_by_id(&1).is_none());
    assert_eq!(version(second.await), Some(2));
}

#[tokio::test]
async fn sync_waits_for_a_message_that_is_on_its_way() {
    let world = World::redis().await;
    let ((a, proxy), b) = (world.proxied_node().await, world.node().await);
    a.put(world.db.insert(User::new(1))).await.unwrap();
    a.sync().await.unwrap();
    let message = proxy.hold_reply("smessage");
    b.invalidate(&world.db.bump(1)).await.unwrap();
    message.reached().await;
    let mut sync = Box::pin(a.sync());
    assert!(tokio::time::timeout(Duration::from_millis(100), &mut sync).await.is_err());
    assert_eq!(version(a.get_by_id(&1).await), Some(1));
    message.release();
    sync.await.unwrap();
    assert_eq!(version(a.get_by_id(&1).await), Some(2));
}

#[tokio::test]
async fn a_gap_a_step_back_or_an_unreadable_message_drops_l1() {
    let world = World::redis().await;
    let node = world.node().await;
    let (ledger, channel) = (world.redis_key(""), world.redis_key("").replace("}:", "}@0"));
    node.put(world.db.insert(User::new(1))).await.unwrap();
    let epoch: String =
        world.server().command(&["GETRANGE", ledger.trim_end_matches(':'), "4", "19"]).await;
    let stranger = "00000000000000aa";
    let bodies = [(2, ""), (0, ""), (1, "\n?id:1"), (1, "\n+id:not json")];
    let mut messages: Vec<_> =
        bodies.map(|(step, lines)| (format!("1:{epoch}"), step, lines)).into();
    messages.extend([(format!("1:{stranger}"), 1, ""), (format!("2:{epoch}"), 1, "")]);
    for (written, (start, step, lines)) in (2..).zip(messages) {
        node.put(world.db.bump(1)).await.unwrap();
        node.sync().await.unwrap();
        assert!(node.peek_by_id(&1).is_some());
        let resets = node.stats().resets();
        let message = format!("{start}:{}:{stranger}{lines}", written + step);
        world.server().run(&["SPUBLISH", &channel, &message]).await;
        eventually(&message, async || node.stats().resets() > resets).await;
        assert!(node.peek_by_id(&1).is_none());
    }
}

#[tokio::test]
async fn a_write_is_published_even_if_l2_has_lost_the_entry() {
    let world = World::redis().await;
    let [a, b] = world.pair().await;
    b.put(world.db.insert(User::new(1))).await.unwrap();
    world.server().run(&["DEL", &world.redis_key("id:1")]).await;
    a.invalidate_by_id(&world.db.bump(1).id).await.unwrap();
    eventually("B hears it", async || b.peek_by_id(&1).is_none()).await;
}

#[tokio::test]
async fn losing_the_ledger_refuses_the_loads_under_way() {
    let world = World::redis().await;
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    let mut gate = world.db.hold_next_load();
    let first = poll_once(a.get_by_id(&1)).await;
    gate.reached().await;
    b.invalidate(&world.db.bump(1)).await.unwrap();
    world.server().run(&["DEL", world.redis_key("").trim_end_matches(':')]).await;
    gate.release();
    first.await.unwrap();
    assert_eq!(shared_version(&world).await, Some(2));
}

#[tokio::test]
async fn a_ledger_that_is_rolled_back_on_the_same_server_starts_a_new_epoch() {
    let world = World::redis().await;
    let node = world.node().await;
    node.put(world.db.insert(User::new(1))).await.unwrap();
    let keys = [world.redis_key("").trim_end_matches(':').to_owned(), world.redis_key("id:1")];
    for key in &keys {
        world.server().run(&["COPY", key, &format!("old {key}")]).await;
    }
    node.invalidate(&world.db.bump(1)).await.unwrap();
    for key in &keys {
        world.server().run(&["RENAME", &format!("old {key}"), key]).await;
    }
    assert_eq!(version(node.get_by_id(&1).await), Some(2));
}

const STALENESS: Duration = Duration::from_millis(300);

#[tokio::test]
async fn a_new_subscription_proves_nothing_until_the_ledger_is_read() {
    let world = World::redis().await;
    let (store, proxy) = world.proxied_store().await;
    let node = world.builder_on(store).max_staleness(STALENESS).build().await.unwrap();
    node.put(world.db.insert(User::new(1))).await.unwrap();
    // The round's first read of the ledger is the one after its subscription.
    let (subscription, ledger) = (proxy.hold_request("SSUBSCRIBE"), proxy.hold_request("EVAL"));
    world.server().run(&["CLIENT", "KILL", "TYPE", "pubsub"]).await;
    subscription.reached().await;
    world.node().await.invalidate(&world.db.bump(1)).await.unwrap();
    subscription.release();
    ledger.reached().await;
    tokio::time::sleep(STALENESS).await;
    assert!(node.peek_by_id(&1).is_none());
}

#[tokio::test]
async fn the_fail_safe_serves_nothing_while_the_bus_is_not_heard() {
    let world = World::redis().await;
    let (store, proxy) = world.proxied_store().await;
    let builder = world.builder_on(store).max_staleness(STALENESS);
    let node = builder.fail_safe(Duration::MAX, Duration::MAX).build().await.unwrap();
    node.put(world.db.insert(User::new(1))).await.unwrap();
    proxy.silence_subscribers();
    world.node().await.invalidate(&world.db.bump(1)).await.unwrap();
    tokio::time::sleep(STALENESS).await;
    world.db.set_fault(Some(Fault::Error));
    assert!(node.get_by_id(&1).await.is_err());
}
