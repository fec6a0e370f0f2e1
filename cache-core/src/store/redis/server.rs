//! One master: its command connection behind a circuit breaker, and its subscriber.

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, RedisResult, Value};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::address::Address;
use super::commands::{CommandConnection, Unanswered};
use super::connection::{Connector, info_command, run_id};
use super::faults;
use super::runtimes::{self, Runtimes};
use super::subscriber::Subscriber;
use crate::backoff::Backoff;
use crate::error::Error;
use crate::runtime::{current_id, stands_still, within};

/// A connection that lasted this long is replaced without a pause.
const STABLE: Duration = Duration::from_millis(100);
/// A long `timeout` is patience with Redis. It must not hold a replay on a runtime that has stopped.
const RUNTIME_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Server {
    pub(super) address: Address,
    connector: Arc<Connector>,
    runtimes: Arc<Runtimes>,
    breaker: watch::Sender<Breaker>,
    subscriber: tokio::sync::Mutex<Option<Arc<Subscriber>>>,
    _reconnects: AbortOnDropHandle<()>,
}

#[derive(Clone)]
enum Breaker {
    /// The first attempt, or the one after a connection was closed: calls wait for it.
    Connecting,
    Closed(Arc<CommandConnection>),
    /// Calls fail at once, while a task tries to connect.
    Open(Error),
}

impl Server {
    pub(super) fn start(
        address: Address,
        probe_key: String,
        connector: Arc<Connector>,
        runtimes: &Arc<Runtimes>,
        topology_wanted: Arc<Notify>,
    ) -> Arc<Self> {
        let breaker = watch::Sender::new(Breaker::Connecting);
        let reconnects = runtimes.background().spawn(keep_connected(
            address.clone(),
            probe_key,
            connector.clone(),
            Arc::downgrade(runtimes),
            breaker.clone(),
            topology_wanted,
        ));
        Arc::new(Self {
            address,
            connector,
            runtimes: runtimes.clone(),
            breaker,
            subscriber: tokio::sync::Mutex::default(),
            _reconnects: AbortOnDropHandle::new(reconnects),
        })
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(*self.breaker.borrow(), Breaker::Open(_))
    }

    /// The command connection. If one is being opened, this waits for it with `patience`.
    pub(super) async fn connection(
        &self,
        patience: Duration,
    ) -> Result<Arc<CommandConnection>, Error> {
        loop {
            let state = self.breaker.borrow().clone();
            match state {
                Breaker::Closed(connection) if self.runtimes.suits_caller(connection.runtime()) => {
                    return Ok(connection);
                }
                Breaker::Closed(connection) => self.reconnect(&connection),
                Breaker::Open(error) => return Err(error),
                Breaker::Connecting => {
                    let mut changes = self.breaker.subscribe();
                    let settled = changes.wait_for(|state| !matches!(state, Breaker::Connecting));
                    if Box::pin(within(patience, settled)).await.is_none() {
                        return Err(faults::timed_out(&self.address));
                    }
                }
            }
        }
    }

    /// Like [`Self::exchange_once`], but it also gives up if another runtime drives the connection and
    /// stands still. A replay, or a write that has moved, must go on without that runtime.
    pub(super) async fn exchange<T>(
        &self,
        connection: &Arc<CommandConnection>,
        reply: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, Unanswered> {
        let (driver, patience) =
            (connection.runtime(), self.connector.timeout.min(RUNTIME_PATIENCE));
        let driver_stands_still = async {
            // It needs no waker, since a future is polled when it comes to a new runtime.
            let is_elsewhere = || current_id().is_some_and(|caller| caller != driver.id());
            poll_fn(|_| if is_elsewhere() { Poll::Ready(()) } else { Poll::Pending }).await;
            Box::pin(stands_still(driver, patience)).await;
        };
        tokio::select! {
            biased;
            reply = connection.watched(reply) => self.judge(connection, reply),
            () = driver_stands_still, if !self.runtimes.is_background(driver) => {
                self.reconnect(connection);
                Err(Unanswered::Disconnected(runtimes::stopped()))
            }
        }
    }

    /// Awaits a reply on the connection, and gives the connection up if none comes. It waits for a
    /// runtime that stands still, since a command that cannot be sent again would else be lost.
    pub(super) async fn exchange_once<T>(
        &self,
        connection: &Arc<CommandConnection>,
        reply: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, Unanswered> {
        self.judge(connection, connection.watched(reply).await)
    }

    fn judge<T>(
        &self,
        connection: &Arc<CommandConnection>,
        reply: Result<RedisResult<T>, Error>,
    ) -> Result<T, Unanswered> {
        match reply {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) => {
                self.reconnect(connection);
                Err(Unanswered::Disconnected(faults::describe(&self.address, "", &error)))
            }
            Err(error) => {
                give_up(&self.breaker, connection, Some(error.clone()));
                Err(Unanswered::TimedOut(error))
            }
        }
    }

    /// Sends one plain command, which must be safe to send twice.
    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        let parsed = self
            .send(command)
            .await?
            .extract_error()
            .and_then(|reply| Ok(T::from_redis_value(reply)?));
        parsed.map_err(|error| {
            faults::describe_reply(&self.address, &faults::name_of(command), &error)
        })
    }

