//! Expiry that the entity names, and expiry on writes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cache_tests::eventually;
use multi_index_cache::{Builder, Cache, MultiIndexCache, ReadOptions};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::fixture::*;

slow_suite!(
    no_copy_outlives_it_and_a_list_ends_with_its_earliest_member,
    it_is_checked_on_what_a_node_without_it_stored,
    the_fail_safe_does_not_serve_past_it,
    a_write_takes_an_expiry,
);

macro_rules! session {
    ($name:ident $(, $expires:meta)?) => {
        #[derive(Clone, Serialize, Deserialize, MultiIndexCache)]
        #[cache(name = "session" $(, $expires)?)]
        struct $name {
            #[cache(primary)]
            id: u64,
            #[cache(unique)]
            token: u64,
            #[cache(index)]
            user: u64,
            ends: Option<SystemTime>,
        }
    };
}
session!(Session, expires = Self::end);
session!(OldSession);

impl Session {
    fn end(&self) -> Option<SystemTime> {
        self.ends
    }
}

/// Session 1 ends, and session 2 does not. Only the list's query leaves out one that has ended.
#[derive(Clone)]
struct Sessions {
    ends: SystemTime,
    is_down: Arc<AtomicBool>,
}

impl Sessions {
    fn ending_in(span: Duration) -> Self {
        Self { ends: SystemTime::now() + span, is_down: Arc::default() }
    }

    async fn builder(&self, world: &World) -> Builder<Cache<Session>> {
        SessionCache::builder(self.clone())
            .store(world.store().await)
            .namespace(&world.namespace)
            .max_staleness(HOUR)
    }
}

macro_rules! loader {
    ($loader:ident, $name:ident) => {
        impl $loader for Sessions {
            type Error = Refusal;

            async fn by_id(&self, &id: &u64) -> Result<Option<$name>, Refusal> {
                let row = $name { id, token: id, user: 1, ends: (id == 1).then_some(self.ends) };
                if self.is_down.load(SeqCst) { Err(Refusal) } else { Ok(Some(row)) }
            }

            async fn by_token(&self, token: &u64) -> Result<Option<$name>, Refusal> {
                $loader::by_id(self, token).await
            }

            async fn by_user(&self, _: &u64) -> Result<Vec<$name>, Refusal> {
                let rows = [$loader::by_id(self, &1).await?, $loader::by_id(self, &2).await?];
                let is_live = |row: &$name| row.ends.is_none_or(|end| end > SystemTime::now());
                Ok(rows.into_iter().flatten().filter(is_live).collect())
            }
        }
    };
}
loader!(SessionLoader, Session);
loader!(OldSessionLoader, OldSession);

async fn assert_ended(node: &SessionCache) {
    let cached_only = ReadOptions::new().cached_only();
    assert!(node.get_by_id_with(&1, cached_only).await.unwrap().is_none());
    assert!(node.get_by_token_with(&1, cached_only).await.unwrap().is_none());
    assert!(node.get_by_id_with(&2, cached_only).await.unwrap().is_some());
    assert_eq!(node.get_by_user(&1).await.unwrap().len(), 1);
}

async fn no_copy_outlives_it_and_a_list_ends_with_its_earliest_member(world: &World) {
    with_enough_time(world, async |world, span| {
        let source = Sessions::ending_in(span);
        let node =
            async || source.builder(world).await.refresh_ahead(4 * span).build().await.unwrap();
        let (a, b) = (node().await, node().await);
        for node in [&a, &a, &a, &b, &b] {
            node.get_many_by_id(&[1, 2]).await.unwrap();
        }
        a.get_by_user(&1).await.unwrap();
        a.get_by_user(&1).await.unwrap();
        if SystemTime::now() + span / 4 > source.ends {
            return false;
        }
        sleep_past(source.ends, Duration::ZERO).await;
        assert_eq!(a.stats().loads() + b.stats().loads(), 2, "no refresh could have moved its end");
        for node in [&a, &b] {
            assert_ended(node).await;
        }
        assert_eq!(
            a.stats().loads() + b.stats().loads(),
            3,
            "the list ended, and no member was reloaded"
        );
        assert!(a.get_by_id(&1).await.unwrap().is_some() && a.peek_by_id(&1).is_none());
        true
    })
    .await;
}

async fn it_is_checked_on_what_a_node_without_it_stored(world: &World) {
    with_enough_time(world, async |world, span| {
        let source = Sessions::ending_in(span);
        let old = OldSessionCache::builder(source.clone()).store(world.store().await);
        let old = old.namespace(&world.namespace).build().await.unwrap();
        let (early, late) = (source.builder(world).await, source.builder(world).await);
        let (early, late) = (early.build().await.unwrap(), late.build().await.unwrap());
        old.get_by_user(&1).await.unwrap();
        if early.get_by_user(&1).await.unwrap().len() < 2 || early.stats().loads() > 0 {
            return false;
        }
        sleep_past(source.ends, Duration::ZERO).await;
        assert!(early.peek_by_id(&1).is_none());
        assert_ended(&late).await;
        true
    })
    .await;
}

