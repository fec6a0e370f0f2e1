//! The Redis store: one server, Sentinel or Cluster.
//!
//! It routes over plain connections of its own. The client's cluster and Sentinel modes re-send
//! commands, hide reconnects and do not say which server answered, and the fence needs all three.

mod address;
mod connection;
mod dispatch;
mod faults;
mod names;
mod region;
mod reply;
mod router;
mod script;
mod server;
mod subscriber;
mod topology;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::sealed::{Handle, Sealed};
use super::{Backend, DefaultNames, Layout, Region, Topic};
use crate::error::{Error, ErrorKind};
use crate::task;
use address::{Credentials, Url};
use connection::Connector;
use region::RedisRegion;
use router::Router;

/// Redis 7 or later, or Valkey, as the shared tier. Cheap to clone; one store serves every cache
/// of an application over two connections for each master.
#[derive(Clone)]
pub struct RedisStore(Arc<Shared>);

struct Shared {
    router: Arc<Router>,
    lazy: bool,
    default_names: DefaultNames,
}

impl RedisStore {
    /// Connects with the default settings.
    ///
    /// | URL | for |
    /// |---|---|
    /// | `redis://user:password@host:port/database` | one server |
    /// | `redis+cluster://host:port,host:port` | Cluster |
    /// | `redis+sentinel://host:port,host:port/master-name/database` | Sentinel |
    ///
    /// The user, password, port and database are optional. `rediss` in place of `redis` turns
    /// on TLS, which needs the feature `tls`.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts from the default settings. See [`Self::connect`] for the URL.
    pub fn builder(url: impl AsRef<str>) -> RedisStoreBuilder {
        RedisStoreBuilder {
            url: Url::parse(url.as_ref()),
            connector: Connector::default(),
            sentinel_credentials: None,
            lazy: false,
        }
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").finish_non_exhaustive()
    }
}

/// Settings for a [`RedisStore`].
#[must_use]
pub struct RedisStoreBuilder {
    url: Result<Url, Error>,
    connector: Connector,
    sentinel_credentials: Option<Credentials>,
    lazy: bool,
}

impl RedisStoreBuilder {
    /// The deadline of each call to Redis. Missing it opens the circuit breaker. Default: 1 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.connector.timeout = timeout;
        self
    }

    /// The deadline for opening a connection. Default: 2 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connector.connect_timeout = timeout;
        self
    }

    /// Lets the store and its caches be built while Redis is unreachable. They read from their
    /// loaders until it is back. A wrong URL or password is still an error.
    pub fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
        self
    }

    /// What the sentinels ask for, if that is neither nothing nor what the URL holds.
    pub fn sentinel_auth(mut self, username: Option<&str>, password: &str) -> Self {
        self.sentinel_credentials = Some(Credentials {
            username: username.map(str::to_owned),
            password: Some(password.to_owned()),
        });
        self
    }

    /// Trusts these certificate authorities, in PEM, instead of the system's.
    #[cfg(feature = "tls")]
    pub fn tls_root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.connector.certificates.root_cert = Some(pem.into());
        self
    }

    /// Presents this certificate chain and key, both in PEM.
    #[cfg(feature = "tls")]
    pub fn tls_client_identity(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.connector.certificates.client_tls =
            Some(redis::ClientTlsConfig { client_cert: chain.into(), client_key: key.into() });
        self
    }

    /// Checks the settings and connects.
    pub async fn connect(self) -> Result<RedisStore, Error> {
        let url = self.url?;
        let connector = self.connector.aimed_at(&url)?;
        let router =
            Router::start(&url, connector, self.sentinel_credentials, task::runtime()?).await;
        match router.connected().await {
            Err(error) if !(self.lazy && error.kind() == ErrorKind::Unavailable) => Err(error),
            _ => Ok(RedisStore(Arc::new(Shared {
                router,
                lazy: self.lazy,
                default_names: DefaultNames::default(),
            }))),
        }
    }
}

impl fmt::Debug for RedisStoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStoreBuilder").finish_non_exhaustive()
    }
}

impl Sealed for RedisStore {
    fn handle(&self) -> Handle {
        Handle(self.0.clone())
    }
}

impl Backend for Shared {
    fn layout(&self) -> Layout {
        self.router.layout
    }

    fn timeout(&self) -> Duration {
        self.router.connector.timeout
    }

    fn starts_lazily(&self) -> bool {
        self.lazy
    }

    fn default_names(&self) -> &DefaultNames {
        &self.default_names
    }

    fn open(self: Arc<Self>, topic: &Topic) -> Box<dyn Region> {
        Box::new(RedisRegion::new(self.router.clone(), topic))
    }
}
