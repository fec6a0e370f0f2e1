//! The baselines: the Redis client with nothing on top but JSON.

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, Client, IntoConnectionInfo};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::entities::{User, text_key};

pub fn client(url: &str) -> Client {
    let info = url.into_connection_info().expect("a Redis URL");
    Client::open(info.set_tcp_settings(TcpSettings::default().set_nodelay(true))).unwrap()
}

pub async fn connect(url: &str, config: AsyncConnectionConfig) -> MultiplexedConnection {
    // A timer for each command would slow the baseline.
    let config = config.set_response_timeout(None);
    client(url).get_multiplexed_async_connection_with_config(&config).await.expect("connect")
}

pub async fn get<T: DeserializeOwned>(connection: &mut MultiplexedConnection, key: &str) -> T {
    let json: Vec<u8> = redis::cmd("GET").arg(key).query_async(connection).await.expect("GET");
    serde_json::from_slice(&json).expect("a stored entity")
}

pub async fn set(connection: &mut MultiplexedConnection, key: &str, entity: &impl Serialize) {
    let json = serde_json::to_vec(entity).unwrap();
    redis::cmd("SET").arg(key).arg(json).exec_async(connection).await.expect("SET");
}

/// Stores the users with ids below `count`, each under its [`text_key`].
pub async fn store_users(connection: &mut MultiplexedConnection, count: u64) {
    let mut pipeline = redis::pipe();
    for id in 0..count {
        pipeline.set(text_key(id), serde_json::to_vec(&User::new(id)).unwrap()).ignore();
    }
    pipeline.exec_async(connection).await.expect("store the users");
}
