//! The blocking view.

use multi_index_cache::ErrorKind;
use tokio::runtime::{Builder, Runtime};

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
