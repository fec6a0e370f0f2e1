//! Merged loads: callers of one key share one fetch, unless a write came between them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;

use super::{Answer, Mode};
use crate::clock::Tick;
use crate::error::{Error, ErrorKind};
use crate::key::{Key, KeySpace};
use crate::local::{LocalTicket, Tier};
use crate::sync::Mutex;

/// Work that no caller waits for is skipped beyond this many tasks.
const BACKGROUND_TASKS: usize = 256;

static DEPARTURES: AtomicU64 = AtomicU64::new(0);

/// Orders the flights of the whole process.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(u64);

tokio::task_local! {
    /// The flight whose loader is running in this task.
    pub(super) static LOADING: Serial;
}

/// When a caller came.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    next_flight: Serial,
}

impl Arrival {
    pub(super) fn now() -> Self {
        Self { next_flight: Serial(DEPARTURES.load(SeqCst)) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Trust {
    pub(super) until: Tick,
    pub(super) max_staleness: Duration,
}

/// What a flight found for one key.
pub(super) struct Landing {
    pub(super) answer: Result<Answer, Error>,
    /// L2 knows of a write that this node may not have heard of yet.
    pub(super) refused: bool,
}

impl Landing {
    pub(super) fn of(answer: Result<Answer, Error>) -> Self {
        Self { answer, refused: false }
    }
}

pub(super) struct Flight {
    pub(super) serial: Serial,
    pub(super) ticket: LocalTicket,
    /// L1 was trusted at its start, so it may build on L1.
    pub(super) reads_l1: bool,
    /// It was started from within a loader.
    pub(super) is_nested: bool,
    /// Until when its answer is recent enough for a node that cannot hear the bus.
    good_until: Tick,
    departed: Instant,
    is_batch: bool,
    /// It goes on although nobody waits.
    unattended: AtomicBool,
    landings: watch::Sender<Option<Arc<[Landing]>>>,
}

impl Flight {
    fn is_wanted(&self) -> bool {
        self.landings.receiver_count() > 0 || self.unattended.load(SeqCst)
    }

    /// Returns when every caller has gone.
    pub(super) async fn abandoned(&self) {
        while self.is_wanted() {
            self.landings.closed().await;
            if self.unattended.load(SeqCst) {
                return std::future::pending().await;
            }
        }
    }
}

struct Place {
    flight: Arc<Flight>,
    position: usize,
}

type Table = Mutex<HashMap<(Key, Mode), Place, foldhash::fast::RandomState>>;

/// Holds only keys that a caller waits for or a bounded task refreshes.
pub(in crate::tiered) struct Flights {
    table: Arc<Table>,
    background: Arc<Semaphore>,
}

pub(super) struct Boarding {
    /// One for each key.
    pub(super) seats: Vec<Seat>,
    pub(super) joined: usize,
    pub(super) departure: Option<Departure>,
}

impl Flights {
    pub(in crate::tiered) fn new() -> Self {
        Self {
            table: Arc::new(Mutex::new(HashMap::default())),
            background: Arc::new(Semaphore::new(BACKGROUND_TASKS)),
        }
    }

    pub(in crate::tiered) fn background_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.background.clone().try_acquire_owned().ok()
    }

    pub(super) fn board(
        &self,
        local: &dyn Tier,
        keys: &[&Key],
        mode: Mode,
        arrival: Arrival,
        trust: Trust,
    ) -> Result<Boarding, Error> {
        let (now, within) = (Tick::now(), LOADING.try_with(|serial| *serial).ok());
        let may_join = |flight: &Flight, key: &Key| {
            // A loader that waited for a batch could be waiting for itself.
            let deadlocks = within.is_some() && flight.is_batch;
            let is_recent = || {
                (now < trust.until || now < flight.good_until)
                    && local.unchanged_since(flight.ticket, &[key.local_hash()])
            };
            !deadlocks && (flight.serial >= arrival.next_flight || is_recent())
        };
        let new_flight = || {
            Arc::new(Flight {
                serial: Serial(DEPARTURES.fetch_add(1, SeqCst)),
                ticket: local.ticket(),
                reads_l1: now < trust.until,
                is_nested: within.is_some(),
                good_until: if now < trust.until {
                    trust.until
                } else {
                    now.deadline(trust.max_staleness)
                },
                departed: Instant::now(),
                is_batch: keys.len() > 1,
                unattended: AtomicBool::new(false),
                landings: watch::Sender::new(None),
            })
        };

        // Declared before the guard: a departure that is dropped takes the lock.
        let mut boarding =
            Boarding { seats: Vec::with_capacity(keys.len()), joined: 0, departure: None };
        let mut table = self.table.lock();
        for &key in keys {
            let slot = (key.clone(), mode);
            let own = |flight: &Arc<Flight>| {
                boarding
                    .departure
                    .as_ref()
                    .is_some_and(|own: &Departure| Arc::ptr_eq(&own.flight, flight))
            };
            // Seated first: a flight whose last caller leaves after this check must not end.
            match table.get(&slot).map(Seat::on) {
                Some(seat) if own(&seat.flight) => boarding.seats.push(seat),
                Some(seat) if seat.has_company() && may_join(&seat.flight, key) => {
                    if within == Some(seat.flight.serial) {
                        return Err(Error::new(
                            ErrorKind::LoadCycle,
                            "a loader asked the cache for the key that it is loading",
                        ));
                    }
                    boarding.joined += 1;
                    boarding.seats.push(seat);
                }
                _ => {
                    let departure = boarding.departure.get_or_insert_with(|| Departure {
                        flight: new_flight(),
                        keys: Vec::new(),
                        mode,
                        table: self.table.clone(),
                        landings: None,
                    });
                    let place =
                        Place { flight: departure.flight.clone(), position: departure.keys.len() };
                    departure.keys.push(key.clone());
                    boarding.seats.push(Seat::on(&place));
                    table.insert(slot, place);
                }
            }
        }
        Ok(boarding)
    }
}

/// The duty to fetch. However it ends, its keys leave the table and its callers get an answer.
pub(super) struct Departure {
    pub(super) flight: Arc<Flight>,
    pub(super) keys: Vec<Key>,
    mode: Mode,
    table: Arc<Table>,
    landings: Option<Arc<[Landing]>>,
}

impl Departure {
    pub(super) fn land(mut self, landings: Vec<Landing>) {
        self.landings = Some(landings.into());
    }
}

impl Drop for Departure {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        for key in self.keys.drain(..) {
            let slot = (key, self.mode);
            if table.get(&slot).is_some_and(|place| Arc::ptr_eq(&place.flight, &self.flight)) {
                table.remove(&slot);
            }
        }
        if table.is_empty() {
            table.shrink_to(1024);
        }
        drop(table);
        self.flight.landings.send_replace(Some(self.landings.take().unwrap_or_default()));
    }
}

/// A caller's claim to one key of a flight.
pub(super) struct Seat {
    flight: Arc<Flight>,
    position: usize,
    landings: watch::Receiver<Option<Arc<[Landing]>>>,
}

impl Seat {
    fn on(place: &Place) -> Self {
        Self {
            flight: place.flight.clone(),
            position: place.position,
            landings: place.flight.landings.subscribe(),
        }
    }

