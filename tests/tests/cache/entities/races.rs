//! Writes that land while a load or another write is under way.

use std::sync::Arc;

use multi_index_cache::Error;
use tokio::sync::oneshot;

use crate::fixture::*;

suite!(
    a_write_during_a_load_leaves_nothing_stale,
    a_clear_during_a_load_leaves_nothing_stale,
    an_insert_during_a_miss_is_found,
    a_move_during_a_list_load_shows_in_both_lists,
    a_later_reader_does_not_wait_for_an_overtaken_load,
    saves_that_reach_the_cache_out_of_order_leave_the_newer_row,
    a_put_that_is_awaited_late_does_not_undo_a_newer_write,
    readers_return_under_constant_writes,
    a_late_load_does_not_take_back_an_email,
);

async fn read(node: &UserCache, id: u64, by_email: bool) -> Result<Option<Arc<User>>, Error> {
    if by_email { node.get_by_email(&email(id)).await } else { node.get_by_id(&id).await }
}

/// 200 rounds, over every mix of index, writing node and kind of write.
async fn a_write_during_a_load_leaves_nothing_stale(world: &World) {
    let [a, b] = world.pair().await;
    let observer = world.node().await;
    for id in 0..200 {
        let (by_email, writer) = (id & 1 == 1, if id & 2 == 0 { &a } else { &b });
        world.db.insert(User::new(id));
        let mut gate = world.db.hold_next_load();
        let first = poll_once(read(&a, id, by_email)).await;
        gate.reached().await;

        let user = world.db.bump(id);
        match id / 4 % 3 {
            0 => writer.invalidate(&user).await.unwrap(),
            1 => writer.invalidate_by_id(&id).await.unwrap(),
            _ => writer.put(user).await.unwrap(),
        }
        a.sync().await.unwrap();
        let (second, ()) = tokio::join!(biased; read(&a, id, by_email), async { gate.release() });
        assert_eq!(version(second), Some(2), "round {id}");
        first.await.unwrap();
        for node in [&a, &b, &observer] {
            assert_eq!(version(read(node, id, false).await), Some(2), "round {id}");
            assert_eq!(version(read(node, id, true).await), Some(2), "round {id}");
        }
    }
    assert!(a.stats().refused_fills() >= 200);
}

async fn a_clear_during_a_load_leaves_nothing_stale(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    let mut gate = world.db.hold_next_load();
    let first = poll_once(a.get_by_id(&1)).await;
    gate.reached().await;
    world.db.bump(1);
    b.clear().await.unwrap();
    gate.release();
    first.await.unwrap();
    a.sync().await.unwrap();
    for node in [&b, &a] {
        assert_eq!(version(node.get_by_id(&1).await), Some(2));
    }
}

async fn an_insert_during_a_miss_is_found(world: &World) {
    let [a, b] = world.pair().await;
    for (id, by_email) in [(1, false), (2, true)] {
        let mut gate = world.db.hold_next_load();
        let first = poll_once(read(&a, id, by_email)).await;
        gate.reached().await;
        b.invalidate(&world.db.insert(User::new(id))).await.unwrap();
        gate.release();
        first.await.unwrap();
        a.sync().await.unwrap();
        for node in [&a, &b] {
            assert_eq!(version(read(node, id, by_email).await), Some(1));
        }
    }
}

async fn a_move_during_a_list_load_shows_in_both_lists(world: &World) {
    world.db.insert_many([1, 2]);
    let [a, b] = world.pair().await;
    let (mut old_gate, mut new_gate) = (world.db.hold_next_load(), world.db.hold_next_load());
    let old_list = poll_once(a.get_by_team_id(&1)).await;
    let new_list = poll_once(a.get_by_team_id(&2)).await;
    tokio::join!(old_gate.reached(), new_gate.reached());
    // The writer does not know the old team, so that list's key is not invalidated.
    b.invalidate(&world.db.update(1, |user| user.team_id = 2)).await.unwrap();
    a.sync().await.unwrap();
    let joiner = poll_once(a.get_by_team_id(&1)).await;
    drop((old_gate, new_gate));
    assert_eq!(ids(joiner.await), [2]);
    tokio::try_join!(old_list, new_list).unwrap();
    for node in [&a, &b] {
        assert_eq!(ids(node.get_by_team_id(&1).await), [2]);
        assert_eq!(ids(node.get_by_team_id(&2).await), [1]);
    }
}

async fn a_later_reader_does_not_wait_for_an_overtaken_load(world: &World) {
    world.db.insert(User::new(1));
    let node = world.node().await;
    let mut gate = world.db.hold_next_load();
    let _first = poll_once(node.get_by_id(&1)).await;
    gate.reached().await;
    node.invalidate(&world.db.bump(1)).await.unwrap();
    assert_eq!(version(node.get_by_id(&1).await), Some(2));
}

