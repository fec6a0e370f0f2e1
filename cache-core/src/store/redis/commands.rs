//! The command connection to one master, and the watchdog that judges it by its progress.
//!
//! A call has no deadline of its own: it may wait behind other calls, or for a runtime that is
//! behind. Redis is blamed only when nothing at all comes back for `timeout`.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{PushInfo, PushKind, RedisError, RedisResult};
use tokio::runtime::Handle;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::address::Address;
use super::batch::{Batcher, Job, Outcome};
use super::connection::{Connection, Connector, Identity};
use super::faults;
use crate::error::Error;
use crate::few::Few;
use crate::runtime::within;

/// Finds a dead link before a caller does, and keeps firewalls from dropping an idle one.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// The watchdog looks at calls under way this many times in one `timeout`.
const CHECKS: u32 = 8;

/// Why a call got no reply. It may have run, or may still run.
pub(super) enum Unanswered {
    /// A new connection may work at once.
    Disconnected(Error),
    TimedOut(Error),
}

pub(super) struct CommandConnection {
    connection: Connection,
    /// Drives the socket and the watchdog.
    runtime: Handle,
    activity: Arc<Activity>,
    batcher: Batcher,
    _watchdog: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Activity {
    calls_under_way: AtomicUsize,
    replies: AtomicU64,
    call_started: Notify,
    timed_out: SetOnce<Error>,
    ended: CancellationToken,
}

impl CommandConnection {
    /// Opens a connection that the current runtime drives. `probe_key` lies in one of its slots.
    pub(super) async fn open(
        address: Address,
        connector: Arc<Connector>,
        probe_key: String,
    ) -> Result<Self, Error> {
        let activity = Arc::new(Activity::default());
        let ended = activity.ended.clone();
        let on_push = move |push: PushInfo| {
            if push.kind == PushKind::Disconnection {
                ended.cancel();
            }
        };
        let mut connection = connector.open_master(&address, on_push).await?;
        probe(&address, &connector, &mut connection.wire, &probe_key).await?;

        let (wire, watched) = (connection.wire.clone(), activity.clone());
        // Also ends the connection when its runtime drops the task.
        let end = activity.ended.clone().drop_guard();
        let watchdog = tokio::spawn(async move {
            if !watched.is_silent_at_last(wire, connector.timeout).await {
                drop(end);
                // A command that another thread queued just as the connection closed may get no answer.
                sleep(connector.timeout).await;
            }
            let _ = watched.timed_out.set(faults::timed_out(&address));
        });
        let _watchdog = AbortOnDropHandle::new(watchdog);
        let batcher = Batcher::start(connection.clone());
        Ok(Self { connection, runtime: Handle::current(), activity, batcher, _watchdog })
    }

    pub(super) fn identity(&self) -> Identity {
        self.connection.identity
    }

    pub(super) fn wire(&self) -> MultiplexedConnection {
        self.connection.wire.clone()
    }

    pub(super) fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// Sends jobs, with those of other callers if there are any. Await it in [`Self::watched`].
    pub(super) async fn run(&self, jobs: Few<Job>) -> RedisResult<Few<Outcome>> {
        let is_alone = self.activity.calls_under_way.load(Relaxed) <= 1;
        self.batcher.run(jobs, is_alone).await
    }

    /// Awaits a reply on this connection, for as long as the connection makes progress.
    pub(super) async fn watched<T>(&self, reply: impl Future<Output = T>) -> Result<T, Error> {
        let activity = &*self.activity;
        let _under_way = CallUnderWay::start(activity);
        tokio::select! {
            biased;
            reply = reply => {
                activity.replies.fetch_add(1, Relaxed);
                Ok(reply)
            }
            error = activity.timed_out.wait() => Err(error.clone()),
        }
    }

    /// Takes no more calls. Those under way go on.
    pub(super) fn retire(&self) {
        self.activity.ended.cancel();
    }

    /// Returns when a new connection is needed, with the error if this one has timed out.
    pub(super) async fn ended(&self) -> Option<Error> {
        self.activity.ended.cancelled().await;
        self.activity.timed_out.get().cloned()
    }
}

/// Runs a script. A paused server answers the handshake and holds scripts, and if that closed the
/// breaker, every read would wait for a time-out.
async fn probe(
    address: &Address,
    connector: &Connector,
    wire: &mut MultiplexedConnection,
    key: &str,
) -> Result<(), Error> {
    let mut run = async |keys: &[&str]| {
        let mut probe = redis::cmd("EVAL");
        probe.arg("#!lua flags=allow-oom\nreturn 1").arg(keys.len()).arg(keys);
        within(connector.timeout, probe.exec_async(wire))
            .await
            .ok_or_else(|| faults::timed_out(address))
    };
    let has_code =
        |error: &RedisError, codes: &[&str]| error.code().is_some_and(|code| codes.contains(&code));
    // Without a key first, since an ACL may allow only the keys of its own namespace. Some hosted
    // services refuse that. For them, the key's slot or its ACL is a matter for the real calls.
    let outcome = match run(&[]).await? {
        Err(error) if has_code(&error, &["ERR"]) => match run(&[key]).await? {
            Err(error) if has_code(&error, &["MOVED", "ASK", "NOPERM"]) => Ok(()),
            outcome => outcome,
        },
        outcome => outcome,
    };
    outcome.map_err(|error| faults::describe(address, "EVAL", &error))
}

impl Activity {
    /// Watches until the connection fails: true if it fell silent, false if it was closed.
    ///
    /// It runs on the runtime that drives the socket, so a delay of that runtime delays it too.
    /// It waits for a ping of its own, since a caller may have left or may never be polled again.
    async fn is_silent_at_last(&self, mut wire: MultiplexedConnection, limit: Duration) -> bool {
        let (step, ping) = (limit / CHECKS, redis::cmd("PING"));
        loop {
            if timeout(KEEPALIVE, self.call_started.notified()).await.is_ok() {
                sleep(step.min(KEEPALIVE)).await;
                if self.calls_under_way.load(Relaxed) == 0 {
                    continue;
                }
            }
            let mut pong = pin!(wire.send_packed_command(&ping));
            loop {
                let replies = self.replies.load(Relaxed);
                match within(limit - step, &mut pong).await {
                    Some(Ok(_)) => break,
                    Some(Err(_)) => return false,
                    None if self.replies.load(Relaxed) == replies => return true,
                    None => {}
                }
            }
        }
    }
}

struct CallUnderWay<'a>(&'a Activity);

impl<'a> CallUnderWay<'a> {
    fn start(activity: &'a Activity) -> Self {
        activity.calls_under_way.fetch_add(1, Relaxed);
        activity.call_started.notify_one();
        Self(activity)
    }
}

impl Drop for CallUnderWay<'_> {
    fn drop(&mut self) {
        self.0.calls_under_way.fetch_sub(1, Relaxed);
    }
}
