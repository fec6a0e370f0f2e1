//! One cache's ledger, entries and listeners in the embedded store: the Redis scripts, in Rust.

use std::num::NonZeroUsize;
use std::sync::Weak;
use std::time::{Duration, Instant};

use lru::LruCache;

use crate::clock::Life;
use crate::key::Key;
use crate::store::{
    Action, Arithmetic, Entry, Epoch, Expected, Fencing, Item, Layout, Lease, LeaseToken, Listener,
    Op, Partition, Position, Recall, Request, Sequence, Status, Update, Value, unique_id,
};

pub(super) struct Shelf {
    ledger: Ledger,
    entries: LruCache<String, Stored>,
    listeners: Vec<Weak<dyn Listener>>,
}

struct Ledger {
    position: Position,
    floor: Sequence,
    marks: Vec<Sequence>,
}

impl Ledger {
    fn new() -> Self {
        Self {
            position: Position { epoch: Epoch(unique_id()), sequence: Sequence(0) },
            floor: Sequence(0),
            marks: vec![Sequence(0); Layout::SINGLE.buckets()],
        }
    }

    fn admits(&self, ticket: Option<Position>, key: &Key) -> bool {
        self.admits_past(ticket, self.marks[Layout::SINGLE.bucket(key.text())])
    }

    fn admits_past(&self, ticket: Option<Position>, mark: Sequence) -> bool {
        ticket.is_some_and(|ticket| {
            ticket.epoch == self.position.epoch && ticket.sequence >= mark.max(self.floor)
        })
    }

    fn advance<'k>(&mut self, keys: impl IntoIterator<Item = &'k Key>) {
        self.position.sequence = self.position.sequence.next();
        for key in keys {
            self.marks[Layout::SINGLE.bucket(key.text())] = self.position.sequence;
        }
    }
}

struct Stored {
    epoch: Epoch,
    content: Content,
    expires: Option<Instant>,
}

enum Content {
    Payload(Vec<u8>),
    Lease(LeaseToken),
}

impl Stored {
    fn left(&self) -> Life {
        let left = |at: Instant| Life::of(at.saturating_duration_since(Instant::now()));
        self.expires.map_or(Life::Forever, left)
    }

    fn value(&self) -> Option<Value> {
        let Content::Payload(payload) = &self.content else {
            return None;
        };
        Some(Value { payload: payload.clone(), life: self.left() })
    }
}

impl Shelf {
    pub(super) fn new(capacity: NonZeroUsize) -> Self {
        Self { ledger: Ledger::new(), entries: LruCache::sparse(capacity), listeners: Vec::new() }
    }

    pub(super) fn position(&self) -> Position {
        self.ledger.position
    }

