//! Where rows come from, with the types erased.

use parking_lot::Mutex;

use crate::boxed::{Boxed, boxed};
use crate::error::BoxError;
use crate::key::Key;
use crate::row::Row;

/// One call of a loader. `None` says that the index has no batch loader of its own, so the keys are
/// to be asked for singly.
pub type Loading<'a> = Boxed<'a, Result<Option<Vec<Row>>, BoxError>>;

/// A loader.
pub trait Source: Send + Sync {
    /// The rows for one or more keys of one index.
    fn load<'a>(&'a self, keys: &'a [Key]) -> Loading<'a>;

    /// Whether it can answer only one call, for the key that it was made for.
    fn runs_once(&self) -> bool {
        false
    }
}

/// A caller's own future as a loader. A caller starts at most one load, and always takes its result.
pub(crate) struct OneLoad<'f>(Mutex<Option<Loading<'f>>>);

impl<'f> OneLoad<'f> {
    pub(crate) fn new(load: Loading<'f>) -> Self {
        Self(Mutex::new(Some(load)))
    }
}

impl Source for OneLoad<'_> {
    fn load<'a>(&'a self, _: &'a [Key]) -> Loading<'a> {
        let load = self.0.lock().take();
        load.unwrap_or_else(|| boxed(async { Err("the load was started twice".into()) }))
    }

    fn runs_once(&self) -> bool {
        true
    }
}
