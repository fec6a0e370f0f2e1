//! The library's behaviour, through its public API, on every kind of store.

#[macro_use]
mod fixture;

mod deployments;
mod entities;
mod values;
