//! The blocking view.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::join_all;
use multi_index_cache::{ChangeKind, ErrorKind, Event, MultiIndexCache};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinError, spawn_blocking};

use crate::fixture::*;

#[test]
fn a_plain_thread_reads_and_invalidates() {
    let runtime = Runtime::new().unwrap();
    let world = runtime.block_on(World::redis());
    world.db.insert_many([1, 2]);
    let [a, b] = runtime.block_on(world.pair()).map(|node| node.blocking());
    assert_eq!(id(b.get_by_email(&email(1))), Some(1));
    assert_eq!(ids(b.get_by_team_id(&1)), [1, 2]);
    a.invalidate(&world.db.bump(1)).unwrap();
    a.invalidate_by_id(&world.db.bump(2).id).unwrap();
    b.sync().unwrap();
    assert!(b.get_many_by_id(&[1, 2]).unwrap().into_iter().all(|user| user.unwrap().version == 2));

    drop(runtime);
    assert_eq!(a.invalidate_by_id(&1).unwrap_err().kind(), ErrorKind::Runtime);
}

#[tokio::test]
async fn async_code_gets_an_error_and_spawn_blocking_an_answer() {
    let world = World::memory();
    world.db.insert(User::new(1));
    let view = world.node().await.blocking();
    let (in_task, in_pool) = (view.clone(), view.clone());
    assert_eq!(
        id(tokio::task::spawn_blocking(move || in_pool.get_by_id(&1)).await.unwrap()),
        Some(1)
    );
    for refused in
        [view.get_by_id(&1), tokio::spawn(async move { in_task.get_by_id(&1) }).await.unwrap()]
    {
        assert!(refused.unwrap_err().to_string().contains("called from async code"));
    }
}

#[test]
fn a_runtime_that_nobody_drives_is_an_error_and_no_deadlock() {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let view = runtime.block_on(World::memory().node()).blocking();
    assert!(view.get_by_id(&1).unwrap_err().to_string().contains("not running"));
}

#[test]
fn a_plain_thread_makes_every_kind_of_write() {
    let runtime = Runtime::new().unwrap();
    let world = runtime.block_on(World::redis());
    let rows = world.db.insert_many([1, 2]);
    let (reader, writer) = runtime
        .block_on(async { (world.node().await.blocking(), world.writer().await.blocking()) });
    let seen = |id| {
        writer.drain().unwrap();
        reader.sync().unwrap();
        version(reader.get_by_id(&id))
    };
    writer.put_many(rows).unwrap();
    let connection = Rc::new(&world.db);
    let saved = writer.save(|| Ok::<_, Infallible>(connection.bump(1))).unwrap();
    assert!(saved.cache_error().is_none());
    assert_eq!((seen(1), seen(2), world.db.loads()), (Some(2), Some(1), 0));

    let (mut changes, mut set) = (reader.changes(), writer.change_set());
    set.delete(&world.db.delete(2));
    set.apply().unwrap();
    assert!(
        matches!(changes.blocking_recv(), Ok(Some(Event::Changed(change))) if change.kind() == ChangeKind::Deleted)
    );
    assert_eq!(seen(2), None);

    let fails_after_commit = || Err::<User, _>(world.db.bump(1).version);
    assert_eq!(writer.save_by_id(&1, fails_after_commit).unwrap_err(), 3);
    assert_eq!(seen(1), Some(3));
    let panics =
        || writer.save_by_id::<()>(&1, || panic!("after version {}", world.db.bump(1).version));
    assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
    assert_eq!(seen(1), Some(4));
    writer.invalidate_many_by_id(&[world.db.bump(1).id]).unwrap();
    assert_eq!(seen(1), Some(5));

    reader.save_with(UNIX_EPOCH, || Ok::<_, Infallible>(world.db.bump(1))).unwrap();
    reader.put_with(User::new(3), HOUR).unwrap();
    assert!(reader.peek_by_id(&1).is_none() && reader.peek_by_id(&3).is_some());
}

#[tokio::test]
async fn a_committed_write_is_not_lost_when_async_code_uses_the_blocking_view() {
    let world = World::redis().await;
    world.db.insert_many([1, 2]);
    let node = world.node().await;
    node.get_many_by_id(&[1, 2]).await.unwrap();
    let saved = node.blocking().save(|| Ok::<_, Infallible>(world.db.bump(1))).unwrap();
    assert_eq!(saved.cache_error().unwrap().kind(), ErrorKind::Runtime);
    let mut set = node.blocking().change_set();
    set.delete(&world.db.delete(2));
    assert_eq!(set.apply().unwrap_err().kind(), ErrorKind::Runtime);
    node.drain().await.unwrap();
    assert_eq!(
        [version(node.get_by_id(&1).await), version(node.get_by_id(&2).await)],
        [Some(2), None]
    );
}

#[derive(Debug, serde::Serialize, serde::Deserialize, MultiIndexCache)]
struct Order {
    #[cache(primary)]
    id: u64,
}

struct SyncDriver;

impl OrderLoader for SyncDriver {
    type Error = JoinError;

    async fn by_id(&self, &id: &u64) -> Result<Option<Order>, JoinError> {
        spawn_blocking(move || Some(Order { id })).await
    }
}

#[test]
fn callers_who_take_every_blocking_thread_are_told_the_cause_and_a_cure_that_works() {
    let runtime =
        Builder::new_current_thread().max_blocking_threads(1).enable_all().build().unwrap();
    runtime.block_on(async {
        let orders = OrderCache::builder(SyncDriver).load_timeout(Duration::from_secs(2));
        let view = orders.build().await.unwrap().blocking();
        let starved = view.clone();
        let error = spawn_blocking(move || starved.get_by_id(&0)).await.unwrap().unwrap_err();
        let parts = ["every blocking thread", "get_or_load_by_", "max_blocking_threads"];
        assert!(parts.iter().all(|part| error.to_string().contains(part)), "{error}");

        let read = |id| {
            let view = view.clone();
            spawn_blocking(move || {
                view.get_or_load_by_id(&id, || Ok::<_, Infallible>(Some(Order { id })))
            })
        };
        assert!(
            join_all((0..600).map(read))
                .await
                .into_iter()
                .all(|read| matches!(read, Ok(Ok(Some(_)))))
        );
        assert_eq!(view.stats().entries(), 600);
    });
}
