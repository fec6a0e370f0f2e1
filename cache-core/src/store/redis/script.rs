//! Requests as script calls, and their replies. The scripts say what each argument means.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, Value as Raw};

use super::names::Names;
use crate::clock::{Life, millis};
use crate::key::Key;
use crate::store::{
    Action, Arithmetic, Entry, Epoch, Expected, FORMAT, Fencing, Item, Layout, Op, Position,
    Recall, Reply, Request, Sequence, ServerId, Status, Update, Value, parse_id, unique_id,
};

/// The format, the epoch, and a colon after each.
const STAMP_LENGTH: usize = FORMAT.len() + 18;
/// The ledger's header takes the place of this many marks.
const FIRST_MARK: usize = 8;

struct Script {
    source: String,
    hash: String,
}

/// A script, and its twin that also runs on a full server.
struct Scripts {
    plain: Script,
    when_full: Script,
}

impl Scripts {
    fn new(body: &str, renew: bool) -> Self {
        let script = |flags| {
            let ledger = include_str!("scripts/ledger.lua");
            let source = format!("#!lua{flags}\nlocal RENEW = {renew}\n{ledger}\n{body}");
            let hash = sha1_smol::Sha1::from(&source).hexdigest();
            Script { source, hash }
        };
        Self { plain: script(""), when_full: script(" flags=allow-oom") }
    }
}

macro_rules! scripts {
    ($file:literal, renew: $renew:literal) => {{
        static SCRIPTS: LazyLock<Scripts> =
            LazyLock::new(|| Scripts::new(include_str!($file), $renew));
        &*SCRIPTS
    }};
}

/// How a request is sent this time.
#[derive(Clone, Copy, Default)]
pub(super) struct Manner {
    /// The server does not know the script.
    pub(super) with_source: bool,
    /// The server is full: remove what would have been stored.
    pub(super) without_values: bool,
}

pub(super) struct Encoder<'a> {
    pub(super) names: &'a Names,
    pub(super) layout: Layout,
    pub(super) server: ServerId,
}

impl Encoder<'_> {
    pub(super) fn command(&self, request: &Request<'_>, manner: Manner) -> Cmd {
        let script = script(&request.op, manner);
        let keys = keys(&request.op);
        let mut command = Cmd::with_capacity(10 + 4 * keys.len(), 512);
        if manner.with_source {
            command.arg("EVAL").arg(&script.source);
        } else {
            command.arg("EVALSHA").arg(&script.hash);
        }
        command.arg(1 + keys.len()).arg(self.names.ledger(request.partition));
        for key in keys {
            command.arg(self.names.entry(request.partition, key.text()));
        }
        // Fresh on every send: an epoch that came back would revive its entries and tickets.
        let fresh = Epoch(unique_id());
        let (epoch, sequence) =
            request.ticket.map_or((Epoch(0), 0), |ticket| (ticket.epoch, ticket.sequence.0));
        command.arg(format!("{}{fresh}{epoch}{sequence}", self.server));
        command.arg(&self.names.channel_suffix);
        self.arguments(&mut command, &request.op, manner);
        command
    }

    fn arguments(&self, command: &mut Cmd, op: &Op<'_>, manner: Manner) {
        match op {
            Op::Ledger | Op::Renew => {}
            Op::Read { shape, lease, .. } => {
                command.arg(shape);
                if let Some(lease) = lease {
                    command.arg(lease.token.to_string()).arg(life(Life::For(lease.life)));
                }
            }
            Op::Fill { entries, token } => {
                command.arg(token.to_string());
                self.entries(command, entries, manner);
            }
            Op::Write { entries, fencing, message } => {
                let fencing = match fencing {
                    Fencing::ByTicket => 't',
                    Fencing::LastWins => 'l',
                    Fencing::RaiseFloor => 'f',
                };
                let recalls = entries.iter().map(|entry| match entry.recall {
                    Recall::No => '-',
                    Recall::IfSmall => 'r',
                    Recall::Essential => 'R',
                });
                command.arg(message).arg([fencing].into_iter().chain(recalls).collect::<String>());
                self.entries(command, entries, manner);
            }
            Op::Update { key, shape, update, message } => {
                command.arg(message).arg(self.mark(key)).arg(shape);
                update_arguments(command, update);
            }
        }
    }

    fn entries(&self, command: &mut Cmd, entries: &[&Entry], manner: Manner) {
        for entry in entries {
            command.arg(self.mark(&entry.key));
            match &entry.action {
                Action::Put(value) if !manner.without_values => {
                    command.arg(&value.payload).arg(life(value.life))
                }
                Action::Put(_) | Action::Remove => command.arg("").arg("remove"),
                Action::Release => command.arg("").arg("release"),
            };
        }
    }

    fn mark(&self, key: &Key) -> String {
        format!("#{}", FIRST_MARK + self.layout.bucket(key.text()))
    }
}

