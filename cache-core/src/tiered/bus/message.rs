//! The body of a bus message: the origin, then a line for each key. An empty line parts two changes.

use std::fmt::Write;

use crate::key::{Key, KeySet, KeySpace, Unparsed};
use crate::store::{Origin, parse_id};

const ORIGINAL: char = '-';
const MODIFIED: char = '+';
const BOTH: char = '=';
const PREFIX: char = '^';

/// With more keys than this, a set is quicker than a search.
const FEW_KEYS: usize = 16;

/// The lines of one change. The first names its primary key, where it has one.
pub(crate) fn change(original: &[Key], modified: &[Key]) -> String {
    let (in_original, in_modified) = (membership(original), membership(modified));
    let new = modified.iter().map(|key| (if in_original(key) { BOTH } else { MODIFIED }, key));
    let gone = original.iter().filter(|key| !in_modified(key)).map(|key| (ORIGINAL, key));
    let mut lines = String::with_capacity(128);
    for (role, key) in new.chain(gone) {
        lines.push('\n');
        lines.push(role);
        lines.push_str(key.text());
    }
    lines
}

fn membership(keys: &[Key]) -> impl Fn(&Key) -> bool {
    let set: Option<KeySet> = (keys.len() > FEW_KEYS).then(|| keys.iter().cloned().collect());
    move |key| set.as_ref().map_or_else(|| keys.contains(key), |set| set.contains(key))
}

pub(crate) fn prefix(prefix: &str) -> String {
    format!("\n{PREFIX}{}", serde_json::Value::from(prefix))
}

pub(crate) fn body<'a>(origin: Origin, changes: impl IntoIterator<Item = &'a str>) -> String {
    let mut body = String::with_capacity(128);
    let _ = write!(body, "{origin}");
    for (position, lines) in changes.into_iter().enumerate() {
        if position > 0 {
            body.push('\n');
        }
        body.push_str(lines);
    }
    body
}

pub(super) struct Line<'a> {
    /// As the sender wrote it, which decides its partition.
    pub(super) text: &'a str,
    /// `None` for an index that this version of the program lacks.
    pub(super) key: Option<Key>,
    pub(super) is_original: bool,
    pub(super) is_modified: bool,
}

#[derive(Default)]
pub(super) struct Content<'a> {
    pub(super) changes: Vec<Vec<Line<'a>>>,
    pub(super) prefixes: Vec<String>,
}

/// The origin and the rest. The message of a new epoch has neither.
pub(super) fn split(body: &str) -> Option<(Option<Origin>, &str)> {
    let (origin, rest) = body.split_once('\n').unwrap_or((body, ""));
    if body.is_empty() { Some((None, rest)) } else { Some((Some(Origin(parse_id(origin)?)), rest)) }
}

pub(super) fn parse<'a>(rest: &'a str, space: &KeySpace) -> Option<Content<'a>> {
    let mut content = Content::default();
    for lines in rest.split("\n\n").filter(|lines| !lines.is_empty()) {
        let mut change = Vec::new();
        for line in lines.split('\n') {
            let mut characters = line.chars();
            let (role, text) = (characters.next()?, characters.as_str());
            if role == PREFIX {
                content.prefixes.push(serde_json::from_str(text).ok()?);
                continue;
            }
            let key = match space.parse(text) {
                _ if ![ORIGINAL, MODIFIED, BOTH].contains(&role) => return None,
                Err(Unparsed::Malformed) => return None,
                parsed => parsed.ok(),
            };
            change.push(Line {
                text,
                key,
                is_original: role != MODIFIED,
                is_modified: role != ORIGINAL,
            });
        }
        content.changes.push(change);
    }
    Some(content)
}