async fn saves_that_reach_the_cache_out_of_order_leave_the_newer_row(world: &World) {
    let [a, b] = world.pair().await;
    for (id, second_writer) in [(1, &a), (2, &b)] {
        world.db.insert(User::new(id));
        let (db, (resume, resumed)) = (world.db.clone(), oneshot::channel::<()>());
        let slow = poll_once(a.save(async move {
            let committed = db.bump(id);
            resumed.await.map(|()| committed)
        }))
        .await;
        let db = world.db.clone();
        second_writer.save(async move { Ok::<_, Refusal>(db.bump(id)) }).await.unwrap();
        resume.send(()).unwrap();
        let saved = slow.await.unwrap();
        assert!(saved.entity().version == 2 && saved.cache_error().is_none());
        for node in [&a, &b] {
            node.sync().await.unwrap();
            assert_eq!(version(read(node, id, true).await), Some(3));
            assert_eq!(version(read(node, id, false).await), Some(3));
        }
    }
}

async fn a_put_that_is_awaited_late_does_not_undo_a_newer_write(world: &World) {
    let [a, b] = world.pair().await;
    let late = a.put(world.db.insert(User::new(1)));
    b.put(world.db.bump(1)).await.unwrap();
    a.sync().await.unwrap();
    late.await.unwrap();
    for node in [&a, &b] {
        node.sync().await.unwrap();
        assert_eq!(version(node.get_by_id(&1).await), Some(2));
    }
}

/// Every load is overtaken, so none is ever cached.
async fn readers_return_under_constant_writes(world: &World) {
    world.db.insert(User::new(1));
    let (node, key) = (world.node().await, email(1));
    let (mut first_gate, mut second_gate) = (world.db.hold_next_load(), world.db.hold_next_load());
    let first = poll_once(node.get_by_email(&key)).await;
    first_gate.reached().await;
    node.invalidate_by_id(&world.db.bump(1).id).await.unwrap();
    let joiner = poll_once(node.get_by_email(&key)).await;
    first_gate.release();
    first.await.unwrap();
    let overtake_again = async {
        second_gate.reached().await;
        node.invalidate_by_id(&world.db.bump(1).id).await.unwrap();
        second_gate.release();
    };
    assert_eq!(version(tokio::join!(joiner, overtake_again).0), Some(2));
    assert_eq!(world.db.loads(), 2);
}

/// X's own invalidation never comes, so only the fence on the email's key keeps X from it.
async fn a_late_load_does_not_take_back_an_email(world: &World) {
    world.db.insert_many([1, 2]);
    let [a, b] = world.pair().await;
    let mut gate = world.db.hold_next_load();
    let load_of_x = poll_once(a.get_by_id(&1)).await;
    gate.reached().await;
    world.db.update(1, |x| x.email = "other@example.com".into());
    a.put(world.db.update(2, |y| y.email = email(1))).await.unwrap();
    gate.release();
    load_of_x.await.unwrap();
    for node in [&a, &b] {
        assert_eq!(id(node.get_by_email(&email(1)).await), Some(2));
    }
}

#[tokio::test]
async fn without_a_store_the_local_fence_alone_refuses_a_late_load() {
    let db = Database::default();
    let node = UserCache::builder(db.clone()).build().await.unwrap();
    for (id, by_email, clears) in [(1, false, false), (2, true, false), (3, false, true)] {
        db.insert(User::new(id));
        let mut gate = db.hold_next_load();
        let first = poll_once(read(&node, id, by_email)).await;
        gate.reached().await;
        db.bump(id);
        if clears { node.clear().await } else { node.invalidate_by_id(&id).await }.unwrap();
        gate.release();
        assert_eq!(version(first.await), Some(1));
        assert_eq!(version(read(&node, id, by_email).await), Some(2));
    }
}

#[tokio::test]
async fn without_a_store_a_late_load_does_not_take_back_an_email() {
    let db = Database::default();
    let node = UserCache::builder(db.clone()).build().await.unwrap();
    db.insert_many([1, 2]);
    let mut gate = db.hold_next_load();
    let load_of_x = poll_once(node.get_by_id(&1)).await;
    gate.reached().await;
    node.put(db.update(2, |y| y.email = email(1))).await.unwrap();
    gate.release();
    load_of_x.await.unwrap();
    assert_eq!(node.peek_by_email(&email(1)).unwrap().id, 2);
}

/// The load's task has not run yet when the row arrives.
#[tokio::test]
async fn a_load_is_not_made_for_what_has_reached_l1_since_the_miss() {
    let db = Database::default();
    let node = UserCache::builder(db.clone()).build().await.unwrap();
    let read = poll_once(node.get_by_id(&1)).await;
    node.put(User::new(1)).await.unwrap();
    assert_eq!((id(read.await), db.loads()), (Some(1), 0));
}
