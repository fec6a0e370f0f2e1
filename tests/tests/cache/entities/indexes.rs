//! Lists, multi-valued, computed, composite and lagging indexes, and soft deletes.

use std::borrow::Cow;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_tests::eventually;
use multi_index_cache::MultiIndexCache;
use serde::{Deserialize, Serialize};

use crate::fixture::*;

suite!(
    a_list_keeps_its_order_and_shares_its_members,
    missing_members_are_fetched_as_one_batch,
    a_list_larger_than_l1_comes_back_whole,
    each_element_is_a_key,
    a_computed_key_follows_its_entity,
    a_composite_primary_key_works_like_any_other,
    a_soft_deleted_row_is_absent_from_every_index,
    a_lagging_index_never_brings_a_row_back,
    what_is_loaded_within_the_source_lag_does_not_outlive_it,
);

fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.into()).collect()
}

async fn a_list_keeps_its_order_and_shares_its_members(world: &World) {
    for id in 1..=3 {
        world.db.insert(User { tags: strings(&["red"]), ..User::new(id) });
    }
    let [a, b] = world.pair().await;
    for node in [&a, &a, &b, &b] {
        let list = node.get_by_tags("red").await.unwrap();
        assert!(Arc::ptr_eq(&list[0], &node.get_by_email(&email(3)).await.unwrap().unwrap()));
        assert_eq!(ids(Ok(list)), [3, 2, 1]);
        assert!(ids(node.get_by_tags("blue").await).is_empty());
    }
    assert_eq!(world.db.loads(), 2);
}

async fn missing_members_are_fetched_as_one_batch(world: &World) {
    world.db.insert_many(0..10);
    let [a, b] = world.pair().await;
    a.get_by_team_id(&1).await.unwrap();
    let stale: Vec<_> = (2..5).map(|id| world.db.bump(id).id).collect();
    // A writer that knows other keys for these rows leaves the list of team 1 cached.
    b.put_many(stale.iter().map(|&id| User { team_id: 9, ..User::new(id) })).await.unwrap();
    a.sync().await.unwrap();
    a.get_by_team_id(&1).await.unwrap();
    b.invalidate_many_by_id(&stale).await.unwrap();
    a.sync().await.unwrap();
    world.db.take_calls();
    let list = a.get_by_team_id(&1).await.unwrap();
    assert_eq!(
        list.iter().map(|user| user.version).collect::<Vec<_>>(),
        [1, 1, 2, 2, 2, 1, 1, 1, 1, 1]
    );
    assert_eq!(world.db.take_calls(), [3]);
}

async fn a_list_larger_than_l1_comes_back_whole(world: &World) {
    world.db.insert_many(0..300);
    for capacity in [5, 100] {
        let node = world.builder().await.capacity(capacity).build().await.unwrap();
        for _ in 0..2 {
            assert_eq!(ids(node.get_by_team_id(&1).await), Vec::from_iter(0..300));
        }
        assert_eq!(node.stats().entries(), capacity as u64);
    }
    assert_eq!(world.db.loads(), 1);
}

async fn each_element_is_a_key(world: &World) {
    world.db.insert(User {
        aliases: strings(&["x", "y", "x"]),
        tags: strings(&["red", "blue"]),
        ..User::new(1)
    });
    let [a, b] = world.pair().await;
    let reads = async |node: &UserCache| {
        let aliases = node.get_many_by_aliases(&["x", "y", "z"]).await.unwrap();
        let tags = [ids(node.get_by_tags("red").await), ids(node.get_by_tags("green").await)];
        (aliases.iter().map(Option::is_some).collect::<Vec<_>>(), tags)
    };
    for node in [&a, &b] {
        assert_eq!(reads(node).await, (vec![true, true, false], [vec![1], vec![]]));
    }
    let user = world
        .db
        .update(1, |user| (user.aliases, user.tags) = (strings(&["y", "z"]), strings(&["green"])));
    a.put(user).await.unwrap();
    b.sync().await.unwrap();
    for node in [&a, &b] {
        assert_eq!(reads(node).await, (vec![false, true, true], [vec![], vec![1]]));
    }
}

async fn a_computed_key_follows_its_entity(world: &World) {
    world.db.insert_many([1, 2]);
    let [a, b] = world.pair().await;
    let lists = async || {
        [ids(b.get_by_domain("example.com").await), ids(b.get_by_domain("example.org").await)]
    };
    assert_eq!(lists().await, [vec![1, 2], vec![]]);
    a.invalidate(&world.db.update(2, |user| user.email = "two@Example.org".into())).await.unwrap();
    b.sync().await.unwrap();
    assert_eq!(lists().await, [[1], [2]]);
    assert_eq!(b.peek_by_email("TWO@example.org").unwrap().id, 2);
}

#[derive(Serialize, Deserialize, MultiIndexCache)]
#[cache(primary(name = place, fields(tenant, path), normalize = trimmed))]
#[cache(unique(name = checksum, key = Self::checksum, ty = usize))]
struct Page {
    tenant: u32,
    path: String,
    #[cache(index)]
    is_draft: bool,
}

