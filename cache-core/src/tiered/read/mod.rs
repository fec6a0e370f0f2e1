//! The one read path: L1, then a merged fetch from L2 or the loader. A single get is a batch of one.

mod copy;
mod fetch;
mod flights;
mod load;
#[cfg(test)]
mod schedules;

use std::slice;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::timeout_at;

use super::{Expiry, Tiers};
use crate::clock::Tick;
use crate::error::Error;
use crate::key::Key;
use crate::local::Cached;
use crate::row::Row;

pub(super) use flights::Flights;
use flights::{Arrival, Seat};
pub use load::Source;

/// What a key gives.
pub(crate) enum Answer {
    /// Not cached, and the read may not load.
    Unknown,
    Absent,
    Row(Row),
    Rows(Arc<[Row]>),
    /// Primary keys whose entities are still to be fetched and checked. [`Tiers::read`] never returns it.
    Members(Arc<[Key]>),
}

impl Clone for Answer {
    fn clone(&self) -> Self {
        match self {
            Self::Unknown => Self::Unknown,
            Self::Absent => Self::Absent,
            Self::Row(row) => Self::Row(row.clone()),
            Self::Rows(rows) => Self::Rows(rows.clone()),
            Self::Members(members) => Self::Members(members.clone()),
        }
    }
}

impl From<Cached<Row>> for Answer {
    fn from(cached: Cached<Row>) -> Self {
        match cached {
            Cached::Row(row) => Self::Row(row),
            Cached::Absent => Self::Absent,
            Cached::Members(members) => Self::Members(members),
        }
    }
}

impl Answer {
    pub(crate) fn rows(&self) -> &[Row] {
        match self {
            Self::Row(row) => slice::from_ref(row),
            Self::Rows(rows) => rows,
            _ => &[],
        }
    }
}

/// Callers share a fetch only if they ask in the same mode.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Mode {
    pub(crate) loads: bool,
    pub(crate) fills: bool,
    pub(crate) expiry: Option<Expiry>,
}

pub(crate) struct Reading {
    /// `None` reads only what is cached.
    pub(crate) source: Option<Arc<dyn Source>>,
    pub(crate) fills: bool,
    pub(crate) expiry: Option<Expiry>,
}

impl Reading {
    fn mode(&self) -> Mode {
        Mode { loads: self.source.is_some(), fills: self.fills, expiry: self.expiry }
    }

    fn duplicate(&self) -> Self {
        Self { source: self.source.clone(), ..*self }
    }
}

