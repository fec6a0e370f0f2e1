//! What the nodes of a feed tell each other.
//!
//! Each signal travels as the invalidation of a key, in a cache that holds nothing. That cache has a
//! ledger of its own, since a write to an entity's ledger would void the values that depend on it.

use std::convert::Infallible;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::catalog::{BackendPid, FingerprintDigest};
use super::running::FeedId;
use super::tokens::Token;
use crate::cache::{Changes, Event};
use crate::error::Error;
use crate::tiered::Handle;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Signal {
    /// All that came before this token is done.
    Token(Token),
    /// The leader is leaving, and asks for a successor.
    Offer(Offer),
    /// A successor has copied the slot of this leader, which may now go.
    Taken(BackendPid),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Offer {
    pub(super) leader: BackendPid,
    /// The caches reflect the catalog as of this.
    pub(super) fingerprint: FingerprintDigest,
}

/// The signal is text, so that a node skips the signals of another version without a reset.
#[derive(Serialize, Deserialize, crate::MultiIndexCache)]
#[cache(crate = crate, name = "$feed", primary(name = signal, fields(feed, text)))]
struct Envelope {
    feed: FeedId,
    text: String,
}

struct NoRows;

impl EnvelopeLoader for NoRows {
    type Error = Infallible;

    async fn by_signal(&self, _: &FeedId, _: &str) -> Result<Option<Envelope>, Infallible> {
        Ok(None)
    }
}

pub(super) struct Relay {
    cache: EnvelopeCache,
    feed: FeedId,
}

impl Relay {
    pub(super) async fn start(
        settings: &Settings,
        namespace: &str,
        feed: FeedId,
    ) -> Result<Self, Error> {
        let mut builder = EnvelopeCache::builder(NoRows).namespace(namespace).pass_through(true);
        builder.options.store.clone_from(&settings.store);
        builder.options.settings.exports_metrics = false;
        Ok(Self { cache: builder.build().await?, feed })
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.cache.front
    }

    /// To every node, this one included.
    pub(super) async fn send(
        &self,
        signals: impl IntoIterator<Item = Signal>,
    ) -> Result<(), Error> {
        let key = |signal| Some((self.feed, serde_json::to_string(&signal).ok()?));
        let keys: Vec<_> = signals.into_iter().filter_map(key).collect();
        self.cache.invalidate_many_by_signal(&keys).await
    }

    pub(super) fn listen(&self) -> Inbox {
        Inbox { changes: self.cache.changes(), feed: self.feed }
    }
}

/// A signal may be lost or come twice. Whoever waits for one asks again.
pub(super) struct Inbox {
    changes: Changes<Envelope>,
    feed: FeedId,
}

impl Inbox {
    pub(super) async fn next(&mut self) -> Option<Signal> {
        loop {
            if let Event::Changed(change) = self.changes.recv().await?
                && let [EnvelopeCacheKey::Signal(feed, text)] = change.modified_keys()
                && *feed == self.feed
                && let Ok(signal) = serde_json::from_str(text)
            {
                return Some(signal);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // Nodes of two releases can share a leader, so these forms must not change.
    #[test]
    fn tokens_and_signals_keep_their_bytes() {
        let token = Token::parse(b"00000000000000ff:12").unwrap();
        assert_eq!(token.to_string(), "00000000000000ff:12");
        let leader = serde_json::from_str("7").unwrap();
        let offer = Offer { leader, fingerprint: serde_json::from_str("9").unwrap() };
        for (signal, text) in [
            (Signal::Token(token), r#"{"token":{"node":255,"serial":12}}"#),
            (Signal::Offer(offer), r#"{"offer":{"leader":7,"fingerprint":9}}"#),
            (Signal::Taken(leader), r#"{"taken":7}"#),
        ] {
            assert_eq!(serde_json::to_string(&signal).unwrap(), text);
        }
    }
}
