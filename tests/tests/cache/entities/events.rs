//! The stream of change events.

use multi_index_cache::{ChangeEvent, Changes, Event};

use crate::fixture::*;

suite!(
    a_write_is_one_event_on_each_node,
    a_slow_listener_is_told_that_it_lagged,
    a_clear_is_a_reset
);

async fn next_change(changes: &mut Changes<User>) -> ChangeEvent<User> {
    match changes.recv().await {
        Some(Event::Changed(change)) => change,
        other => panic!("expected a change, got {other:?}"),
    }
}

async fn a_write_is_one_event_on_each_node(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    a.get_by_id(&1).await.unwrap();
    b.get_by_email(&email(1)).await.unwrap();
    let listeners = [(a.changes(), true), (b.changes(), false)];
    a.put(world.db.update(1, |user| user.email = email(2))).await.unwrap();
    b.sync().await.unwrap();
    a.invalidate_by_id(&9).await.unwrap();

    for (mut changes, is_local) in listeners {
        let change = next_change(&mut changes).await;
        let (old, new) = (UserCacheKey::Email(email(1)), UserCacheKey::Email(email(2)));
        assert_eq!(change.is_local(), is_local);
        assert!(change.original_keys().contains(&old) && !change.original_keys().contains(&new));
        assert!(change.modified_keys().contains(&new) && !change.modified_keys().contains(&old));
        assert_eq!(
            [&change.original_keys()[0], &change.modified_keys()[0]],
            [&UserCacheKey::Id(1); 2]
        );
        assert_eq!(change.previous().unwrap().version, 1);
        assert_eq!(change.entity().map(|user| user.version), is_local.then_some(2));
        assert_eq!(next_change(&mut changes).await.modified_keys(), [UserCacheKey::Id(9)]);
    }
}

async fn a_slow_listener_is_told_that_it_lagged(world: &World) {
    let [a, b] = world.pair().await;
    let mut changes = b.changes();
    a.invalidate_many_by_id(&Vec::from_iter(0..1100)).await.unwrap();
    b.sync().await.unwrap();
    assert!(matches!(changes.recv().await, Some(Event::Lagged(76))));
    drop(b);
    assert_eq!(futures_util::StreamExt::count(changes).await, 1024);
}

async fn a_clear_is_a_reset(world: &World) {
    let [a, b] = world.pair().await;
    let listeners = [a.changes(), b.changes()];
    a.clear().await.unwrap();
    for mut changes in listeners {
        assert!(matches!(changes.recv().await, Some(Event::Reset)));
    }
}
