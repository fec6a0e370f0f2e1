//! Support for tests and benchmarks: real servers, and a proxy that injects faults.
//!
//! Whatever goes wrong here panics. A test whose server is missing must fail, never skip.

#[cfg(doctest)]
mod docs;
mod eventually;
mod port;
pub mod proxy;
pub mod servers;

pub use eventually::eventually;
