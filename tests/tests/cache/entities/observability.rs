//! Stats, metrics and spans. None of them shows a key.

use std::collections::BTreeMap;
use std::sync::Mutex;

use cache_tests::eventually;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};

use crate::fixture::*;

#[tokio::test]
async fn stats_print_as_a_table() {
    let node = World::memory().node().await;
    node.put(User::new(1)).await.unwrap();
    node.peek_by_id(&1).unwrap();
    let table = node.stats().to_string();
    assert!(
        table.starts_with(
            "l1 hits                            1\nl2 hits                            0\n"
        ),
        "{table}"
    );
    assert!(table.contains("\ninvalidations sent                 1\n"), "{table}");
}

#[tokio::test]
async fn metrics_are_labelled_by_entity_index_and_tier() {
    let recorder = DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let world = World::memory();
    world.db.insert(User::new(1));
    let node = world.builder().await.namespace("shop").build().await.unwrap();
    for _ in 0..3 {
        node.get_by_email(&email(1)).await.unwrap();
    }

    let (snapshots, totals) = (recorder.snapshotter(), Mutex::new(BTreeMap::<String, u64>::new()));
    let expected = [
        ("multi_index_cache_hits_total namespace=shop entity=user index=email tier=l1", 2),
        ("multi_index_cache_loads_total namespace=shop entity=user index=email", 1),
    ];
    eventually("the counters are exported", async || {
        let mut totals = totals.lock().unwrap();
        for (key, _, _, value) in snapshots.snapshot().into_vec() {
            let labels =
                key.key().labels().map(|label| format!(" {}={}", label.key(), label.value()));
            let name = key.key().name().to_owned() + &labels.collect::<String>();
            assert!(!name.contains("user1"));
            if let DebugValue::Counter(count) = value {
                *totals.entry(name).or_default() += count;
            }
        }
        expected.iter().all(|(name, count)| totals.get(*name) == Some(count))
    })
    .await;
}

#[tokio::test]
async fn loads_and_store_calls_have_spans() {
    let (logs, world) = (Logs::capture(), World::memory());
    world.node().await.get_by_email("secret@example.com").await.unwrap();
    let text = logs.text();
    assert!(text.contains(":user index=\"email\" keys=1}") && text.contains("load{"), "{text}");
    assert!(
        text.contains("op=\"read\"") && text.contains("op=\"fill\"") && !text.contains("secret"),
        "{text}"
    );
}
