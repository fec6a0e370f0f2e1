//! Real servers on free loopback ports, with their data in temporary directories.
//!
//! A server ends when it is dropped or when the test's process dies. None is tied to the runtime
//! that started it. `scripts/install-servers` installs the programs.

mod cluster;
mod postgres;
mod process;
mod program;
mod redis;
mod sentinel;

pub use self::cluster::{Cluster, ClusterBuilder, Migration};
pub use self::postgres::Postgres;
pub use self::redis::{Certificates, Redis, RedisBuilder};
pub use self::sentinel::{Sentinel, SentinelBuilder};
