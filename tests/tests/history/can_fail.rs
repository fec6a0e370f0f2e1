//! The checker catches a write that skips its cache call.

use std::sync::Arc;
use std::time::Duration;

use cache_tests::servers::Redis;
use fastrand::Rng;
use multi_index_cache::{MemoryStore, RedisStore};
use tokio::time::{sleep, timeout};

use crate::check::Breach::{self, MissingRow, OldEntity, OldOwner};
use crate::database::Edit;
use crate::fleet::Fleet;
use crate::promises::MAX_STALENESS;
use crate::promises::Promise::{AfterMaxStaleness, AfterSync, OwnNode};
use crate::read::Read;
use crate::row::Key;
use crate::workload::Workload;
use crate::write::Call;

/// Two nodes that have both cached `key`.
async fn warm(key: Key) -> Fleet {
    let fleet = Fleet::start(vec![MemoryStore::new(); 2]).await;
    for node in 0..2 {
        assert_eq!(breach(&fleet, node, key).await, None);
    }
    fleet
}

async fn breach(fleet: &Fleet, node: usize, key: Key) -> Option<Breach> {
    fleet.read(node, &Read::Get(key)).await.err().map(|report| report.violation.breach)
}

#[tokio::test]
async fn each_promise_catches_an_old_entity_an_old_not_found_and_an_old_list() {
    let cases: [(Key, fn(_) -> _); 3] =
        [(Key::Id(0), OldEntity), (Key::Email(9), MissingRow), (Key::Tag(1), MissingRow)];
    for (key, expected) in cases {
        for promise in [OwnNode, AfterSync, AfterMaxStaleness] {
            let fleet = warm(key).await;
            fleet.write(0, 0, Edit::Toggle(key), Call::Skipped).await;
            match promise {
                OwnNode => {}
                AfterSync => assert!(fleet.sync(1).await),
                AfterMaxStaleness => sleep(MAX_STALENESS).await,
            }
            let node = usize::from(promise != OwnNode);
            assert_eq!(breach(&fleet, node, key).await, Some(expected(promise)), "{key:?}");
        }
    }
}

#[tokio::test]
async fn a_key_that_gives_its_former_owner_is_caught() {
    let key = Key::Email(0);
    let fleet = warm(key).await;
    // The former owner's own write is still on its way, so its old version is no violation.
    fleet.database.lock().commit(0, Edit::Toggle(Key::Email(9)));
    assert_eq!(breach(&fleet, 0, key).await, None);

    fleet.write(0, 1, Edit::Toggle(key), Call::Skipped).await;
    assert_eq!(breach(&fleet, 0, key).await, Some(OldOwner(OwnNode)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_random_workload_catches_skipped_calls_among_good_ones() {
    let redis = Redis::start().await;
    let store = RedisStore::builder(redis.url()).timeout(Duration::from_secs(30));
    let fleet = Arc::new(Fleet::start(vec![store.connect().await.unwrap(); 3]).await);
    let calls = &[Call::Save, Call::Invalidate, Call::RefreshById, Call::Skipped];
    let mut workload = Workload::start(&fleet, &Arc::new(50.into()), calls, &mut Rng::with_seed(1));

    let report = timeout(Duration::from_secs(30), workload.first_violation()).await;
    let breach = report.expect("no violation was found").violation.breach;
    assert!(matches!(breach, OldEntity(_) | MissingRow(_) | OldOwner(_)), "{breach:?}");
}
