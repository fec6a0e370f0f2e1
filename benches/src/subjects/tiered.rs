//! The peers that keep a local copy of what is in Redis, each with every user in that copy.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use amalgam::advanced::BlockingRuntime;
use amalgam::provider::{JsonSerializer, RedisBackplane, RedisDistributedCache};
use amalgam::{BlockingCache, EntryOptions};
use futures_util::stream::{self, StreamExt};
use multi_tier_cache::{
    CacheManager, CacheStrategy, InvalidationConfig, L1Cache, L2Cache, MokaCacheConfig,
};
use redis::AsyncConnectionConfig;
use redis::aio::MultiplexedConnection;
use redis::caching::CacheConfig;

use crate::entities::{User, text_key};
use crate::raw_redis;

/// Longer than any run.
const TTL: Duration = Duration::from_secs(3600);

/// Filling one round trip at a time would take longer than the measurement.
async fn for_each_id<F: Future<Output = ()>>(count: u64, operation: impl FnMut(u64) -> F) {
    stream::iter(0..count).for_each_concurrent(64, operation).await;
}

/// It holds bytes, so a hit has to decode.
pub async fn multi_tier_cache(url: &str, count: u64) -> CacheManager {
    let config = MokaCacheConfig { max_capacity: 2 * count, time_to_live: TTL, time_to_idle: TTL };
    let l1 = Arc::new(L1Cache::new(config).unwrap());
    let l2 = Arc::new(L2Cache::with_url(url).await.expect("connect"));
    let cache = CacheManager::new_with_invalidation(l1, l2, url, InvalidationConfig::default());
    let cache = cache.await.expect("build multi-tier-cache");
    for_each_id(count, async |id| {
        let json = serde_json::to_vec(&User::new(id)).unwrap().into();
        cache.set_with_strategy(&text_key(id), json, CacheStrategy::Custom(TTL)).await.unwrap();
    })
    .await;
    cache
}

/// With an unbounded L1 and without tags, either of which would add work to a hit.
pub fn amalgam(url: &str, count: u64) -> BlockingCache<Arc<User>> {
    let runtime = BlockingRuntime::new().expect("start amalgam's runtime");
    let builder = amalgam::Cache::builder()
        .distributed(Arc::new(runtime.run(RedisDistributedCache::connect(url)).expect("connect")))
        .backplane(Arc::new(runtime.run(RedisBackplane::connect(url)).expect("connect")))
        .serializer(Arc::new(JsonSerializer))
        .default_options(EntryOptions::new(TTL))
        .disable_tagging(true);
    let cache = BlockingCache::on_runtime(builder, runtime).expect("build amalgam");
    cache.ready().expect("subscribe");
    cache.runtime().run(for_each_id(count, async |id| {
        cache.as_async().set(text_key(id), Arc::new(User::new(id))).await.unwrap();
    }));
    cache.flush_pending().expect("finish the writes");
    cache
}

/// The Redis client's own cache of replies, which the server invalidates.
pub async fn cache_aio(url: &str, count: u64) -> MultiplexedConnection {
    let size = NonZeroUsize::new(2 * count as usize).expect("at least one user");
    let config = AsyncConnectionConfig::new().set_cache_config(CacheConfig::new().set_size(size));
    let mut connection = raw_redis::connect(&format!("{url}?protocol=resp3"), config).await;
    raw_redis::store_users(&mut connection, count).await;
    for_each_id(count, async |id| {
        raw_redis::get::<User>(&mut connection.clone(), &text_key(id)).await;
    })
    .await;
    connection
}
