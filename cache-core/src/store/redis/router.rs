//! Keeps each partition pointed at its master.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::address::{Deployment, Url};
use super::audit::{Audited, audit_writers};
use super::connection::Connector;
use super::credentials::Credentials;
use super::names::probe_key;
use super::runtimes::Runtimes;
use super::server::Server;
use super::topology::{Discovery, Owners};
use super::transactions::Transactions;
use crate::error::Error;
use crate::store::{Layout, Partition};
use crate::timer::{sleep, timeout, timeout_at};

/// A deposed master answers as before until a sentinel reaches it, so the sentinels are polled.
const SENTINEL_POLL: Duration = Duration::from_secs(1);
/// However many calls fail, the topology is read no more often than this.
const REFRESH_PAUSE: Duration = Duration::from_millis(100);

type Routes = Vec<Result<Arc<Server>, Error>>;

pub(super) struct Router {
    pub(super) layout: Layout,
    pub(super) connector: Arc<Connector>,
    pub(super) runtimes: Arc<Runtimes>,
    pub(super) transactions: Transactions,
    routes: watch::Sender<Routes>,
    topology_wanted: Arc<Notify>,
    /// The ledgers of writer-only handles.
    writers: Mutex<Vec<Audited>>,
    rejects_braces: AtomicBool,
    _follower: AbortOnDropHandle<()>,
    _auditor: AbortOnDropHandle<()>,
}

impl Router {
    /// Finds the masters, and follows them from now on whether or not that worked.
    pub(super) async fn start(
        url: &Url,
        connector: Connector,
        for_sentinels: Option<Credentials>,
        runtimes: Runtimes,
    ) -> Arc<Self> {
        let (layout, poll) = match url.deployment {
            Deployment::Single => (Layout::SINGLE, Duration::MAX),
            Deployment::Cluster => (Layout::CLUSTER, Duration::MAX),
            Deployment::Sentinel { .. } => (Layout::SINGLE, SENTINEL_POLL),
        };
        let topology_wanted = Arc::new(Notify::new());
        let mut discovery = Discovery::new(url, &connector, for_sentinels, topology_wanted.clone());
        let owners = discovery.owners().await;
        let router = Arc::new_cyclic(|router| Self {
            layout,
            connector: Arc::new(connector),
            routes: watch::Sender::new(layout.partitions().map(|_| Err(no_master())).collect()),
            _follower: AbortOnDropHandle::new(runtimes.background().spawn(follow(
                router.clone(),
                discovery,
                topology_wanted.clone(),
                poll,
            ))),
            _auditor: AbortOnDropHandle::new(
                runtimes.background().spawn(audit_writers(router.clone())),
            ),
            runtimes: Arc::new(runtimes),
            transactions: Transactions::default(),
            writers: Mutex::default(),
            rejects_braces: AtomicBool::new(false),
            topology_wanted,
        });
        router.adopt(owners);
        router
    }

    /// Waits for the first attempt to connect to each master.
    pub(super) async fn connected(&self) -> Result<(), Error> {
        let patience = self.connector.connect_timeout + 4 * self.connector.timeout;
        let connect = |partition| async move { self.route(partition)?.connection(patience).await };
        try_join_all(self.layout.partitions().map(connect)).await.map(drop)
    }

    pub(super) fn route(&self, partition: Partition) -> Result<Arc<Server>, Error> {
        self.routes.borrow()[partition.0].clone()
    }

    /// The masters of these partitions, each with its share of them.
    pub(super) fn masters(
        &self,
        partitions: impl Iterator<Item = Partition>,
    ) -> Vec<(Arc<Server>, Vec<Partition>)> {
        self.by_master(partitions, |partition| *partition)
    }

    fn by_master<T>(
        &self,
        items: impl Iterator<Item = T>,
        partition: fn(&T) -> Partition,
    ) -> Vec<(Arc<Server>, Vec<T>)> {
        let mut masters: Vec<(Arc<Server>, Vec<T>)> = Vec::new();
        for item in items {
            let Ok(server) = self.route(partition(&item)) else { continue };
            match masters.iter_mut().find(|(other, _)| Arc::ptr_eq(other, &server)) {
                Some((_, share)) => share.push(item),
                None => masters.push((server, vec![item])),
            }
        }
        masters
    }

    pub(super) fn add_writer(&self, ledgers: impl Iterator<Item = Audited>) {
        self.writers.lock().extend(ledgers);
    }

    pub(super) fn writers_by_master(&self) -> Vec<(Arc<Server>, Vec<Audited>)> {
        let mut writers = self.writers.lock();
        writers.retain(|audited| audited.listener.strong_count() > 0);
        self.by_master(writers.iter().cloned(), |audited| audited.partition)
    }

    /// Whether the server lets a hash tag run to a key's last `}`, as Redis Software's standard
    /// hashing does. A key with a brace of its own then lies in another slot than its ledger.
    pub(super) fn rejects_braces(&self) -> bool {
        self.rejects_braces.load(Relaxed)
    }

    pub(super) fn note_rejected_braces(&self) {
        if !self.rejects_braces.swap(true, Relaxed) {
            tracing::warn!("this server's hashing policy keeps keys with a `}}` out of L2");
        }
    }

    pub(super) fn is_reachable(&self) -> bool {
        (self.routes.borrow().iter())
            .all(|route| route.as_ref().is_ok_and(|server| !server.is_open()))
    }

    /// Has the topology read again soon.
    pub(super) fn request_refresh(&self) {
        self.topology_wanted.notify_one();
    }

    /// Has the topology read again, and waits for that.
    pub(super) async fn refresh(&self, deadline: Instant) {
        let mut changes = self.routes.subscribe();
        self.request_refresh();
        let _ = timeout_at(deadline, changes.changed()).await;
    }

    fn adopt(&self, owners: Result<Owners, Error>) {
        let old = self.routes.borrow().clone();
        let mut servers: Vec<Arc<Server>> = old.iter().flatten().cloned().collect();
        let mut server_at = |address, partition| {
            let known = servers.iter().find(|server| server.address == address).cloned();
            known.unwrap_or_else(|| {
                let server = Server::start(
                    address,
                    probe_key(self.layout, partition),
                    self.connector.clone(),
                    &self.runtimes,
                    self.topology_wanted.clone(),
                );
                servers.push(server.clone());
                server
            })
        };
        let new = match owners {
            Ok(owners) => owners
                .into_iter()
                .zip(self.layout.partitions())
                .map(|(owner, partition)| {
                    owner.map(|owner| server_at(owner, partition)).ok_or_else(no_master)
                })
                .collect(),
            // The masters that are known may be fine, with only the sentinels away.
            Err(error) => {
                old.iter().map(|route| route.clone().map_err(|_| error.clone())).collect()
            }
        };
        // A server that has lost all its partitions goes with `old`, and ends its subscriptions.
        self.routes.send_replace(new);
    }
}

async fn follow(
    router: Weak<Router>,
    mut discovery: Discovery,
    topology_wanted: Arc<Notify>,
    poll: Duration,
) {
    loop {
        let _ = timeout(poll, topology_wanted.notified()).await;
        let owners = discovery.owners().await;
        if let Some(router) = router.upgrade() {
            router.adopt(owners);
        }
        sleep(REFRESH_PAUSE).await;
    }
}

fn no_master() -> Error {
    Error::unavailable("a part of the Redis cluster has no master")
}
