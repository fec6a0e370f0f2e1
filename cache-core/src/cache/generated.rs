//! The functions that generated code calls, so that the derive emits no logic.

pub use super::blocking::{blocking, blocking_save_by, wait, when_polled};
pub use super::build::{cache_builder, writer_builder};
pub use super::entity_codec::generated::*;
pub use super::loaders::{default_batch, load_batch, loading, no_rows, only_key};
pub use super::read::{get, get_many, get_or_load, get_with, peek};
pub use super::writer::{Written, save_by, write_key, write_keys};
