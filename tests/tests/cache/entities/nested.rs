//! Loaders that read their own cache, on a one-thread runtime.

use std::time::Duration;

use multi_index_cache::{Error, ErrorKind, MultiIndexCache, WeakCache};
use serde::{Deserialize, Serialize};

use crate::fixture::World;

suite!(
    a_loader_may_read_other_keys,
    overlapping_batches_whose_loaders_read_each_others_keys_finish,
    a_loader_that_asks_for_its_own_key_gets_an_error,
    loaders_that_wait_for_each_other_time_out,
);

#[derive(Debug, Serialize, Deserialize, MultiIndexCache)]
struct Employee {
    #[cache(primary)]
    id: u64,
    depth: u64,
}

struct Repo {
    cache: WeakCache<Employee>,
    manager_of: fn(u64) -> Option<u64>,
}

impl EmployeeLoader for Repo {
    type Error = Error;

    async fn by_id(&self, &id: &u64) -> Result<Option<Employee>, Error> {
        let Some(manager) = (self.manager_of)(id) else {
            return Ok(Some(Employee { id, depth: 0 }));
        };
        let manager = self.cache.upgrade().unwrap().get_by_id(&manager).await?;
        Ok(manager.map(|manager| Employee { id, depth: manager.depth + 1 }))
    }
}

async fn cache(
    world: &World,
    load_timeout: Duration,
    manager_of: fn(u64) -> Option<u64>,
) -> EmployeeCache {
    let builder = EmployeeCache::builder_cyclic(|cache| Repo { cache, manager_of })
        .store(world.store().await);
    let builder = builder.namespace(&world.namespace).load_lease(Duration::from_secs(3600));
    builder.load_timeout(load_timeout).build().await.unwrap()
}

async fn a_loader_may_read_other_keys(world: &World) {
    let cache = cache(world, Duration::MAX, |id| id.checked_sub(1)).await;
    let held = cache.get_by_id(&5).await.unwrap().unwrap();
    cache.invalidate(&held).await.unwrap();
    let again = cache.get_by_id(&6).await.unwrap().unwrap();
    assert_eq!((held.depth, again.depth), (5, 6));
}

async fn overlapping_batches_whose_loaders_read_each_others_keys_finish(world: &World) {
    let cache = cache(world, Duration::MAX, |id| id.checked_sub(1)).await;
    let (even, odd) =
        tokio::try_join!(cache.get_many_by_id(&[0, 2, 4, 5]), cache.get_many_by_id(&[1, 3]))
            .unwrap();
    let depths: Vec<_> = even.iter().chain(&odd).flatten().map(|employee| employee.depth).collect();
    assert_eq!(depths, [0, 2, 4, 5, 1, 3]);
}

async fn a_loader_that_asks_for_its_own_key_gets_an_error(world: &World) {
    let cache = cache(world, Duration::MAX, Some).await;
    let error = cache.get_by_id(&1).await.unwrap_err();
    assert_eq!(error.downcast_ref::<Error>().unwrap().kind(), ErrorKind::LoadCycle);
}

async fn loaders_that_wait_for_each_other_time_out(world: &World) {
    let cache = cache(world, Duration::from_millis(100), |id| Some(1 - id)).await;
    let error = cache.get_by_id(&1).await.unwrap_err();
    assert!(error.to_string().contains("timed out"), "{error}");
}

#[derive(Clone, Serialize, Deserialize, MultiIndexCache)]
struct Badge {
    #[cache(primary)]
    id: u64,
    #[cache(index)]
    level: u64,
}

/// Answers a list with a copy of what its own cache holds.
struct Copier(WeakCache<Badge>);

impl BadgeLoader for Copier {
    type Error = Error;

    async fn by_id(&self, &id: &u64) -> Result<Option<Badge>, Error> {
        Ok(Some(Badge { id, level: 2 }))
    }

    async fn by_level(&self, _: &u64) -> Result<Vec<Badge>, Error> {
        let badge = self.0.upgrade().unwrap().get_by_id(&1).await?;
        Ok(badge.into_iter().map(|badge| (*badge).clone()).collect())
    }
}

#[tokio::test]
async fn a_row_that_a_loader_took_from_a_stale_l1_stays_out_of_l2() {
    let world = World::redis().await;
    let (store, proxy) = world.proxied_store().await;
    let node = |store| {
        BadgeCache::builder_cyclic(Copier).store(store).max_staleness(Duration::MAX).build()
    };
    let (a, b) = (node(world.store().await).await.unwrap(), node(store).await.unwrap());
    b.put(Badge { id: 1, level: 1 }).await.unwrap();
    b.sync().await.unwrap();
    let message = proxy.hold_reply("smessage");
    a.invalidate_by_id(&1).await.unwrap();
    message.reached().await;
    assert_eq!(b.get_by_level(&1).await.unwrap()[0].level, 1);
    assert_eq!(a.get_by_id(&1).await.unwrap().unwrap().level, 2);
}
