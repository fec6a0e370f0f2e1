//! Writes whose outcome L2 decides. They are never queued: the caller needs the answer.

use std::sync::Arc;

use super::unfit_error;
use crate::clock::{Life, Tick};
use crate::error::Error;
use crate::key::Key;
use crate::local::Fill;
use crate::row::{AnyRow, Row};
use crate::store::{Item, Op, Partition, Request, Status, Update, Value};
use crate::tiered::bus::message;
use crate::tiered::record::{self, Record};
use crate::tiered::remote::{Lanes, Remote};
use crate::tiered::{Ticket, Tiers};

/// What L2 holds for a key.
pub(crate) struct Current {
    /// `None` if it does not decode.
    pub(crate) row: Option<Row>,
    pub(crate) value: Value,
}

pub(crate) struct Updated {
    pub(crate) status: Status,
    pub(crate) current: Option<Current>,
}

/// One key, at a moment when its partition may be trusted.
pub(crate) struct Decision<'a> {
    tiers: &'a Tiers,
    remote: &'a Remote,
    key: &'a Key,
    ticket: Ticket,
    shape: Arc<str>,
}

impl Tiers {
    pub(crate) async fn decide<'a>(&'a self, key: &'a Key) -> Result<Decision<'a>, Error> {
        let remote = self.remote.as_ref().ok_or_else(|| Error::config("this needs a store"))?;
        self.settle_upstreams().await;
        // An unfinished write of this node's may concern the very key.
        let clean = self.await_clean(Some(remote.layout.partition(key.text()))).await;
        let ticket = self.write_ticket();
        match ticket.shape.clone().filter(|_| clean) {
            Some(shape) => Ok(Decision { tiers: self, remote, key, ticket, shape }),
            None => Err(Error::unavailable(
                "the store is unreachable, or this node is not in step with it yet",
            )),
        }
    }

    /// Waits until this node owes a partition nothing, or all of them, unless the store is away.
    pub(super) async fn await_clean(&self, partition: Option<Partition>) -> bool {
        let Some(remote) = &self.remote else { return true };
        let is_clean = |lanes: &Lanes| lanes.is_clean(partition);
        if is_clean(&remote.lanes.lock()) {
            return true;
        }
        remote.region.is_reachable() && remote.wait_until(remote.timeout, is_clean).await
    }
}

impl Decision<'_> {
    pub(crate) fn payload(&self, row: &dyn AnyRow) -> Result<Vec<u8>, Error> {
        self.tiers.row_payload(&self.shape, row).map_err(unfit_error)
    }

    /// What precedes the body in a row's payload.
    pub(crate) fn head(&self) -> Vec<u8> {
        record::row(&self.shape, &[])
    }

    /// Reads L2, whatever L1 holds.
    pub(crate) async fn read(&self) -> Result<Option<Current>, Error> {
        let op = Op::Read { keys: vec![self.key], shape: &self.shape, lease: None };
        Ok(self.send(op).await?.value.map(|value| self.decode(value)))
    }

    /// L1 takes the value that L2 reports, and drops the key if there is no report.
    pub(crate) async fn update(mut self, update: Update<'_>) -> Result<Updated, Error> {
        let keys = std::slice::from_ref(self.key);
        let message = message::body(self.remote.origin(), [message::change(&[], keys).as_str()]);
        let sent = Tick::now();
        let item = self
            .send(Op::Update { key: self.key, shape: &self.shape, update: &update, message })
            .await;
        let updated = item.map(|item| Updated {
            status: item.status,
            current: item.value.map(|value| self.decode(value)),
        });

        let known = updated.as_ref().ok().and_then(|updated| updated.current.as_ref());
        let fill =
            known.and_then(|current| self.fill(current.row.clone()?, current.value.life, sent));
        self.tiers.local.write(
            &mut self.ticket.local,
            &mut keys.iter(),
            fill.into_iter().collect(),
        );
        updated
    }

    fn fill(&self, entity: Row, left: Life, sent: Tick) -> Option<Fill> {
        (!left.is_over()).then(|| Fill::Row {
            primary: self.key.clone(),
            entity,
            links: Vec::new(),
            expires: sent.deadline(left.at_most(self.tiers.settings.longest_copy())),
            is_copy: false,
        })
    }

    async fn send(&self, op: Op<'_>) -> Result<Item, Error> {
        let partition = self.remote.layout.partition(self.key.text());
        let request = Request { partition, ticket: self.ticket.shared.at(partition), op };
        let reply = self.tiers.call(self.remote, &[request]).await.pop().transpose()?;
        reply
            .and_then(|mut reply| reply.items.pop())
            .ok_or_else(|| Error::unavailable("the store gave no answer"))
    }

    fn decode(&self, value: Value) -> Current {
        let row = match record::decode(
            self.key,
            &value.payload,
            &self.tiers.space,
            &*self.remote.carrier,
        ) {
            Some(Record::Row(row)) => Some(row),
            _ => None,
        };
        Current { row, value }
    }
}
