//! Callers that go away, and loaders that panic or hang.

use std::time::Duration;

use cache_tests::eventually;
use futures_util::future::join_all;
use multi_index_cache::ErrorKind;
use tokio::sync::oneshot;

use crate::fixture::*;

suite!(
    the_others_get_the_value_when_the_first_caller_is_dropped,
    the_load_ends_when_every_caller_is_dropped,
    a_panicking_loader_gives_every_waiter_an_error,
    a_hanging_loader_times_out,
    a_dropped_save_runs_to_its_end,
    a_write_completes_wherever_it_is_dropped,
);

/// A lease that was left behind would hold up the next read for an hour.
async fn node_with_long_lease(world: &World, load_timeout: Duration) -> UserCache {
    world.db.insert(User::new(1));
    world
        .builder()
        .await
        .load_lease(Duration::from_secs(3600))
        .load_timeout(load_timeout)
        .build()
        .await
        .unwrap()
}

async fn the_others_get_the_value_when_the_first_caller_is_dropped(world: &World) {
    let node = node_with_long_lease(world, Duration::MAX).await;
    let mut gate = world.db.hold_next_load();
    let mut callers = join_all((0..10).map(|_| poll_once(node.get_by_id(&1)))).await;
    gate.reached().await;
    drop(callers.remove(0));
    gate.release();
    assert!(join_all(callers).await.into_iter().all(|read| id(read) == Some(1)));
    assert_eq!(world.db.loads(), 1);
}

async fn the_load_ends_when_every_caller_is_dropped(world: &World) {
    let node = node_with_long_lease(world, Duration::MAX).await;
    let mut gate = world.db.hold_next_load();
    let callers = join_all((0..10).map(|_| poll_once(node.get_by_id(&1)))).await;
    gate.reached().await;
    drop(callers);
    assert_eq!(id(node.get_by_id(&1).await), Some(1));
    gate.cancelled().await;
}

async fn a_panicking_loader_gives_every_waiter_an_error(world: &World) {
    let node = node_with_long_lease(world, Duration::MAX).await;
    world.db.set_fault(Some(Fault::Panic));
    for read in join_all((0..10).map(|_| node.get_by_id(&1))).await {
        assert_eq!(read.unwrap_err().kind(), ErrorKind::LoaderPanicked);
    }
    world.db.set_fault(None);
    assert_eq!(id(node.get_by_id(&1).await), Some(1));
}

async fn a_hanging_loader_times_out(world: &World) {
    let node = node_with_long_lease(world, Duration::from_millis(50)).await;
    let mut gate = world.db.hold_next_load();
    for read in join_all((0..10).map(|_| node.get_by_id(&1))).await {
        assert_eq!(read.unwrap_err().kind(), ErrorKind::LoadTimeout);
    }
    gate.cancelled().await;
    assert_eq!(id(node.get_by_id(&1).await), Some(1));
}

async fn a_dropped_save_runs_to_its_end(world: &World) {
    let [a, b] = world.pair().await;
    b.put(world.db.insert(User::new(1))).await.unwrap();
    let (db, (commit, may_commit)) = (world.db.clone(), oneshot::channel::<()>());
    drop(poll_once(a.save(async move { may_commit.await.map(|()| db.bump(1)) })).await);
    let drained = poll_once(a.drain()).await;
    commit.send(()).unwrap();
    drained.await.unwrap();
    b.sync().await.unwrap();
    assert_eq!(version(b.get_by_id(&1).await), Some(2));
}

async fn a_write_completes_wherever_it_is_dropped(world: &World) {
    world.db.insert(User::new(1));
    let [a, b] = world.pair().await;
    for kind in 0..5 {
        for polls in 1.. {
            for node in [&a, &b] {
                node.sync().await.unwrap();
                node.get_by_id(&1).await.unwrap();
            }
            let user = world.db.bump(1);
            let mut write = Box::pin(async {
                match kind {
                    0 => a.put(user.clone()).await,
                    1 => a.invalidate(&user).await,
                    2 => a.invalidate_by_email(&user.email).await,
                    3 => a.refresh_by_id(&1).await,
                    _ => a.clear().await,
                }
            });
            let mut left = polls;
            // Each poll after the first follows a wake-up, so this stops at each await point in turn.
            let finished = std::future::poll_fn(|context| {
                left -= 1;
                match write.as_mut().poll(context) {
                    std::task::Poll::Pending if left > 0 => std::task::Poll::Pending,
                    outcome => std::task::Poll::Ready(outcome.is_ready()),
                }
            })
            .await;
            drop(write);
            for node in [&a, &b] {
                eventually("the write completes", async || {
                    version(node.get_by_id(&1).await) == Some(user.version)
                })
                .await;
            }
            if finished {
                break;
            }
        }
    }
}