    pub(super) fn subscribe(&mut self, listener: Weak<dyn Listener>) {
        self.listeners.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&listener));
        self.listeners.push(listener);
    }

    pub(super) fn run(&mut self, request: &Request<'_>) -> Vec<Item> {
        let ticket = request.ticket;
        match &request.op {
            Op::Ledger => Vec::new(),
            Op::Renew => {
                self.ledger = Ledger::new();
                self.publish("");
                Vec::new()
            }
            Op::Read { keys, shape, lease } => {
                keys.iter().map(|key| self.read(key, shape, *lease)).collect()
            }
            Op::Fill { entries, token } => {
                entries.iter().map(|entry| self.fill(entry, ticket, *token).into()).collect()
            }
            Op::Write { entries, fencing, message } => {
                let items =
                    entries.iter().map(|entry| self.write(entry, ticket, *fencing)).collect();
                self.ledger.advance(entries.iter().map(|entry| &entry.key));
                if *fencing == Fencing::RaiseFloor {
                    self.ledger.floor = self.ledger.position.sequence;
                }
                self.publish(message);
                items
            }
            Op::Update { key, shape, update, message } => {
                let item = self.update(key, shape, update);
                if item.status == Status::Done {
                    self.ledger.advance([*key]);
                    self.publish(message);
                }
                vec![item]
            }
        }
    }

    pub(super) fn purge(&mut self, prefix: &str) {
        let keys = self.entries.iter().map(|(key, _)| key);
        let doomed: Vec<String> = keys.filter(|key| key.starts_with(prefix)).cloned().collect();
        doomed.iter().for_each(|key| drop(self.entries.pop(key)));
    }

    fn publish(&self, body: &str) {
        let message = self.ledger.position.stamp(body);
        for listener in self.listeners.iter().filter_map(Weak::upgrade) {
            listener.message(Partition(0), message.as_bytes());
        }
    }

    fn live(&mut self, key: &Key) -> Option<&Stored> {
        let epoch = self.ledger.position.epoch;
        (self.entries.get(key.text()))
            .filter(|stored| stored.epoch == epoch && !stored.left().is_over())
    }

    fn set(&mut self, key: &Key, content: Content, life: Life) {
        let stored = Stored {
            epoch: self.ledger.position.epoch,
            content,
            expires: (life != Life::Forever).then(|| Instant::now() + life.at_most(Duration::MAX)),
        };
        self.entries.put(key.text().to_owned(), stored);
    }

    fn set_or_remove(&mut self, key: &Key, value: Option<&Value>) {
        match value {
            Some(value) => self.set(key, Content::Payload(value.payload.clone()), value.life),
            None => drop(self.entries.pop(key.text())),
        }
    }

    fn read(&mut self, key: &Key, shape: &str, lease: Option<Lease>) -> Item {
        let status = match self.live(key).map(|stored| (&stored.content, stored)) {
            Some((Content::Payload(payload), stored)) if payload.starts_with(shape.as_bytes()) => {
                let value = stored.value();
                return Item { status: Status::Done, value };
            }
            Some((Content::Lease(holder), _))
                if lease.is_none_or(|lease| lease.token != *holder) =>
            {
                return Status::Leased.into();
            }
            Some((Content::Payload(_), _)) => Status::Foreign,
            _ => Status::Unmet,
        };
        if let Some(lease) = lease {
            self.set(key, Content::Lease(lease.token), Life::of(lease.life));
        }
        status.into()
    }

    fn fill(&mut self, entry: &Entry, ticket: Option<Position>, token: LeaseToken) -> Status {
        let admitted = self.ledger.admits(ticket, &entry.key);
        let own_lease =
            |stored: &Stored| matches!(stored.content, Content::Lease(holder) if holder == token);
        match &entry.action {
            Action::Put(value) if admitted => self.set_or_remove(&entry.key, Some(value)),
            Action::Remove if admitted => self.set_or_remove(&entry.key, None),
            _ if self.live(&entry.key).is_some_and(own_lease) => {
                self.set_or_remove(&entry.key, None)
            }
            _ => {}
        }
        if admitted { Status::Done } else { Status::Refused }
    }

    fn write(&mut self, entry: &Entry, ticket: Option<Position>, fencing: Fencing) -> Item {
        let value = (entry.recall != Recall::No).then(|| self.live(&entry.key)?.value()).flatten();
        let admitted = match fencing {
            Fencing::LastWins => self.ledger.admits_past(ticket, Sequence(0)),
            _ => self.ledger.admits(ticket, &entry.key),
        };
        let (status, stored) = match &entry.action {
            Action::Put(value) if admitted => (Status::Done, Some(value)),
            Action::Put(_) if fencing == Fencing::LastWins => return Status::Refused.into(),
            Action::Put(_) => (Status::Refused, None),
            Action::Remove | Action::Release => (Status::Done, None),
        };
        self.set_or_remove(&entry.key, stored);
        Item { status, value }
    }

    fn update(&mut self, key: &Key, shape: &str, update: &Update<'_>) -> Item {
        let current = self.live(key).and_then(Stored::value);
        let current = current.filter(|value| value.payload.starts_with(shape.as_bytes()));
        match updated(current.as_ref(), update) {
            Ok(value) => {
                self.set_or_remove(key, value.as_ref());
                Item { status: Status::Done, value }
            }
            Err(status) => Item { status, value: current },
        }
    }
}

/// The entry after an update, or why it stays as it is.
fn updated(current: Option<&Value>, update: &Update<'_>) -> Result<Option<Value>, Status> {
    let left = current.map(|value| value.life);
    match *update {
        Update::Swap { expected, payload, life, keep_life } => {
            let met = match expected {
                Expected::Absent => current.is_none(),
                Expected::Present => current.is_some(),
                Expected::Payload(bytes) => current.is_some_and(|value| value.payload == bytes),
            };
            let life = left.filter(|_| keep_life).unwrap_or(life);
            let value = payload.map(|payload| Value { payload: payload.to_vec(), life });
            met.then_some(value).ok_or(Status::Unmet)
        }
        Update::Number { arithmetic, operand, head, life } => {
            let parse = |value: &Value| {
                str::from_utf8(value.payload.strip_prefix(head)?).ok()?.parse().ok()
            };
            let old: Option<i64> =
                current.map(|value| parse(value).ok_or(Status::NotANumber)).transpose()?;
            let new = match (old, arithmetic) {
                (None, _) => operand,
                (Some(old), Arithmetic::Add) => old.checked_add(operand).ok_or(Status::Overflow)?,
                (Some(old), Arithmetic::Max) => old.max(operand),
                (Some(old), Arithmetic::Min) => old.min(operand),
            };
            let value = Value {
                payload: [head, new.to_string().as_bytes()].concat(),
                life: left.unwrap_or(life),
            };
            (old != Some(new)).then_some(Some(value)).ok_or(Status::Unmet)
        }
        Update::Expire(life) => {
            let payload = current.ok_or(Status::Unmet)?.payload.clone();
            Ok(Some(Value { payload, life }))
        }
    }
}