    /// Runs a command for its errors. `None` if it did not run because its slot is on the move.
    pub(super) async fn try_out(&self, command: &Cmd) -> Result<Option<Value>, Error> {
        match self.send(command).await?.extract_error() {
            Ok(reply) => Ok(Some(reply)),
            Err(error) if matches!(error.code(), Some("ASK" | "TRYAGAIN")) => Ok(None),
            Err(error) => {
                Err(faults::describe_reply(&self.address, &faults::name_of(command), &error))
            }
        }
    }

    /// Whether the server refuses a command because its keys hash to different slots.
    pub(super) async fn is_cross_slot(&self, command: &Cmd) -> Result<bool, Error> {
        Ok(self
            .send(command)
            .await?
            .extract_error()
            .is_err_and(|error| faults::is_cross_slot(&error)))
    }

    async fn send(&self, command: &Cmd) -> Result<Value, Error> {
        let mut may_resend = true;
        loop {
            let connection = self.connection(self.connector.timeout).await?;
            match self.exchange(&connection, connection.wire().send_packed_command(command)).await {
                Ok(Value::ServerError(error)) if error.code() == "NOAUTH" && may_resend => {
                    self.reconnect(&connection)
                }
                Err(Unanswered::Disconnected(_)) if may_resend => {}
                Err(Unanswered::Disconnected(error) | Unanswered::TimedOut(error)) => {
                    return Err(error);
                }
                Ok(reply) => return Ok(reply),
            }
            may_resend = false;
        }
    }

    /// Replaces the connection if a proxy has put another server behind it. It would else make
    /// every ledger anew under the old identity, and newer connections would undo that, for ever.
    pub(super) async fn identify(&self) {
        let Ok(connection) = self.connection(self.connector.timeout).await else { return };
        if let Some(known) = connection.identity().in_ledgers
            && run_id(&self.address, self.query(&info_command()).await)
                .is_ok_and(|now| now != known)
        {
            self.reconnect(&connection);
        }
    }

    /// Replaces the connection. Calls wait for the new one.
    pub(super) fn reconnect(&self, connection: &Arc<CommandConnection>) {
        give_up(&self.breaker, connection, None);
    }

    /// The subscribed connection, opened on first use and after it has ended. Call it on the
    /// store's thread, which then drives that connection.
    pub(super) async fn subscriber(&self) -> Result<Arc<Subscriber>, Error> {
        let connection = self.connection(self.connector.connect_timeout).await?;
        let mut current = self.subscriber.lock().await;
        if let Some(subscriber) = current.as_ref() {
            if subscriber.server() == Some(connection.identity().server) {
                return Ok(subscriber.clone());
            }
            subscriber.close();
        }
        let background = self.runtimes.background();
        let subscriber =
            Subscriber::open(&self.address, &self.connector, connection.identity(), background)
                .await?;
        if subscriber.server().is_some_and(|server| server != connection.identity().server) {
            // The address leads to a new server now, while the old one still answers.
            self.reconnect(&connection);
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

/// With an error, calls fail at once until a new connection stands.
fn give_up(
    breaker: &watch::Sender<Breaker>,
    connection: &Arc<CommandConnection>,
    error: Option<Error>,
) {
    breaker.send_if_modified(|state| {
        let is_current = matches!(state, Breaker::Closed(now) if Arc::ptr_eq(now, connection));
        if is_current {
            *state = error.map_or(Breaker::Connecting, Breaker::Open);
        }
        is_current
    });
    connection.retire();
}

async fn keep_connected(
    address: Address,
    probe_key: String,
    connector: Arc<Connector>,
    runtimes: Weak<Runtimes>,
    breaker: watch::Sender<Breaker>,
    topology_wanted: Arc<Notify>,
) {
    let mut backoff = Backoff::for_reconnects();
    let mut warned = false;
    loop {
        let preferred = runtimes.upgrade().and_then(|runtimes| runtimes.preferred());
        let open =
            || CommandConnection::open(address.clone(), connector.clone(), probe_key.clone());
        let lasted = match runtimes::open_on(preferred, open).await {
            Ok(connection) => {
                if std::mem::take(&mut warned) {
                    tracing::info!(%address, "Redis is reachable again");
                }
                let (connection, since) = (Arc::new(connection), Instant::now());
                breaker.send_replace(Breaker::Closed(connection.clone()));
                give_up(&breaker, &connection, connection.ended().await);
                since.elapsed()
            }
            Err(error) => {
                breaker.send_replace(Breaker::Open(error));
                // The master may have been replaced, and an idle store makes no call that would show it.
                topology_wanted.notify_one();
                Duration::ZERO
            }
        };
        if let Breaker::Open(error) = &*breaker.borrow()
            && !std::mem::replace(&mut warned, true)
        {
            tracing::warn!(%address, %error, "the circuit breaker is open: reads go to the loader");
        }
        if lasted > STABLE {
            backoff = Backoff::for_reconnects();
        } else {
            sleep(backoff.next()).await;
        }
    }
}
