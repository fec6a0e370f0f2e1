//! One cache's view of the Redis store.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;

use super::audit::Audited;
use super::names::Names;
use super::router::Router;
use super::server::Server;
use super::subscriber::{Subscriber, Subscription};
use super::{dispatch, scan};
use crate::concurrent::Concurrent;
use crate::error::{Error, ErrorKind};
use crate::few::Few;
use crate::store::{Listener, Partition, Region, Reply, Request, ServerId, Topic};

pub(super) struct RedisRegion {
    router: Arc<Router>,
    names: Arc<Names>,
    /// By partition.
    memberships: Mutex<Vec<Option<Membership>>>,
}

struct Membership {
    subscriber: Arc<Subscriber>,
    listener: Weak<dyn Listener>,
}

impl RedisRegion {
    pub(super) fn new(router: Arc<Router>, topic: &Topic) -> Self {
        Self {
            names: Arc::new(Names::new(topic, router.layout, router.connector.database)),
            memberships: Mutex::new(router.layout.partitions().map(|_| None).collect()),
            router,
        }
    }

    fn audited(&self, partition: Partition, listener: &Weak<dyn Listener>) -> Audited {
        Audited {
            listener: listener.clone(),
            partition,
            ledger: self.names.ledger(partition).into(),
        }
    }

    async fn subscribe(
        &self,
        server: &Server,
        partitions: &[Partition],
        listener: &Weak<dyn Listener>,
        max_staleness: Duration,
    ) -> Result<ServerId, Error> {
        let subscriber = server.subscriber().await?;
        let mut wanted = Vec::new();
        for &partition in partitions {
            let membership =
                Membership { subscriber: subscriber.clone(), listener: listener.clone() };
            let channel = self.names.channel(partition);
            let old = self.memberships.lock()[partition.0].replace(membership);
            if let Some(old) = old.filter(|old| !Arc::ptr_eq(&old.subscriber, &subscriber)) {
                old.subscriber.unsubscribe(&channel, &old.listener);
            }
            wanted.push((
                channel,
                Subscription { audited: self.audited(partition, listener), max_staleness },
            ));
        }
        subscriber.subscribe(wanted).await
    }

    async fn check_master(&self, server: &Server, partitions: &[Partition]) -> Result<(), Error> {
        for &partition in partitions {
            if self.check_in(server, partition).await? {
                break;
            }
        }
        Ok(())
    }

    /// False if the partition's slot is on the move, which says nothing of the server's rights.
    async fn check_in(&self, server: &Server, partition: Partition) -> Result<bool, Error> {
        let (ledger, spare) = (self.names.ledger(partition), self.names.spare(partition));
        let mut check = redis::cmd("EVAL");
        check.arg(include_str!("scripts/check.lua")).arg(2).arg(ledger).arg(&spare);
        check.arg(format!("{spare}{}", self.names.channel_suffix));
        match server.try_out(&check).await? {
            None => return Ok(false),
            Some(redis::Value::Int(0)) => self.router.transactions.note_denied(),
            Some(_) => {}
        }

        // Learned now, so that all nodes agree on it before any stores such a key.
        let mut with_braces = redis::cmd("EVAL");
        with_braces
            .arg("#!lua flags=allow-oom\nreturn 1")
            .arg(2)
            .arg(ledger)
            .arg(format!("{spare}\"{{}}\""));
        if server.is_cross_slot(&with_braces).await? {
            self.router.note_rejected_braces();
        }
        Ok(true)
    }
}

impl Region for RedisRegion {
    fn run<'a>(&'a self, requests: &'a [Request<'a>]) -> BoxFuture<'a, Few<Result<Reply, Error>>> {
        Box::pin(async move {
            let mut replies = dispatch::run(&self.router, &self.names, requests).await;
            // The server does not say which of a script's commands it denied, and the check does.
            let is_denied = |reply: &Result<Reply, Error>| {
                reply
                    .as_ref()
                    .is_err_and(|error| error.is_refusal() && error.kind() == ErrorKind::Config)
            };
            if replies.iter().any(is_denied)
                && let Err(cause) = self.check().await
                && cause.kind() == ErrorKind::Config
            {
                replies
                    .iter_mut()
                    .filter(|reply| is_denied(reply))
                    .for_each(|reply| *reply = Err(cause.clone()));
            }
            replies
        })
    }

    fn has_cheap_reads(&self) -> bool {
        self.router.transactions.are_taken()
    }

    fn purge<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            scan::delete(&self.router, &self.names.pattern(prefix), &|key| {
                Names::has_prefix(key, prefix)
            })
            .await
        })
    }

    fn check(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            let masters = self.router.masters(self.router.layout.partitions());
            if masters.is_empty() {
                return self.router.route(Partition(0)).map(drop);
            }
            let checks =
                masters.iter().map(|(server, partitions)| self.check_master(server, partitions));
            let outcome = Concurrent::from_iter(checks).try_collect::<()>().await;
            outcome.inspect_err(|_| self.router.request_refresh())
        })
    }

    fn identify<'a>(&'a self, partitions: &'a [Partition]) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let masters = self.router.masters(partitions.iter().copied());
            join_all(masters.iter().map(|(server, _)| server.identify()).collect::<Vec<_>>()).await;
        })
    }

    fn listen<'a>(
        &'a self,
        partitions: &'a [Partition],
        listener: Weak<dyn Listener>,
        max_staleness: Duration,
    ) -> BoxFuture<'a, Vec<Result<ServerId, Error>>> {
        Box::pin(async move {
            let masters = self.router.masters(partitions.iter().copied());
            let attempts = masters
                .iter()
                .map(|(server, share)| self.subscribe(server, share, &listener, max_staleness));
            let outcomes = join_all(attempts.collect::<Vec<_>>()).await;
            let outcome = |partition: &Partition| match masters
                .iter()
                .position(|(_, share)| share.contains(partition))
            {
                Some(master) => outcomes[master].clone(),
                None => Err(Error::unavailable("no Redis master is known")),
            };
            let outcomes: Vec<_> = partitions.iter().map(outcome).collect();
            if outcomes.iter().any(Result::is_err) {
                self.router.request_refresh();
            }
            outcomes
        })
    }

    fn audit_writes(&self, listener: Weak<dyn Listener>) {
        self.router.add_writer(
            self.router.layout.partitions().map(|partition| self.audited(partition, &listener)),
        );
    }

    fn is_reachable(&self) -> bool {
        self.router.is_reachable()
    }
}

impl Drop for RedisRegion {
    fn drop(&mut self) {
        for (partition, membership) in
            self.router.layout.partitions().zip(self.memberships.get_mut())
        {
            if let Some(Membership { subscriber, listener }) = membership {
                subscriber.unsubscribe(&self.names.channel(partition), listener);
            }
        }
    }
}
