//! Tells listeners of changes, without ever waiting for them.

use std::sync::{Arc, OnceLock};

use tokio::sync::broadcast;

use crate::key::Key;
use crate::row::Row;

/// How far a listener may fall behind.
const BACKLOG: usize = 1024;

pub(crate) enum Notice {
    Changed(Arc<ChangeNotice>),
    Reset,
}

impl Clone for Notice {
    fn clone(&self) -> Self {
        match self {
            Self::Changed(change) => Self::Changed(change.clone()),
            Self::Reset => Self::Reset,
        }
    }
}

pub(crate) struct ChangeNotice {
    pub(crate) is_local: bool,
    pub(crate) original: Vec<Key>,
    pub(crate) modified: Vec<Key>,
    pub(crate) entity: Option<Row>,
    pub(crate) previous: Option<Row>,
}

pub(crate) struct Notices(OnceLock<broadcast::Sender<Notice>>);

impl Notices {
    pub(super) fn new() -> Self {
        Self(OnceLock::new())
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Notice> {
        self.0.get_or_init(|| broadcast::Sender::new(BACKLOG)).subscribe()
    }

    /// Builds the notice only if somebody listens.
    pub(super) fn send(&self, notice: impl FnOnce() -> Notice) {
        if let Some(sender) = self.0.get().filter(|sender| sender.receiver_count() > 0) {
            let _ = sender.send(notice());
        }
    }
}
