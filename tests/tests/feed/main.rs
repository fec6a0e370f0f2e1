//! Following a real PostgreSQL, with writers that never call the cache.

mod catalog;
mod changes;
mod connections;
mod example;
mod fixture;
mod format;
mod handover;
mod keys;
mod outages;
mod refusals;
mod visibility;
