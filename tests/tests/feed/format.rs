//! What the nodes of two releases must agree on to share a leader. A change here needs a new protocol version.

use cache_tests::proxy::Proxy;

use crate::fixture::*;

const FEED_ID: u64 = 0xb602_b64a_ad99_fbeb;

#[tokio::test]
async fn the_slot_and_the_key_of_a_signal_are_named_as_pinned() {
    let world = World::redis().await;
    let link = Proxy::start(world.redis.as_ref().unwrap().port());
    let signals = link.count_round_trips(format!(r#"signal:[{FEED_ID},"{{\"token\":"#));
    let store = connect(&link.url(), 20 * SHORT_LAG).await;
    let _node = world.parts(world.feed().name("one"), Some(store)).await.start().await;
    let slot: String =
        world.postgres.value("SELECT slot_name::text FROM pg_replication_slots").await;
    assert_eq!(slot, format!("mic_{FEED_ID:016x}"));
    assert!(signals.get() > 0);
}
