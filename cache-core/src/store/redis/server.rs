//! One master: its command connection behind a circuit breaker, and its subscriber.

use std::sync::Arc;
use std::time::Duration;

use redis::PushKind;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::address::Address;
use super::connection::{Connection, Connector};
use super::faults;
use super::subscriber::Subscriber;
use crate::backoff::Backoff;
use crate::error::Error;

/// Finds a dead link before a caller does, and keeps firewalls from dropping an idle one.
const KEEPALIVE: Duration = Duration::from_secs(5);

pub(super) struct Server {
    pub(super) address: Address,
    pub(super) connector: Arc<Connector>,
    breaker: watch::Sender<Breaker>,
    subscriber: tokio::sync::Mutex<Option<Arc<Subscriber>>>,
    _keeper: AbortOnDropHandle<()>,
}

#[derive(Clone)]
enum Breaker {
    /// The first attempt, or the one after a connection was closed: calls wait for it.
    Connecting,
    Closed(Line),
    /// Calls fail at once, while the keeper tries to connect.
    Open(Error),
}

/// One life of the command connection.
#[derive(Clone)]
pub(super) struct Line {
    pub(super) connection: Connection,
    ended: Arc<Notify>,
}

impl Server {
    pub(super) fn start(
        address: Address,
        connector: Arc<Connector>,
        runtime: &Handle,
        doubted: Arc<Notify>,
    ) -> Arc<Self> {
        let breaker = watch::Sender::new(Breaker::Connecting);
        let keeper = runtime.spawn(keep_connected(
            address.clone(),
            connector.clone(),
            breaker.clone(),
            doubted,
        ));
        Arc::new(Self {
            address,
            connector,
            breaker,
            subscriber: tokio::sync::Mutex::default(),
            _keeper: AbortOnDropHandle::new(keeper),
        })
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(*self.breaker.borrow(), Breaker::Open(_))
    }

    pub(super) async fn line(&self, deadline: Instant) -> Result<Line, Error> {
        let mut state = self.breaker.borrow().clone();
        if matches!(state, Breaker::Connecting) {
            let mut changes = self.breaker.subscribe();
            let settled = changes.wait_for(|state| !matches!(state, Breaker::Connecting));
            if let Ok(Ok(settled)) = timeout_at(deadline, settled).await {
                state = settled.clone();
            }
        }
        match state {
            Breaker::Closed(line) => Ok(line),
            Breaker::Open(error) => Err(error),
            Breaker::Connecting => Err(faults::timed_out(&self.address)),
        }
    }

    /// Gives up a line. With an error, calls fail at once until a new one stands.
    pub(super) fn hang_up(&self, line: &Line, error: Option<Error>) {
        hang_up(&self.breaker, line, error);
    }

    /// The subscribed connection, opened on first use and after it has ended.
    pub(super) async fn subscriber(&self, runtime: &Handle) -> Result<Arc<Subscriber>, Error> {
        let line = self.line(Instant::now() + self.connector.connect_timeout).await?;
        let mut current = self.subscriber.lock().await;
        if let Some(subscriber) = current.as_ref() {
            if subscriber.server() == Some(line.connection.server) {
                return Ok(subscriber.clone());
            }
            subscriber.close();
        }
        let subscriber = Subscriber::open(&self.address, &self.connector, runtime).await?;
        if subscriber.server().is_some_and(|server| server != line.connection.server) {
            // The address leads to a new server now, while the old one still answers.
            self.hang_up(&line, None);
        }
        Ok(current.insert(subscriber).clone())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(subscriber) = self.subscriber.get_mut() {
            subscriber.close();
        }
    }
}

fn hang_up(breaker: &watch::Sender<Breaker>, line: &Line, error: Option<Error>) {
    breaker.send_if_modified(|state| {
        let current = matches!(state, Breaker::Closed(now) if Arc::ptr_eq(&now.ended, &line.ended));
        if current {
            *state = error.map_or(Breaker::Connecting, Breaker::Open);
            line.ended.notify_one();
        }
        current
    });
}

async fn keep_connected(
    address: Address,
    connector: Arc<Connector>,
    breaker: watch::Sender<Breaker>,
    doubted: Arc<Notify>,
) {
    let mut backoff = Backoff::for_reconnects();
    let mut warned = false;
    loop {
        let ended = Arc::new(Notify::new());
        let signal = ended.clone();
        let on_push = move |push: redis::PushInfo| {
            if push.kind == PushKind::Disconnection {
                signal.notify_one();
            }
        };
        let connected = match open_probed(&address, &connector, on_push).await {
            Ok(connection) => {
                if std::mem::take(&mut warned) {
                    tracing::info!(%address, "Redis is reachable again");
                }
                let line = Line { connection, ended };
                breaker.send_replace(Breaker::Closed(line.clone()));
                let since = Instant::now();
                hang_up(&breaker, &line, watch_line(&address, &connector, &line).await.err());
                since.elapsed()
            }
            Err(error) => {
                breaker.send_replace(Breaker::Open(error));
                // It may have been replaced, and an idle store has no call that would find out.
                doubted.notify_one();
                Duration::ZERO
            }
        };
        if let Breaker::Open(error) = &*breaker.borrow()
            && !std::mem::replace(&mut warned, true)
        {
            tracing::warn!(%address, %error, "the circuit breaker is open: reads go to the loader");
        }
        if connected > Duration::from_millis(100) {
            backoff = Backoff::for_reconnects();
        } else {
            sleep(backoff.next()).await;
        }
    }
}

/// A paused server answers the handshake and holds scripts. If that closed the breaker, every
/// read would wait for a time-out.
async fn open_probed(
    address: &Address,
    connector: &Connector,
    on_push: impl Fn(redis::PushInfo) + Send + Sync + 'static,
) -> Result<Connection, Error> {
    let mut connection = connector.open_master(address, on_push).await?;
    let mut probe = redis::cmd("EVAL");
    probe.arg("#!lua flags=allow-oom\nreturn 1").arg(0);
    connector.ask::<()>(address, &mut connection.wire, &probe).await?;
    Ok(connection)
}

/// Returns when the line has ended.
async fn watch_line(address: &Address, connector: &Connector, line: &Line) -> Result<(), Error> {
    let mut wire = line.connection.wire.clone();
    let pings = async {
        loop {
            sleep(KEEPALIVE).await;
            connector.ask::<()>(address, &mut wire, &redis::cmd("PING")).await?;
        }
    };
    tokio::select! {
        () = line.ended.notified() => Ok(()),
        failure = pings => failure,
    }
}