impl Tiers {
    /// Answers keys of one index, in their order.
    pub(crate) fn read<'a>(
        self: &'a Arc<Self>,
        keys: &'a [Key],
        reading: Reading,
    ) -> BoxFuture<'a, Result<Vec<Answer>, Error>> {
        Box::pin(async move { self.resolve(keys, &reading).await })
    }

    async fn resolve(
        self: &Arc<Self>,
        keys: &[Key],
        reading: &Reading,
    ) -> Result<Vec<Answer>, Error> {
        let mut answers = self.answers(keys, reading).await?;
        let members = |answer: &Answer| {
            if let Answer::Members(members) = answer { members.to_vec() } else { Vec::new() }
        };
        let members: Vec<Key> = answers.iter().flat_map(members).collect();
        let mut entities = Vec::new().into_iter();
        if !members.is_empty() {
            entities = Box::pin(self.answers(&members, reading)).await?.into_iter();
        }
        for (key, answer) in keys.iter().zip(&mut answers) {
            if let Answer::Members(members) = answer {
                let found: Vec<_> = entities.by_ref().take(members.len()).collect();
                // A mapping is a hint: a member that no longer has the key has left.
                let rows = found.iter().flat_map(Answer::rows).filter(|row| row.has_key(key));
                let whole = !found.iter().any(|member| matches!(member, Answer::Unknown));
                *answer =
                    if whole { Answer::Rows(rows.cloned().collect()) } else { Answer::Unknown };
            }
        }
        Ok(answers)
    }

    async fn answers(
        self: &Arc<Self>,
        keys: &[Key],
        reading: &Reading,
    ) -> Result<Vec<Answer>, Error> {
        let arrival = Arrival::now();
        let (mut answers, mut missing) = self.answer_locally(keys, reading);
        // At most twice: any later flight for a key began after the arrival, and is good enough.
        while !missing.is_empty() {
            let wanted: Vec<&Key> = missing.iter().map(|&position| &keys[position]).collect();
            let seats = self.board(&wanted, reading, arrival, false)?;
            let mut overtaken = Vec::new();
            for (position, seat) in missing.into_iter().zip(seats) {
                match self.await_seat(&keys[position], seat, arrival).await? {
                    Some(answer) => answers[position] = answer,
                    None => overtaken.push(position),
                }
            }
            missing = overtaken;
        }
        Ok(answers)
    }

    /// The answers that L1 has, and the positions of the keys that it lacks.
    fn answer_locally(
        self: &Arc<Self>,
        keys: &[Key],
        reading: &Reading,
    ) -> (Vec<Answer>, Vec<usize>) {
        let now = Tick::now();
        let trusted = now < self.trusted_until();
        let may_refresh = reading.source.is_some() && reading.fills;
        let (mut missing, mut due) = (Vec::new(), Vec::new());
        let answer = |(position, key)| {
            let Some(hit) = trusted.then(|| self.local.get(key, now)).flatten() else {
                missing.push(position);
                return Answer::Unknown;
            };
            if hit.refresh_due && may_refresh {
                due.push(key);
            }
            hit.cached.into()
        };
        let answers = keys.iter().enumerate().map(answer).collect();
        if let Some(key) = keys.first() {
            self.counters.indexes[key.index()].l1_hits.add(keys.len() - missing.len());
        }
        self.refresh_ahead(due, reading);
        (answers, missing)
    }

    fn refresh_ahead(self: &Arc<Self>, mut keys: Vec<&Key>, reading: &Reading) {
        let Some(permit) = (!keys.is_empty()).then(|| self.flights.background_permit()).flatten()
        else {
            return;
        };
        keys.retain(|key| self.local.claim_refresh(key));
        if let Ok(seats) = self.board(&keys, reading, Arrival::now(), true) {
            self.in_background(async move {
                for mut seat in seats {
                    seat.landing().await;
                }
                drop(permit);
            });
        }
    }

    /// Joins the fetches under way, and starts one for the other keys.
    fn board(
        self: &Arc<Self>,
        keys: &[&Key],
        reading: &Reading,
        arrival: Arrival,
        refresh: bool,
    ) -> Result<Vec<Seat>, Error> {
        let trust = flights::Trust {
            until: self.trusted_until(),
            max_staleness: self.settings.max_staleness,
        };
        let boarding = self.flights.board(&*self.local, keys, reading.mode(), arrival, trust)?;
        self.counters.merged_waits.add_unless_zero(boarding.joined);
        if let Some(departure) = boarding.departure {
            self.tasks.spawn(self.clone().fly(departure, reading.duplicate(), refresh));
        }
        Ok(boarding.seats)
    }

    /// `None` if a write has overtaken the fetch for this caller.
    async fn await_seat(
        &self,
        key: &Key,
        mut seat: Seat,
        arrival: Arrival,
    ) -> Result<Option<Answer>, Error> {
        if let Some(fail_safe) = self.settings.fail_safe
            && self.expired(key).is_some()
            && timeout_at(seat.departed() + fail_safe.patience, seat.landing()).await.is_err()
            && let Some(expired) = self.serve_expired(key)
        {
            seat.leave_flying();
            return Ok(Some(expired));
        }
        let landing = seat.landing().await;
        match seat.accept(&*self.local, &self.space, key, landing, arrival) {
            Err(error) => self.serve_expired(key).map(Some).ok_or(error),
            accepted => accepted,
        }
    }

    /// Only from a trusted L1: an entry whose invalidation went unheard must not be served.
    fn expired(&self, key: &Key) -> Option<Cached<Row>> {
        let now = Tick::now();
        (self.settings.fail_safe.is_some() && now < self.trusted_until())
            .then(|| self.local.get_expired(key, now))?
    }

    fn serve_expired(&self, key: &Key) -> Option<Answer> {
        let expired = self.expired(key)?;
        self.counters.stale_hits.add(1);
        Some(expired.into())
    }
}
