//! Per-call options.

use std::time::{Duration, SystemTime};

use cache_tests::eventually;
use multi_index_cache::{ErrorKind, ReadOptions};

use crate::fixture::*;

suite!(
    cached_only_never_loads,
    without_fill_leaves_both_tiers_alone,
    bypass_asks_the_loader_and_can_show_deleted_rows,
    a_read_can_have_its_own_ttl_or_deadline,
);

async fn cached_only_never_loads(world: &World) {
    world.db.insert_many([1, 2]);
    let ([a, b], only) = (world.pair().await, ReadOptions::new().cached_only());
    assert_eq!(id(b.get_by_id_with(&1, only).await), None);
    assert!(b.get_by_team_id_with(&1, only).await.unwrap().is_none());
    a.get_by_team_id(&1).await.unwrap();
    assert_eq!(id(b.get_by_email_with(&email(1), only).await), Some(1));
    assert_eq!(b.get_by_team_id_with(&1, only).await.unwrap().unwrap().len(), 2);
    world.node().await.invalidate_by_id(&2).await.unwrap();
    b.sync().await.unwrap();
    assert!(
        b.get_by_team_id_with(&1, only).await.unwrap().is_none(),
        "a part of a list is no answer"
    );
    assert!(matches!(
        b.get_many_by_id_with(&[1, 2], only).await.unwrap().as_slice(),
        [Some(_), None]
    ));
    assert_eq!(world.db.loads(), 1);
    assert_eq!(b.get_by_id_with(&1, only.bypass()).await.unwrap_err().kind(), ErrorKind::Config);
}

async fn without_fill_leaves_both_tiers_alone(world: &World) {
    world.db.insert(User::new(1));
    let ([a, b], scan) = (world.pair().await, ReadOptions::new().without_fill());
    assert_eq!(id(a.get_by_id_with(&1, scan).await), Some(1));
    assert_eq!(id(b.get_by_id(&1).await), Some(1));
    assert_eq!(id(a.get_by_id_with(&1, scan).await), Some(1));
    assert_eq!((world.db.loads(), a.stats().entries(), a.stats().l2_hits()), (2, 0, 1));
}

async fn bypass_asks_the_loader_and_can_show_deleted_rows(world: &World) {
    let (node, bypass) = (world.node().await, ReadOptions::new().bypass());
    node.put(world.db.insert(User::new(1))).await.unwrap();
    world.db.bump(1);
    assert_eq!(version(node.get_by_id_with(&1, bypass).await), Some(2));
    world.db.update(1, |user| user.deleted = true);
    assert_eq!(node.get_many_by_id_with(&[1, 2], bypass).await.unwrap(), [None, None]);
    assert_eq!(version(node.get_by_email_with(&email(1), bypass.with_deleted()).await), Some(3));
    assert_eq!(
        node.get_by_team_id_with(&1, bypass.with_deleted()).await.unwrap().unwrap().len(),
        1
    );
    assert_eq!(version(node.get_by_id(&1).await), Some(1));
}

async fn a_read_can_have_its_own_ttl_or_deadline(world: &World) {
    world.db.insert_many(1..=3);
    let ([a, b], short) = (world.pair().await, Duration::from_millis(50));
    a.get_by_id_with(&1, ReadOptions::new().expiry(short)).await.unwrap();
    a.get_by_id_with(&2, ReadOptions::new().expiry(SystemTime::now() + short)).await.unwrap();
    assert_eq!(
        id(a.get_by_id_with(&3, ReadOptions::new().expiry(SystemTime::UNIX_EPOCH)).await),
        Some(3)
    );
    assert!(a.peek_by_id(&3).is_none());
    for wanted in 1..=3 {
        world.db.bump(wanted);
        for node in [&b, &a] {
            eventually("the entry ends", async || {
                version(node.get_by_id(&wanted).await) == Some(2)
            })
            .await;
        }
    }
}