async fn the_fail_safe_does_not_serve_past_it(world: &World) {
    with_enough_time(world, async |world, span| {
        let source = Sessions::ending_in(span);
        let node =
            source.builder(world).await.ttl(span / 8).fail_safe(HOUR, HOUR).build().await.unwrap();
        node.get_by_user(&1).await.unwrap();
        source.is_down.store(true, SeqCst);
        sleep_past(SystemTime::now(), span / 8).await;
        if node.get_by_id(&1).await.is_err() {
            return false;
        }
        sleep_past(source.ends, Duration::ZERO).await;
        assert!(node.get_by_id(&2).await.is_ok());
        assert!(node.get_by_id(&1).await.is_err() && node.get_by_token(&1).await.is_err());
        assert!(node.get_by_user(&1).await.is_err());
        true
    })
    .await;
}

#[tokio::test]
async fn a_put_without_a_store_heeds_it() {
    let node = SessionCache::builder(Sessions::ending_in(HOUR)).build().await.unwrap();
    for (ends, is_cached) in [(SystemTime::now() + HOUR, true), (UNIX_EPOCH, false)] {
        node.put(Session { id: 1, token: 1, user: 1, ends: Some(ends) }).await.unwrap();
        assert_eq!(node.peek_by_token(&1).is_some(), is_cached);
    }
}

async fn a_write_takes_an_expiry(world: &World) {
    with_enough_time(world, async |world, span| {
        let ([a, b], end) = (world.pair().await, SystemTime::now() + span);
        a.put_with(User::new(1), end).await.unwrap();
        a.save_with(span, async { Ok::<_, Refusal>(User::new(2)) }).await.unwrap();
        a.put(User::new(3)).await.unwrap();
        a.put(User::new(4)).await.unwrap();
        a.put_with(User::new(4), UNIX_EPOCH).await.unwrap();
        let written = SystemTime::now();
        let cached = async |node: &UserCache| {
            let found =
                node.get_many_by_id_with(&[1, 2, 3, 4], ReadOptions::new().cached_only()).await;
            Vec::from_iter(found.unwrap().into_iter().flatten().map(|user| user.id))
        };
        let before = [cached(&a).await, cached(&b).await];
        if SystemTime::now() + span / 4 > end {
            return false;
        }
        assert_eq!(before, [[1, 2, 3]; 2]);
        sleep_past(written, span).await;
        assert_eq!([cached(&a).await, cached(&b).await], [[3]; 2]);
        true
    })
    .await;
}

/// It stands in for a wall clock that runs ahead of L1's own.
static IS_LATE: AtomicBool = AtomicBool::new(false);

fn end_by_a_jumping_clock(_: &JumpingSession) -> Option<SystemTime> {
    Some(if IS_LATE.load(SeqCst) { UNIX_EPOCH } else { SystemTime::now() + HOUR })
}

session!(JumpingSession, expires = end_by_a_jumping_clock);
loader!(JumpingSessionLoader, JumpingSession);

#[tokio::test]
async fn a_hit_goes_by_the_wall_clock() {
    let node = JumpingSessionCache::builder(Sessions::ending_in(HOUR)).build().await.unwrap();
    node.get_by_user(&1).await.unwrap();
    let cached_only = ReadOptions::new().cached_only();
    let held = async || {
        let list = node.get_by_user_with(&1, cached_only).await.unwrap();
        [node.peek_by_id(&1).is_some(), node.peek_by_token(&1).is_some(), list.is_some()]
    };
    assert_eq!(held().await, [true; 3]);
    IS_LATE.store(true, SeqCst);
    assert_eq!(held().await, [false; 3]);
}

/// Its first load waits at a gate, and gives a session that has ended meanwhile. Later ones find none.
struct EndsDuringLoad(Mutex<Option<oneshot::Receiver<()>>>);

impl SessionLoader for EndsDuringLoad {
    type Error = Refusal;

    async fn by_id(&self, &id: &u64) -> Result<Option<Session>, Refusal> {
        let Some(gate) = self.0.lock().unwrap().take() else { return Ok(None) };
        gate.await.unwrap();
        Ok(Some(Session { id, token: id, user: 1, ends: Some(UNIX_EPOCH) }))
    }

    async fn by_token(&self, token: &u64) -> Result<Option<Session>, Refusal> {
        self.by_id(token).await
    }

    async fn by_user(&self, _: &u64) -> Result<Vec<Session>, Refusal> {
        Ok(Vec::new())
    }
}

#[tokio::test]
async fn a_later_caller_takes_no_ended_row_from_a_load_under_way() {
    let (release, gate) = oneshot::channel();
    let source = Arc::new(EndsDuringLoad(Mutex::new(Some(gate))));
    let node = SessionCache::builder(source.clone()).build().await.unwrap();
    let first = poll_once(node.get_by_id(&1)).await;
    eventually("the load has begun", async || source.0.lock().unwrap().is_none()).await;
    let later = poll_once(node.get_by_id(&1)).await;
    release.send(()).unwrap();
    assert!(first.await.unwrap().is_some() && later.await.unwrap().is_none());
}
