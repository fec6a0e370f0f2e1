//! From the start of a `save` on node A until node B stops serving the old value, beside a raw
//! PUBLISH until its receipt.

use std::convert::Infallible;
use std::time::Instant;

use cache_tests::servers::Redis;
use futures_util::StreamExt;
use redis::AsyncConnectionConfig;
use redis::aio::{MultiplexedConnection, PubSubStream};

use crate::entities::{User, UserCache, text_key};
use crate::raw_redis;
use crate::report::{Line, Target, Unit};
use crate::sampling::{interleave, quantile, single_thread_runtime};
use crate::subjects::ours;

const ROUNDS: usize = 50;
const WRITES_PER_ROUND: u64 = 100;
const CHANNEL: &str = "invalidations";

pub fn run() -> Vec<Line> {
    let runtime = single_thread_runtime();
    let redis = runtime.block_on(Redis::start());
    let url = redis.url();
    let [a, b] = [(); 2].map(|()| runtime.block_on(ours::node(&url, WRITES_PER_ROUND)));
    let mut publisher = runtime.block_on(raw_redis::connect(&url, AsyncConnectionConfig::new()));
    let mut messages = runtime.block_on(async {
        let mut subscriber = raw_redis::client(&url).get_async_pubsub().await.expect("connect");
        subscriber.subscribe(CHANNEL).await.expect("subscribe");
        subscriber.into_on_message()
    });

    let mut time_saves = || runtime.block_on(saves(&a, &b));
    let mut time_publishes = || runtime.block_on(publishes(&mut publisher, &mut messages));
    let [mut ours, mut raw] =
        interleave(ROUNDS, [&mut time_saves, &mut time_publishes]).map(|rounds| rounds.concat());
    assert_eq!(b.stats().invalidations_received(), (ROUNDS as u64 + 1) * WRITES_PER_ROUND);

    let line = |(name, fraction)| {
        let work = format!("write on A until B drops the old value, {name}");
        Line::new(work, Unit::Seconds, quantile(&mut ours, fraction))
            .beside("raw PUBLISH to receipt", quantile(&mut raw, fraction))
            .target(Target::RatioAtMost(1.5))
    };
    [("p50", 0.5), ("p99", 0.99)].map(line).into()
}

async fn saves(a: &UserCache, b: &UserCache) -> Vec<f64> {
    let (mut delays, mut changes) = (Vec::new(), b.changes());
    for id in 0..WRITES_PER_ROUND {
        let old = b.get_by_id(&id).await.unwrap().expect("a user").version;
        assert!(b.peek_by_id(&id).is_some(), "B has nothing to drop");
        let user = User { version: old + 1, ..User::new(id) };
        let save = async {
            let Ok(saved) = a.save(async { Ok::<_, Infallible>(user) }).await;
            assert!(saved.cache_error().is_none(), "{saved:?}");
        };
        // The event follows the eviction.
        let dropped = async { changes.recv().await.is_some() && b.peek_by_id(&id).is_none() };
        delays.push(delay(save, dropped).await);
    }
    delays
}

async fn publishes(publisher: &mut MultiplexedConnection, messages: &mut PubSubStream) -> Vec<f64> {
    let mut delays = Vec::new();
    for key in (0..WRITES_PER_ROUND).map(text_key) {
        let publish = async {
            redis::cmd("PUBLISH").arg(CHANNEL).arg(&key).exec_async(publisher).await.unwrap();
        };
        let is_ours = |message: redis::Msg| message.get_payload_bytes() == key.as_bytes();
        let arrived = async { messages.next().await.is_some_and(is_ours) };
        delays.push(delay(publish, arrived).await);
    }
    delays
}

/// Seconds from the start of `send` until `arrived`, which may be before `send` returns.
/// It waits rather than polls: a spinning thread would take a core from the server.
async fn delay(send: impl Future<Output = ()>, arrived: impl Future<Output = bool>) -> f64 {
    let start = Instant::now();
    let watch = async {
        assert!(arrived.await, "something else arrived");
        start.elapsed().as_secs_f64()
    };
    futures_util::future::join(send, watch).await.1
}
