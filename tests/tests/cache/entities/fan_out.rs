//! One write reaches every index, under the old keys and the new.

use std::future::ready;

use cache_tests::eventually;

use crate::fixture::*;

suite!(
    each_email_gives_its_present_owner_after_two_changes,
    an_insert_is_found_where_it_was_missed,
    an_email_goes_to_its_new_owner_while_the_old_owners_write_is_pending,
    invalidating_an_email_reaches_an_entity_cached_by_id_alone,
    invalidating_an_email_reaches_the_entity_that_had_it,
    a_moved_user_changes_lists,
    a_deleted_user_is_gone_from_every_index,
    save_serves_other_nodes_without_a_load,
    save_by_id_invalidates_when_the_write_fails_or_panics,
    refresh_follows_raw_sql_to_the_new_keys,
    refresh_by_an_old_email_follows_the_row_that_had_it,
    the_later_claim_to_a_unique_key_displaces_the_earlier,
);

async fn warm_pair(world: &World, warm: impl AsyncFn(&UserCache)) -> [UserCache; 2] {
    let nodes = world.pair().await;
    for node in &nodes {
        warm(node).await;
    }
    nodes
}

async fn each_email_gives_its_present_owner_after_two_changes(world: &World) {
    world.db.insert(User::new(1));
    let emails = [email(1), "second@example.com".into(), "third@example.com".into()];
    let [a, b] = warm_pair(world, async |node| drop(node.get_many_by_email(&emails).await)).await;
    world.db.update(1, |user| user.email = emails[1].clone());
    a.invalidate(&world.db.update(1, |user| user.email = emails[2].clone())).await.unwrap();
    b.sync().await.unwrap();
    for node in [&a, &b] {
        for (email, owner) in emails.iter().zip([None, None, Some(1)]) {
            assert_eq!(id(node.get_by_email(email).await), owner);
        }
    }
}

async fn an_insert_is_found_where_it_was_missed(world: &World) {
    let read_all = async |node: &UserCache| {
        let by_keys = [
            node.get_by_id(&1).await,
            node.get_by_email(&email(1)).await,
            node.get_by_external_id("ext-1").await,
        ];
        by_keys.into_iter().filter_map(id).chain(ids(node.get_by_team_id(&1).await)).count()
    };
    let [a, b] = warm_pair(world, async |node| assert_eq!(read_all(node).await, 0)).await;
    let db = world.db.clone();
    a.save(async move { Ok::<_, Refusal>(db.insert(User::new(1))) }).await.unwrap();
    b.sync().await.unwrap();
    assert_eq!((read_all(&a).await, read_all(&b).await), (4, 4));
}

async fn an_email_goes_to_its_new_owner_while_the_old_owners_write_is_pending(world: &World) {
    world.db.insert_many([1, 2]);
    let ([a, b], writer) = (world.pair().await, world.node().await);
    a.get_by_id(&1).await.unwrap();
    world.db.update(1, |x| x.email = "other@example.com".into());
    let y = world.db.update(2, |y| y.email = email(1));
    // This removes only the mapping, so Y's writer cannot learn of X, whose old row stays cached.
    let mut changes = writer.change_set();
    changes.delete(&User { id: 3, ..User::new(1) });
    changes.apply().await.unwrap();
    writer.invalidate(&y).await.unwrap();
    for node in [&b, &a] {
        node.sync().await.unwrap();
        assert_eq!(version(node.get_by_id(&1).await), Some(1), "X's own write is still pending");
        assert_eq!(id(node.get_by_email(&email(1)).await), Some(2));
    }
}

async fn invalidating_an_email_reaches_an_entity_cached_by_id_alone(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = warm_pair(world, async |node| drop(node.get_by_id(&1).await)).await;
    world.db.update(1, |user| user.email = "new@example.com".into());
    a.invalidate_by_email("NEW@example.com").await.unwrap();
    b.sync().await.unwrap();
    assert_eq!([version(a.get_by_id(&1).await), version(b.get_by_id(&1).await)], [Some(2); 2]);
}

async fn invalidating_an_email_reaches_the_entity_that_had_it(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = warm_pair(world, async |node| drop(node.get_by_id(&1).await)).await;
    world.db.delete(1);
    world.node().await.invalidate_by_email(&email(1)).await.unwrap();
    for node in [&a, &b] {
        node.sync().await.unwrap();
        assert_eq!(id(node.get_by_id(&1).await), None);
    }
}

async fn a_moved_user_changes_lists(world: &World) {
    let users = world.db.insert_many([1, 2]);
    let lists = async |node: &UserCache| {
        [ids(node.get_by_team_id(&1).await), ids(node.get_by_team_id(&2).await)]
    };
    let [a, b] = warm_pair(world, async |node| drop(lists(node).await)).await;
    a.invalidate_change(&users[0], &world.db.update(1, |user| user.team_id = 2)).await.unwrap();
    b.sync().await.unwrap();
    for node in [&a, &b] {
        assert_eq!(lists(node).await, [[2], [1]]);
    }
}