    fn has_company(&self) -> bool {
        self.flight.landings.receiver_count() > 1 || self.flight.unattended.load(SeqCst)
    }

    pub(super) fn departed(&self) -> Instant {
        self.flight.departed
    }

    pub(super) fn leave_flying(self) {
        self.flight.unattended.store(true, SeqCst);
    }

    /// `None` if the flight ended without landing.
    pub(super) async fn landing(&mut self) -> Option<Landing> {
        let landings = self.landings.wait_for(Option::is_some).await.ok()?;
        let landing = landings.as_ref()?.get(self.position)?;
        Some(Landing { answer: landing.answer.clone(), refused: landing.refused })
    }

    /// The answer, if it is good for a caller who came at `arrival`. Which rows a secondary key
    /// leads to is known only now, so a write to one of them shows only now.
    pub(super) fn accept(
        &self,
        local: &dyn Tier,
        space: &KeySpace,
        key: &Key,
        landing: Option<Landing>,
        arrival: Arrival,
    ) -> Result<Option<Answer>, Error> {
        let cut_short = || {
            Error::new(
                ErrorKind::Runtime,
                "the load was cut short by a panic, or by the end of its runtime",
            )
        };
        let Landing { answer, refused } = landing.ok_or_else(cut_short)?;
        let answer = answer?;
        if self.flight.serial >= arrival.next_flight {
            return Ok(Some(answer));
        }
        let rows = answer.rows().iter().map(|row| row.primary_hash(space));
        let keys: Vec<_> = rows.chain([key.local_hash()]).collect();
        Ok((!refused && local.unchanged_since(self.flight.ticket, &keys)).then_some(answer))
    }
}
