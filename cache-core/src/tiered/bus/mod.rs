//! Following the bus: its messages, their application, recovery after a fault, and `sync`.

mod barrier;
mod listen;
pub(super) mod message;
mod supervise;