async fn a_deleted_user_is_gone_from_every_index(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = warm_pair(world, async |node| {
        drop((node.get_by_team_id(&1).await, node.get_by_email(&email(1)).await))
    })
    .await;
    world.db.delete(1);
    world.node().await.invalidate_by_id(&1).await.unwrap();
    for node in [&a, &b] {
        node.sync().await.unwrap();
        assert_eq!(id(node.get_by_email(&email(1)).await), None);
        assert!(ids(node.get_by_team_id(&1).await).is_empty());
    }
}

async fn save_serves_other_nodes_without_a_load(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    for expected in 2..5 {
        a.save(ready(Ok::<_, Refusal>(world.db.bump(1)))).await.unwrap();
        assert_eq!(a.peek_by_email(&email(1)).unwrap().version, expected);
        b.sync().await.unwrap();
        assert_eq!(version(b.get_by_email(&email(1)).await), Some(expected));
    }
    assert_eq!(a.save(ready(Err(Refusal))).await.unwrap_err(), Refusal);
    assert_eq!(world.db.loads(), 0);
}

async fn save_by_id_invalidates_when_the_write_fails_or_panics(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = warm_pair(world, async |node| drop(node.get_by_id(&1).await)).await;
    for (panics, expected) in [(false, 2), (true, 3)] {
        let (db, writer) = (world.db.clone(), a.clone());
        let write = async move {
            db.bump(1);
            if panics { panic!("after the commit, as the test asked") } else { Err(Refusal) }
        };
        let outcome =
            tokio::spawn(async move { writer.save_by_id(&1, write).await.unwrap_err() }).await;
        assert_eq!(outcome.is_err(), panics);
        b.sync().await.unwrap();
        assert_eq!(
            [version(a.get_by_id(&1).await), version(b.get_by_id(&1).await)],
            [Some(expected); 2]
        );
    }
}

async fn refresh_follows_raw_sql_to_the_new_keys(world: &World) {
    world.db.insert(User::new(1));
    let reads = async |node: &UserCache| {
        let by_email = [
            id(node.get_by_email(&email(1)).await),
            id(node.get_by_email("new@example.com").await),
        ];
        (by_email, ids(node.get_by_team_id(&2).await))
    };
    let [a, b] = warm_pair(world, async |node| drop(reads(node).await)).await;
    world.db.update(1, |user| (user.email, user.team_id) = ("new@example.com".into(), 2));
    a.refresh_by_id(&1).await.unwrap();
    assert_eq!(a.peek_by_id(&1).unwrap().version, 2);
    b.sync().await.unwrap();
    assert_eq!(reads(&b).await, ([None, Some(1)], vec![1]));

    world.db.set_fault(Some(Fault::Error));
    assert!(a.refresh_by_id(&1).await.is_err());
    assert!(a.peek_by_id(&1).is_none(), "a failed reload still invalidates");
}

async fn refresh_by_an_old_email_follows_the_row_that_had_it(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = warm_pair(world, async |node| {
        drop(node.get_many_by_email(&[&*email(1), "new@example.com"]).await)
    })
    .await;
    world.db.update(1, |user| user.email = "new@example.com".into());
    a.refresh_by_email(&email(1)).await.unwrap();
    b.sync().await.unwrap();
    assert_eq!(id(b.get_by_email("new@example.com").await), Some(1));
}

async fn the_later_claim_to_a_unique_key_displaces_the_earlier(world: &World) {
    let [a, b] = world.pair().await;
    let claim = |id, key| User { email: email(key), ..User::new(id) };
    a.put(claim(1, 100)).await.unwrap();
    a.put(claim(2, 100)).await.unwrap();
    a.put(claim(3, 200)).await.unwrap();
    b.sync().await.unwrap();
    b.put(claim(4, 200)).await.unwrap();
    a.put_many([claim(5, 300), claim(6, 300)]).await.unwrap();
    for node in [&a, &b] {
        node.sync().await.unwrap();
        for (earlier, later, key) in [(1, 2, 100), (3, 4, 200), (5, 6, 300)] {
            assert_eq!(id(node.get_by_email(&email(key)).await), Some(later));
            // The database is empty, so whatever is found was cached.
            assert_eq!(id(node.get_by_id(&earlier).await), None);
            assert_eq!(id(node.get_by_external_id(&format!("ext-{earlier}")).await), None);
        }
    }
}

#[tokio::test]
async fn reads_publish_nothing_and_an_update_publishes_once() {
    let world = World::redis().await;
    world.db.insert_many(0..1000);
    let [a, b] = world.pair().await;
    let published = async || world.server().command_stats().await["spublish"];
    let before = published().await;
    for id in 0..1000 {
        a.get_by_id(&id).await.unwrap();
    }
    assert_eq!(published().await, before);
    b.invalidate(&world.db.update(1, |user| user.email = "new@example.com".into())).await.unwrap();
    let old_mapping = world.redis_key(&format!("email:\"{}\"", email(1)));
    eventually("the old mapping goes", async || {
        !world.server().command::<bool>(&["EXISTS", &old_mapping]).await
    })
    .await;
    a.sync().await.unwrap();
    assert_eq!(published().await, before + 1);
    assert_eq!((b.stats().invalidations_sent(), a.stats().invalidations_received()), (1, 1));
}
