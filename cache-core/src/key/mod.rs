//! Owned keys: one type for every index, so that one read path and one write path serve them all.

mod extract;

use std::any::{Any, TypeId};
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};
use std::sync::Arc;

use foldhash::quality::RandomState;

use crate::entity::{Entity, Index, IndexKind, PRIMARY, Query};
use crate::error::{Error, ErrorKind};

pub(crate) use extract::{KeyFilter, Keys, Presence};

const MAX_KEY_BYTES: usize = 4096;

/// A key's hash within one cache of one process. L1's tables are keyed by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyHash(pub(crate) u64);

/// Passes on a [`KeyHash`], which is well mixed already.
#[derive(Default)]
pub(crate) struct PassThrough(u64);

impl Hasher for PassThrough {
    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxhash_rust::xxh3::xxh3_64_with_seed(bytes, self.0);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

pub(crate) type Prehashed = BuildHasherDefault<PassThrough>;
pub(crate) type KeyMap<V> = HashMap<Key, V, Prehashed>;
pub(crate) type KeySet = HashSet<Key, Prehashed>;

/// A key of one index, both typed and as text. It has no `Debug`: keys stay out of logs.
#[derive(Clone)]
pub struct Key(Arc<Parts<dyn Any + Send + Sync>>);

struct Parts<T: ?Sized> {
    index: usize,
    kind: IndexKind,
    hash: KeyHash,
    text: String,
    value: T,
}

impl Key {
    /// The position of its index.
    pub fn index(&self) -> usize {
        self.0.index
    }

    /// The typed key.
    pub fn value<K: 'static>(&self) -> Option<&K> {
        self.0.value.downcast_ref()
    }

    pub(crate) fn kind(&self) -> IndexKind {
        self.0.kind
    }

    pub(crate) fn is_primary(&self) -> bool {
        self.0.index == PRIMARY
    }

    pub(crate) fn local_hash(&self) -> KeyHash {
        self.0.hash
    }

    /// The index's name, a colon, and the key as JSON: the form in which it leaves the process.
    pub(crate) fn text(&self) -> &str {
        &self.0.text
    }

    pub(crate) fn is<E, Q: Query<E>>(&self, query: &Q) -> bool {
        self.index() == Q::INDEX && self.value().is_some_and(|key| query.is(key))
    }

    /// A key that no index has, to hold the lease for refreshing this one while its entry lives.
    pub(crate) fn refresh_twin(&self) -> Self {
        Self(Arc::new(Parts {
            index: self.0.index,
            kind: self.0.kind,
            hash: self.0.hash,
            text: format!("~{}", self.0.text),
            value: (),
        }))
    }

    pub(crate) fn is_refresh_twin(&self) -> bool {
        self.0.text.starts_with('~')
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.hash == other.0.hash && self.0.text == other.0.text
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash.hash(hasher);
    }
}

/// Makes the keys of one cache.
#[derive(Clone)]
pub struct KeySpace {
    seed: RandomState,
    pub(crate) indexes: &'static [Index],
    parse_key: fn(usize, &str, &Self) -> Option<Key>,
}

impl KeySpace {
    pub(crate) fn of<E: Entity>() -> Self {
        Self { seed: RandomState::default(), indexes: E::INDEXES, parse_key: E::parse_key }
    }

    #[inline]
    pub(crate) fn hash<E, Q: Query<E>>(&self, query: &Q) -> KeyHash {
        let mut hasher = self.seed.build_hasher();
        hasher.write_u16(Q::INDEX as u16);
        query.hash_into(&mut hasher);
        KeyHash(hasher.finish())
    }

    pub(crate) fn hash_number(&self, number: u64) -> u64 {
        self.seed.hash_one(number)
    }

    /// Copies a query into an owned key, or says why it cannot be one.
    pub fn key<E: Entity, Q: Query<E>>(&self, query: &Q) -> Result<Key, Error> {
        let index = &E::INDEXES[Q::INDEX];
        let value = query.to_key();
        let text = encode(index, &value)?;
        // Other nodes evict the key that they read from this text, so it must be the same one.
        let json = &text[index.name.len() + 1..];
        if !is_plain::<Q::Key>() && !serde_json::from_str(json).is_ok_and(|read| query.is(&read)) {
            return Err(bad_key(index, "does not come back equal from JSON"));
        }
        Ok(Key(Arc::new(Parts {
            index: Q::INDEX,
            kind: index.kind,
            hash: self.hash(query),
            text,
            value,
        })))
    }

    /// The inverse of [`Key::text`].
    pub(crate) fn parse(&self, text: &str) -> Result<Key, Unparsed> {
        let (name, json) = text.split_once(':').ok_or(Unparsed::Malformed)?;
        let index = self.indexes.iter().position(|index| index.name == name);
        (self.parse_key)(index.ok_or(Unparsed::UnknownIndex)?, json, self)
            .ok_or(Unparsed::Malformed)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unparsed {
    /// Another version of the program has an index that this one lacks.
    UnknownIndex,
    Malformed,
}

/// The common key types, which JSON is known to give back.
fn is_plain<K: 'static>() -> bool {
    let plain =
        [TypeId::of::<String>(), TypeId::of::<u64>(), TypeId::of::<i64>(), TypeId::of::<i32>()];
    plain.contains(&TypeId::of::<K>())
}

fn encode(index: &Index, value: &impl serde::Serialize) -> Result<String, Error> {
    let mut text = Vec::with_capacity(index.name.len() + 32);
    text.extend_from_slice(index.name.as_bytes());
    text.push(b':');
    let unwritable = || bad_key(index, "cannot be written as one line of JSON");
    serde_json::to_writer(&mut text, value).map_err(|_| unwritable())?;
    let json = &text[index.name.len() + 1..];
    let quotes = if json.starts_with(b"\"") { 2 } else { 0 };
    if json.len() > MAX_KEY_BYTES + quotes {
        return Err(bad_key(index, "is over the limit of 4 KiB"));
    }
    if json.contains(&b'\n') {
        return Err(unwritable());
    }
    String::from_utf8(text).map_err(|_| unwritable())
}

fn bad_key(index: &Index, why: &str) -> Error {
    let name = index.name;
    Error::new(ErrorKind::Key, format!("a key of the index `{name}` {why}"))
}
