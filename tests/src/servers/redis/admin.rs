//! Commanding and inspecting a server.
//!
//! This goes over a Unix socket, which needs no TLS and tells these connections from the test's.

use std::collections::BTreeMap;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult,
};

use super::{Redis, SOCKET_FILE};
use crate::eventually::DEADLINE;

impl Redis {
    pub(in crate::servers) fn admin_password(&self) -> Option<&str> {
        self.settings.password.as_deref()
    }

    /// A new connection with every right, for pipelines and binary arguments.
    pub async fn admin(&self) -> RedisResult<MultiplexedConnection> {
        let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
        if let Some(password) = self.admin_password() {
            login = login.set_password(password);
        }
        let address = ConnectionAddr::Unix(self.directory.path().join(SOCKET_FILE));
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(DEADLINE))
            .set_response_timeout(Some(DEADLINE));
        Client::open(address.into_connection_info()?.set_redis_settings(login))?
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }

    /// Runs a command such as `["CONFIG", "SET", "maxmemory", "1"]` with every right.
    pub async fn try_command<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        Cmd::new().arg(words).query_async(&mut self.admin().await?).await
    }

    /// Like [`try_command`](Self::try_command), but panics on an error.
    pub async fn command<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_command(words)
            .await
            .unwrap_or_else(|error| panic!("{words:?} failed on port {}: {error}", self.port()))
    }

    /// Like [`command`](Self::command), where the reply is of no interest.
    pub async fn run(&self, words: &[&str]) {
        self.command(words).await
    }

    /// Tries again if it fails, since each sentinel that changes a server's role kills its clients.
    pub(super) async fn idempotent_command<T: FromRedisValue>(&self, words: &[&str]) -> T {
        for _ in 0..3 {
            if let Ok(reply) = self.try_command(words).await {
                return reply;
            }
        }
        self.command(words).await
    }

    /// The fields of one section of `INFO`.
    pub async fn info(&self, section: &str) -> BTreeMap<String, String> {
        let text: String = self.idempotent_command(&["INFO", section]).await;
        text.lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect()
    }

    /// Calls of each command since the start, by names such as `get` and `script|load`.
    ///
    /// Calls from scripts are included. `INFO` and `AUTH` are not, since asking sends them.
    pub async fn command_stats(&self) -> BTreeMap<String, u64> {
        let stats = self.info("commandstats").await;
        stats
            .iter()
            .filter_map(|(name, figures)| {
                let calls = figures.strip_prefix("calls=")?.split(',').next()?;
                Some((name.strip_prefix("cmdstat_")?.to_owned(), calls.parse().ok()?))
            })
            .filter(|(name, _)| name != "info" && name != "auth")
            .collect()
    }

    /// The sum of [`command_stats`](Self::command_stats).
    pub async fn commands_processed(&self) -> u64 {
        self.command_stats().await.values().sum()
    }

    /// Connected clients, leaving out replication links and [`admin`](Self::admin) connections.
    pub async fn clients(&self) -> usize {
        let list: String = self.command(&["CLIENT", "LIST"]).await;
        list.split_whitespace()
            .filter_map(|field| field.strip_prefix("flags="))
            .filter(|flags| !flags.contains(['U', 'S', 'M']))
            .count()
    }
}
