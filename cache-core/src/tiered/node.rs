//! Starts a cache and its tasks, and ends them with the last handle.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{Carrier, Flights, LagMarkers, Notices, Remote, Settings, Tiers};
use crate::clock::Tick;
use crate::error::{Error, ErrorKind};
use crate::key::KeySpace;
use crate::local::Tier;
use crate::stats::Counters;
use crate::store::{Backend, Topic};
use crate::task::Tasks;

pub(crate) struct Blueprint {
    pub(crate) namespace: String,
    pub(crate) name: String,
    pub(crate) settings: Settings,
    pub(crate) time_to_idle: Option<Duration>,
    pub(crate) sharing: Option<Sharing>,
    pub(crate) upstreams: Vec<Arc<Node>>,
}

/// How a cache uses its store.
pub(crate) struct Sharing {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) topic: Topic,
    pub(crate) carrier: Box<dyn Carrier>,
    pub(crate) fingerprint: u64,
    /// False for a writer-only handle.
    pub(crate) listens: bool,
}

/// Owns a cache. Tasks hold the [`Tiers`] and never the node, so they cannot keep it running.
pub(crate) struct Node {
    tiers: Arc<Tiers>,
    /// Ends only with the runtime, or with this node.
    sentinel: AbortOnDropHandle<()>,
}

impl Deref for Node {
    type Target = Arc<Tiers>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.tiers
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.tiers.closed.cancel();
    }
}

impl Node {
    /// Returns once the cache hears the bus, unless its store starts lazily.
    pub(super) fn start(
        local: Arc<dyn Tier>,
        space: KeySpace,
        blueprint: Blueprint,
    ) -> BoxFuture<'static, Result<Self, Error>> {
        Box::pin(Self::assemble(local, space, blueprint))
    }

    async fn assemble(
        local: Arc<dyn Tier>,
        space: KeySpace,
        blueprint: Blueprint,
    ) -> Result<Self, Error> {
        let Blueprint { namespace, name, settings, time_to_idle, sharing, upstreams } = blueprint;
        let lazy = sharing.as_ref().is_some_and(|sharing| sharing.backend.starts_lazily());
        let shortest_life = time_to_idle.unwrap_or(Duration::MAX).min(settings.longest_copy());
        let tiers = Arc::new(Tiers {
            local,
            counters: Counters::new(space.indexes.len()),
            space,
            reads_itself: Default::default(),
            tasks: Tasks::new()?,
            notices: Notices::new(),
            name: format!("{namespace}:{name}"),
            remote: sharing.map(|sharing| Remote::new(sharing, settings.max_queued_keys)),
            flights: Flights::new(),
            lag: (!settings.source_lag.is_zero()).then(|| LagMarkers::new(settings.source_lag)),
            upstreams,
            dependents: Default::default(),
            closed: Default::default(),
            settings,
        });
        let sentinel = AbortOnDropHandle::new(tiers.tasks.runtime.spawn(std::future::pending()));
        let node = Self { tiers, sentinel };
        if node.remote.is_none() || node.settings.serve_through_outage {
            node.local.trusted_until().set(Tick::NEVER);
        }
        for upstream in &node.upstreams {
            upstream.dependents.add(Arc::downgrade(&node.tiers));
        }
        match node.tune_in().await {
            Err(error) if !(lazy && error.kind() == ErrorKind::Unavailable) => return Err(error),
            _ => node.in_background(node.tiers.clone().supervise()),
        }

        let sweep_period =
            (shortest_life / 2).clamp(Duration::from_secs(1), Duration::from_secs(60));
        node.every(sweep_period, |local| local.sweep());
        if let Some(period) = node.settings.collection_period {
            node.every(period, |local| local.collect());
        }
        #[cfg(feature = "metrics")]
        node.export_metrics(&namespace, &name);
        Ok(node)
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.sentinel.is_finished()
    }

    fn every(&self, period: Duration, chore: fn(&dyn Tier)) {
        let tiers = self.tiers.clone();
        self.in_background(async move {
            loop {
                sleep(period).await;
                // A chore visits every entry, which is too long for a runtime's worker.
                let tiers = tiers.clone();
                let _ = tokio::task::spawn_blocking(move || chore(&*tiers.local)).await;
            }
        });
    }

    #[cfg(feature = "metrics")]
    fn export_metrics(&self, namespace: &str, name: &str) {
        let (tiers, mut exporter) =
            (self.tiers.clone(), crate::stats::Exporter::new(namespace, name));
        self.in_background(async move {
            loop {
                exporter.export(tiers.space.indexes, &tiers.counters, &tiers.stats());
                let health = tiers.health();
                exporter.gauge("ready", health.is_ready().into());
                exporter.gauge("queued_keys", health.queued_keys() as u64);
                sleep(Duration::from_secs(1)).await;
            }
        });
    }
}

impl Tiers {
    /// Runs work that nobody waits for, until it is done or the last handle is dropped.
    pub(super) fn in_background(&self, work: impl Future<Output = ()> + Send + 'static) {
        let closed = self.closed.clone();
        self.tasks.runtime.spawn(async move { closed.run_until_cancelled(work).await });
    }
}
