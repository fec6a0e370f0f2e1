//! Sends requests to their masters, and decides what may be sent again.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use redis::{RedisError, Value};
use tokio::time::Instant;

use super::batch::{Job, Outcome, TransactionError};
use super::commands::{CommandConnection, Unanswered};
use super::faults;
use super::names::Names;
use super::reply;
use super::router::Router;
use super::script::{Attempt, Encoder};
use super::server::Server;
use crate::concurrent::Concurrent;
use crate::error::{Error, ErrorKind};
use crate::few::Few;
use crate::store::{Fencing, Op, Recall, Reply, Request};
use crate::timer::sleep;

const MIGRATION_PAUSE: Duration = Duration::from_millis(20);

struct Call<'a> {
    request: &'a Request<'a>,
    attempt: Attempt,
    resent: bool,
    /// The last error, while the call is to be tried again.
    outcome: Option<Result<Reply, Error>>,
    next: Next,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Send,
    /// Send when the topology has been read again.
    Reroute,
    /// Send when a slot has had time to finish moving.
    Pause,
    Finished,
}

pub(super) async fn run(
    router: &Router,
    names: &Arc<Names>,
    requests: &[Request<'_>],
) -> Few<Result<Reply, Error>> {
    // Counts from the first redirection, so that this node's own delay before it does not.
    let mut redirects_end = None;
    let new_call = |request| Call {
        request,
        attempt: Attempt { without_braces: router.rejects_braces(), ..Attempt::default() },
        resent: false,
        outcome: None,
        next: Next::Send,
    };
    let mut calls: Few<Call<'_>> = requests.iter().map(new_call).collect();
    loop {
        let mut batches: Few<(Arc<Server>, Few<&mut Call<'_>>)> = Few::new();
        for call in calls.iter_mut().filter(|call| call.next != Next::Finished) {
            match call.check_key().and_then(|()| router.route(call.request.partition)) {
                Ok(server) => {
                    match batches.iter_mut().find(|(other, _)| Arc::ptr_eq(other, &server)) {
                        Some((_, batch)) => batch.push(call),
                        None => batches.push((server, Few::from_buf([call]))),
                    }
                }
                Err(error) => call.finish(Err(error)),
            }
        }
        let mut sends =
            batches.into_iter().map(|(server, batch)| send(router, names, server, batch));
        if sends.len() > 1 {
            Concurrent::from_iter(&mut sends).collect::<()>().await;
        } else if let Some(only) = sends.next() {
            only.await;
        }
        drop(sends);

        let any = |next| calls.iter().any(|call| call.next == next);
        if any(Next::Reroute) || any(Next::Pause) {
            let now = Instant::now();
            let deadline = *redirects_end.get_or_insert(now + router.connector.timeout);
            if now >= deadline {
                break;
            } else if any(Next::Reroute) {
                Box::pin(router.refresh(deadline)).await;
            } else {
                Box::pin(sleep(MIGRATION_PAUSE)).await;
            }
        } else if !any(Next::Send) {
            break;
        }
    }
    let unsent = || Err(Error::unavailable("Redis did not answer the call"));
    let outcomes: Few<_> =
        calls.into_iter().map(|call| call.outcome.unwrap_or_else(unsent)).collect();
    if outcomes.iter().any(Result::is_err) {
        router.request_refresh();
    }
    outcomes
}

async fn send(
    router: &Router,
    names: &Arc<Names>,
    server: Arc<Server>,
    mut batch: Few<&mut Call<'_>>,
) {
    let connection = match server.connection(router.connector.timeout).await {
        Ok(connection) => connection,
        Err(error) => return batch.iter_mut().for_each(|call| call.finish(Err(error.clone()))),
    };
    let Some(jobs) = batch.iter().map(|call| call.job(router, names)).collect() else {
        return Box::pin(send_scripts(router, names, &server, &connection, batch)).await;
    };
    match server.exchange(&connection, pin!(connection.run(jobs))).await {
        Ok(outcomes) => {
            for (call, outcome) in batch.into_iter().zip(outcomes) {
                call.answered_in_batch(outcome, router, &server, &connection);
            }
        }
        Err(unanswered) => batch.iter_mut().for_each(|call| call.unanswered(&unanswered)),
    }
}

/// A script call for each request, in one round trip.
async fn send_scripts(
    router: &Router,
    names: &Names,
    server: &Server,
    connection: &Arc<CommandConnection>,
    mut batch: Few<&mut Call<'_>>,
) {
    let encoder = Encoder { names, identity: connection.identity() };
    let mut wire = connection.wire();
    let replies = async {
        if let [only] = batch.as_slice() {
            return Ok(vec![
                wire.send_packed_command(&encoder.command(only.request, only.attempt)).await?,
            ]);
        }
        let mut commands = redis::Pipeline::with_capacity(batch.len());
        for call in &batch {
            commands.add_command(encoder.command(call.request, call.attempt));
        }
        wire.send_packed_commands(&commands, 0, batch.len()).await
    };
    let replies = match batch.iter().any(|call| matches!(call.request.op, Op::Update { .. })) {
        true => server.exchange_once(connection, pin!(replies)).await,
        false => server.exchange(connection, pin!(replies)).await,
    };
    match replies {
        Ok(replies) => {
            for (call, reply) in batch.into_iter().zip(replies) {
                call.answered(reply, router, server, connection);
            }
        }
        Err(unanswered) => batch.iter_mut().for_each(|call| call.unanswered(&unanswered)),
    }
}

impl Call<'_> {
    fn finish(&mut self, outcome: Result<Reply, Error>) {
        (self.outcome, self.next) = (Some(outcome), Next::Finished);
    }

    /// A conditional write has no meaning without its entry.
    fn check_key(&self) -> Result<(), Error> {
        let message = "this server's hashing policy cannot store a key with a `}` beside its ledger, so no \
                       conditional write works on it: leave braces out of the key, or use the Redis hashing policy";
        match self.request.op {
            Op::Update { key, .. } if self.attempt.leaves_out(key) => {
                Err(Error::new(ErrorKind::Key, message))
            }
            _ => Ok(()),
        }
    }

    fn answered(
        &mut self,
        reply: Value,
        router: &Router,
        server: &Server,
        connection: &Arc<CommandConnection>,
    ) {
        let op = &self.request.op;
        let Value::ServerError(error) = reply else {
            let reply = match reply {
                Value::BulkString(bytes) => {
                    reply::parse(&bytes, op, self.attempt, connection.identity().server)
                }
                _ => None,
            };
            return self.finish(reply.ok_or_else(|| faults::senseless(&server.address)));
        };
        // A reader is better off with its loader than with a wait.
        let may_wait = !matches!(op, Op::Read { .. } | Op::Fill { .. });
        let stores = matches!(op, Op::Fill { .. } | Op::Write { .. });
        let command = if self.attempt.with_source { "EVAL" } else { "EVALSHA" };
        let error = RedisError::from(error);
        // The server refuses all of these before the script starts.
        self.next = match error.code().unwrap_or_default() {
            _ if faults::is_cross_slot(&error)
                && !self.attempt.without_braces
                && op.keys().any(|key| key.text().contains('}')) =>
            {
                router.note_rejected_braces();
                self.attempt.without_braces = true;
                Next::Send
            }
            // The connection's token has expired.
            "NOAUTH" | "WRONGPASS" if !self.resent => {
                server.reconnect(connection);
                self.resent = true;
                Next::Send
            }
            "NOSCRIPT" if !self.attempt.with_source => {
                self.attempt.with_source = true;
                Next::Send
            }
            "OOM" if stores && !self.attempt.without_values => {
                self.attempt.without_values = true;
                Next::Send
            }
            "READONLY" => {
                server.reconnect(connection);
                Next::Reroute
            }
            "MOVED" => Next::Reroute,
            // ASK is not followed: the subscribers stay with the old master until the slot is gone.
            "ASK" | "TRYAGAIN" if may_wait => Next::Pause,
            _ => Next::Finished,
        };
        self.outcome = Some(Err(faults::describe_reply(&server.address, command, &error)));
    }

    /// `None` if it needs a script call of its own.
    fn job(&self, router: &Router, names: &Arc<Names>) -> Option<Job> {
        let is_read = matches!(self.request.op, Op::Read { .. });
        (!is_read || router.transactions.are_taken())
            .then(|| Job::of(names, self.request, self.attempt))?
    }

    fn answered_in_batch(
        &mut self,
        outcome: Outcome,
        router: &Router,
        server: &Server,
        connection: &Arc<CommandConnection>,
    ) {
        match outcome {
            Outcome::Written(reply) => return self.finish(Ok(reply)),
            // The script has not started, and another write's key may be the cause.
            Outcome::NotWritten(Value::ServerError(error))
                if faults::is_cross_slot(&error.clone().into()) => {}
            Outcome::NotWritten(reply) => return self.answered(reply, router, server, connection),
            Outcome::Read(snapshot) => {
                if let Some(reply) = snapshot.reply(self.request, connection.identity().server) {
                    return self.finish(Ok(reply));
                }
            }
            Outcome::NotRead(TransactionError { cause, is_left_open }) => {
                if is_left_open {
                    server.reconnect(connection);
                }
                router.transactions.note_failure(cause);
            }
        }
        (self.attempt.is_unbatched, self.next) = (true, Next::Send);
    }

    /// The script may have run, or may still run.
    fn unanswered(&mut self, unanswered: &Unanswered) {
        let (Unanswered::Disconnected(error) | Unanswered::TimedOut(error)) = unanswered;
        match self.request.op {
            Op::Update { .. } => self.finish(Err(Error::new(
                ErrorKind::OutcomeUnknown,
                format!("the outcome is unknown, and the change may have been applied: {error}"),
            ))),
            // Unfenced, so a second copy could undo a write that came between the two.
            Op::Write { fencing: Fencing::LastWins, .. } => self.finish(Err(error.clone())),
            // Left to the replay, which also follows up on the entities that the reply names.
            Op::Write { ref entries, .. }
                if entries.iter().any(|entry| entry.recall == Recall::Essential) =>
            {
                self.finish(Err(error.clone()))
            }
            _ if matches!(unanswered, Unanswered::Disconnected(_)) && !self.resent => {
                (self.outcome, self.next, self.resent) =
                    (Some(Err(error.clone())), Next::Send, true)
            }
            _ => self.finish(Err(error.clone())),
        }
    }
}