impl Page {
    fn checksum(&self) -> Option<usize> {
        Some(self.tenant as usize * 100 + self.path.len())
    }
}

fn trimmed(path: &str) -> Cow<'_, str> {
    path.trim_end_matches('/').into()
}

struct OnePage;

impl PageLoader for OnePage {
    type Error = Infallible;

    async fn by_place(&self, _: &u32, _: &str) -> Result<Option<Page>, Infallible> {
        Ok(None)
    }

    async fn by_checksum(&self, _: &usize) -> Result<Option<Page>, Infallible> {
        Ok(None)
    }

    async fn by_is_draft(&self, &is_draft: &bool) -> Result<Vec<Page>, Infallible> {
        Ok(vec![Page { tenant: 7, path: "/about/".into(), is_draft }])
    }
}

async fn a_composite_primary_key_works_like_any_other(world: &World) {
    let node = async || {
        PageCache::builder(OnePage)
            .store(world.store().await)
            .namespace(&world.namespace)
            .build()
            .await
            .unwrap()
    };
    let (a, b) = (node().await, node().await);
    for node in [&a, &b] {
        assert_eq!(node.get_by_is_draft(&true).await.unwrap().len(), 1);
        assert!(node.peek_by_place(&7, "/about").is_some());
        assert!(node.get_by_checksum(&707).await.unwrap().is_some());
        let batch = node.get_many_by_place(&[(7, "/about//"), (8, "/about")]).await.unwrap();
        assert!(matches!(batch.as_slice(), [Some(_), None]));
    }
    assert_eq!(b.stats().loads(), 0);
    a.invalidate_by_place(&7, "/about/").await.unwrap();
    b.sync().await.unwrap();
    assert!(b.get_by_checksum(&707).await.unwrap().is_none());
}

async fn a_soft_deleted_row_is_absent_from_every_index(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    let found = async |node: &UserCache| {
        node.sync().await.unwrap();
        let batch = node.get_many_by_id(&[1, 2]).await.unwrap().into_iter().flatten().count();
        batch
            + ids(node.get_by_team_id(&1).await).len()
            + id(node.get_by_email(&email(1)).await).iter().len()
    };
    assert_eq!(found(&b).await, 3);
    a.put(world.db.update(1, |user| user.deleted = true)).await.unwrap();
    assert_eq!((found(&a).await, found(&b).await), (0, 0));
    a.put(world.db.update(1, |user| user.deleted = false)).await.unwrap();
    assert_eq!((found(&a).await, found(&b).await), (3, 3));
}

async fn a_lagging_index_never_brings_a_row_back(world: &World) {
    for id in 1..=5 {
        world.db.insert(User {
            city: Some("Oslo".into()),
            handle: Some(format!("h{id}")),
            ..User::new(id)
        });
    }
    world.db.freeze_search_index();
    let [a, b] = world.pair().await;
    let changed = [
        world.db.delete(1),
        world.db.update(2, |user| user.deleted = true),
        world.db.update(3, |user| (user.city, user.handle) = (None, None)),
        world.db.bump(4),
    ];
    a.invalidate_many(&changed).await.unwrap();
    for node in [&a, &b, &a] {
        let list = node.get_by_city("Oslo").await.unwrap();
        assert_eq!(
            list.iter().map(|user| (user.id, user.version)).collect::<Vec<_>>(),
            [(4, 2), (5, 1)]
        );
        let by_handle = node.get_many_by_handle(&["h1", "h2", "h3", "h4"]).await.unwrap();
        assert_eq!(
            by_handle.into_iter().map(|user| version(Ok(user))).collect::<Vec<_>>(),
            [None, None, None, Some(2)]
        );
        assert_eq!(id(node.get_by_id(&1).await), None);
    }
}

async fn what_is_loaded_within_the_source_lag_does_not_outlive_it(world: &World) {
    let lag = Duration::from_millis(300);
    let node = async || world.builder().await.source_lag(lag).build().await.unwrap();
    let (a, b) = (node().await, node().await);
    // A node that has just started must assume that it missed a write.
    tokio::time::sleep(lag * 2).await;
    let writer = UserCache::writer(world.store().await).namespace(&world.namespace);
    let writer = writer.build().await.unwrap();
    for id in 1.. {
        let (city, written) = (format!("city {id}"), Instant::now());
        world.db.freeze_search_index();
        let user = world.db.insert(User { city: Some(city.clone()), ..User::new(id) });
        writer.invalidate(&user).await.unwrap();
        a.sync().await.unwrap();
        assert!(a.get_by_city(&city).await.unwrap().is_empty());
        world.db.thaw_search_index();
        // On a stalled machine the source has lagged for longer than it was said to.
        if written.elapsed() >= lag {
            continue;
        }
        for node in [&a, &b] {
            eventually("the new member shows", async || ids(node.get_by_city(&city).await) == [id])
                .await;
        }
        tokio::time::sleep(lag).await;
        a.get_by_city(&city).await.unwrap();
        let loads = world.db.loads();
        tokio::time::sleep(lag).await;
        assert_eq!((ids(a.get_by_city(&city).await), world.db.loads()), (vec![id], loads));
        return;
    }
}
