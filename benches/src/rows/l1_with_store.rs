//! Hits in L1 by id with Redis attached, on one thread, beside the peers that have two tiers.

use cache_tests::servers::Redis;

use super::USERS;
use crate::entities::{User, UserCache, text_key};
use crate::raw_redis;
use crate::report::{Line, Target, Unit};
use crate::requests::Ids;
use crate::sampling::{THROUGHPUT_ROUNDS, background_runtime, medians, seconds_per_request};
use crate::subjects::{consume, ours, tiered};

pub fn run() -> Vec<Line> {
    let runtime = background_runtime();
    let redis = runtime.block_on(Redis::start());
    let url = redis.url();
    let ids = Ids::zipf(USERS);
    let keys = ids.spelled(text_key);

    let amalgam = tiered::amalgam(&url, USERS);
    let multi_tier = runtime.block_on(tiered::multi_tier_cache(&url, USERS));
    // After multi-tier-cache, which writes the same keys and so would invalidate these copies.
    let mut cache_aio = runtime.block_on(tiered::cache_aio(&url, USERS));
    let attached = runtime.block_on(ours::filled_node(&url, USERS));
    // Filled in the same way: where the entities lie in the heap shows in the time of a hit.
    let alone = runtime.block_on(ours::empty(USERS, Default::default()));
    runtime.block_on(ours::put_batches(&alone, USERS));

    let time_ours = |cache: &UserCache| {
        seconds_per_request(&runtime, async |at| {
            consume(cache.get_by_id(&ids.at(at)).await.unwrap(), ids.at(at));
        })
    };
    let read_multi_tier = async |at| {
        consume(multi_tier.get_typed::<User>(keys.at(at)).await.unwrap().as_ref(), ids.at(at));
    };
    let read_amalgam =
        async |at| consume(amalgam.as_async().try_get(keys.at(at)).await.unwrap(), ids.at(at));
    let read_amalgam_sync =
        async |at| consume(amalgam.try_get(keys.at(at)).execute().unwrap(), ids.at(at));
    let mut read_cache_aio = async |at| {
        consume(Some(&raw_redis::get::<User>(&mut cache_aio, keys.at(at)).await), ids.at(at));
    };

    let gets = || runtime.block_on(redis.command_stats()).get("get").copied();
    let gets_before = gets();
    let [with_store, without_store, multi_tier, amalgam_async, amalgam_sync, cache_aio] = medians(
        THROUGHPUT_ROUNDS,
        [
            &mut || time_ours(&attached),
            &mut || time_ours(&alone),
            &mut || seconds_per_request(&runtime, read_multi_tier),
            &mut || seconds_per_request(&runtime, read_amalgam),
            &mut || seconds_per_request(&runtime, read_amalgam_sync),
            &mut || seconds_per_request(&runtime, &mut read_cache_aio),
        ],
    );
    assert_eq!(gets(), gets_before, "a read went to Redis");
    ours::assert_only_l1_hits(&attached);
    ours::assert_only_l1_hits(&alone);
    amalgam.shutdown().expect("stop amalgam");

    let line = || Line::new("L1 hit with a Redis store", Unit::Seconds, with_store);
    vec![
        line().beside("ours without a store", without_store).target(Target::RatioAtMost(1.1)),
        line().beside("multi-tier-cache, decoding", multi_tier),
        line().beside("amalgam-cache, async", amalgam_async),
        line().beside("amalgam-cache, sync", amalgam_sync),
        line().beside("redis `cache-aio`, decoding", cache_aio),
    ]
}