fn update_arguments(command: &mut Cmd, update: &Update<'_>) {
    match *update {
        Update::Expire(left) => command.arg(life(left)).arg("expire"),
        Update::Swap { expected, payload, life: left, keep_life } => {
            let expected: &[u8] = match expected {
                Expected::Absent => b"absent",
                Expected::Present => b"present",
                Expected::Payload(payload) => payload,
            };
            let action = if keep_life { "amend" } else { "swap" };
            command.arg(life(left)).arg(action).arg(expected).arg(payload.unwrap_or_default())
        }
        Update::Number { arithmetic, operand, head, life: left } => {
            let action = match arithmetic {
                Arithmetic::Add => "add",
                Arithmetic::Max => "max",
                Arithmetic::Min => "min",
            };
            command.arg(life(left)).arg(action).arg(head).arg(operand)
        }
    };
}

fn life(life: Life) -> u64 {
    match life {
        Life::For(span) => millis(span).max(1),
        Life::Forever => 0,
    }
}

fn script(op: &Op<'_>, manner: Manner) -> &'static Script {
    let scripts = match op {
        Op::Ledger => scripts!("scripts/ledger_only.lua", renew: false),
        Op::Renew => scripts!("scripts/ledger_only.lua", renew: true),
        Op::Read { .. } => scripts!("scripts/read.lua", renew: false),
        Op::Fill { .. } => scripts!("scripts/fill.lua", renew: false),
        Op::Write { .. } => scripts!("scripts/write.lua", renew: false),
        Op::Update { .. } => scripts!("scripts/update.lua", renew: false),
    };
    let grows = match op {
        Op::Fill { entries, .. } | Op::Write { entries, .. } => {
            !manner.without_values && entries.iter().any(|entry| is_put(entry))
        }
        Op::Update { update, .. } => {
            !matches!(update, Update::Expire(_) | Update::Swap { payload: None, .. })
        }
        _ => false,
    };
    if grows { &scripts.plain } else { &scripts.when_full }
}

fn is_put(entry: &Entry) -> bool {
    matches!(entry.action, Action::Put(_))
}

fn keys<'a>(op: &Op<'a>) -> Vec<&'a Key> {
    match op {
        Op::Ledger | Op::Renew => Vec::new(),
        Op::Read { keys, .. } => keys.clone(),
        Op::Fill { entries, .. } | Op::Write { entries, .. } => {
            entries.iter().map(|entry| &entry.key).collect()
        }
        Op::Update { key, .. } => vec![key],
    }
}

/// `None` if the reply is not what the script returns.
pub(super) fn reply(raw: Raw, op: &Op<'_>, manner: Manner, server: ServerId) -> Option<Reply> {
    let mut fields = raw.into_sequence().ok()?.into_iter();
    let (Raw::BulkString(epoch), Raw::Int(sequence)) = (fields.next()?, fields.next()?) else {
        return None;
    };
    let position = Position {
        epoch: Epoch(parse_id(str::from_utf8(&epoch).ok()?)?),
        sequence: Sequence(sequence.try_into().ok()?),
    };
    let count = match op {
        Op::Ledger | Op::Renew => 0,
        Op::Read { keys, .. } => keys.len(),
        Op::Fill { entries, .. } | Op::Write { entries, .. } => entries.len(),
        Op::Update { .. } => 1,
    };
    let items = (0..count).map(|_| item(fields.next()?, fields.next()?, fields.next()?));
    let mut items: Vec<Item> = items.collect::<Option<_>>()?;
    if let (true, Op::Fill { entries, .. } | Op::Write { entries, .. }) =
        (manner.without_values, op)
    {
        for (item, entry) in items.iter_mut().zip(entries) {
            if is_put(entry) && item.status == Status::Done {
                item.status = Status::NoRoom;
            }
        }
    }
    Some(Reply { position, server, items })
}

fn item(status: Raw, entry: Raw, left: Raw) -> Option<Item> {
    use Status::*;
    let (Raw::Int(code), Raw::Int(left)) = (status, left) else {
        return None;
    };
    let statuses = [Done, Unmet, Foreign, Leased, Refused, Overflow, NotANumber];
    let status = statuses.into_iter().find(|&status| status as i64 == code)?;
    let Raw::BulkString(mut payload) = entry else {
        return Some(status.into());
    };
    payload.drain(..STAMP_LENGTH.min(payload.len()));
    let life = match left {
        -1 => Life::Forever,
        left => Life::of(Duration::from_millis(left.try_into().unwrap_or(0))),
    };
    Some(Item { status, value: Some(Value { payload, life }) })
}
