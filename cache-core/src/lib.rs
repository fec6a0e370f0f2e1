#![doc = include_str!("crate.md")]
#![warn(missing_docs)]

mod backoff;
mod blocking;
mod boxed;
mod builder;
mod cache;
mod clock;
mod codec;
mod concurrent;
mod drop_later;
mod entity;
mod error;
#[cfg(feature = "postgres")]
mod feed;
mod few;
mod key;
mod local;
mod marks;
mod record;
mod row;
mod runtime;
mod stats;
mod store;
mod sync;
mod tasks;
#[cfg(test)]
mod test_entity;
mod tiered;
mod timer;
mod value;

pub use builder::{Builder, Eviction};
pub use cache::{
    Blocking, BlockingChangeSet, Cache, ChangeEvent, ChangeSet, Changes, Event, MultiIndexCache,
    ReadOptions, Saved, WeakCache, Writer,
};
#[cfg(feature = "msgpack")]
pub use codec::MessagePack;
pub use codec::{Codec, Json};
pub use error::{BoxError, Error, ErrorKind};
#[cfg(feature = "postgres")]
pub use feed::{FeedHealth, FollowedTable, PostgresFeed, PostgresFeedBuilder};
pub use multi_index_cache_derive::MultiIndexCache;
pub use stats::{IndexStats, Stats};
pub use store::{MemoryStore, Store};
#[cfg(feature = "redis")]
pub use store::{RedisStore, RedisStoreBuilder};
pub use tiered::{ChangeKind, Expiry, Health};
pub use value::{BlockingValueCache, BlockingValueWriter, ValueCache, ValueWriter};

/// What the derive's output calls. It is no part of the public API, and changes with any release.
#[doc(hidden)]
pub mod __private {
    pub use serde_json::from_str as from_json;

    pub use crate::boxed::boxed;
    pub use crate::cache::generated::*;
    pub use crate::entity::{Entity, Index, IndexKind, KeyPart, KeyVisitor, Normalized, Query};
    pub use crate::key::{Key, KeySpace};
    pub use crate::tiered::{KeyedWrite, Loading, Source};
}
