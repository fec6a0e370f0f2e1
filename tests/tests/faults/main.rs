//! What reads and writes do when Redis, the network or another node fails, on real servers.

mod access;
mod breaker;
mod bus;
mod cluster;
mod connect_errors;
mod counters;
mod data_loss;
mod lease;
mod processes;
mod queue;
mod sentinel;
mod shutdown;
mod startup;
mod support;
mod tls;
