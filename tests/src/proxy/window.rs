//! Searching a stream for bytes that may be split between two reads.

use memchr::memmem;

/// A longer needle can be missed where it is split.
const OVERLAP: usize = 1024;

/// The latest chunk, behind the end of what came before it.
#[derive(Default)]
pub(super) struct Window {
    bytes: Vec<u8>,
    chunk_start: usize,
}

impl Window {
    pub fn advance(&mut self, chunk: &[u8]) {
        self.bytes.drain(..self.bytes.len().saturating_sub(OVERLAP));
        self.chunk_start = self.bytes.len();
        self.bytes.extend_from_slice(chunk);
    }

    /// Whether an occurrence of `needle` ends in the latest chunk.
    pub fn contains(&self, needle: &[u8]) -> bool {
        let start = (self.chunk_start + 1).saturating_sub(needle.len());
        memmem::find(&self.bytes[start..], needle).is_some()
    }
}
