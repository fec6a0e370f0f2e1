//! What a load or a write will do to each key, turned into entries for L2 and then fills for L1.

use std::sync::Arc;

use super::{Tiers, record};
use crate::clock::{Life, Tick};
use crate::codec::Unfit;
use crate::entity::IndexKind;
use crate::key::{Key, KeyMap};
use crate::local::Fill;
use crate::row::{AnyRow, Row};
use crate::store::{Action, Entry, Recall, Value};

/// Up to this many, a search is quicker than a table.
const FEW_STEPS: usize = 8;

pub(super) enum Content {
    Row {
        entity: Row,
        links: Vec<Key>,
    },
    Hint {
        primary: Key,
    },
    List {
        members: Arc<[Key]>,
    },
    Absent,
    /// Nothing may stay under the key.
    Nothing,
    /// The key stays as it is, but for this load's lease on it.
    Untouched,
}

struct Step {
    key: Key,
    content: Content,
    /// `None` if L2 is not to hold it.
    payload: Option<Vec<u8>>,
    life: Life,
    recall: Recall,
    /// False once L2 has refused it.
    admitted: bool,
}

/// One step for each key. A later step for a key replaces the earlier one.
pub(super) struct Plan {
    steps: Vec<Step>,
    /// Empty while there are few steps.
    positions: KeyMap<usize>,
    /// Lives count from here, so a copy in L1 ends no later than the entry in L2.
    made: Tick,
    bytes: usize,
    has_refusals: bool,
    /// Why a row was kept out of L2.
    pub(super) unfit: Option<Unfit>,
}

impl Plan {
    pub(super) fn new() -> Self {
        Self {
            steps: Vec::new(),
            positions: KeyMap::default(),
            made: Tick::now(),
            bytes: 0,
            has_refusals: false,
            unfit: None,
        }
    }

    fn set(&mut self, key: &Key, content: Content, payload: Option<Vec<u8>>, life: Life) {
        self.bytes += key.text().len() + payload.as_ref().map_or(0, Vec::len);
        let step =
            Step { key: key.clone(), content, payload, life, recall: Recall::No, admitted: true };
        if let Some(position) = self.position(key) {
            self.steps[position] = Step { recall: self.steps[position].recall, ..step };
            return;
        }
        self.steps.push(step);
        if self.steps.len() > FEW_STEPS {
            let unlisted = self.steps.iter().enumerate().skip(self.positions.len());
            self.positions.extend(unlisted.map(|(position, step)| (step.key.clone(), position)));
        }
    }

    fn position(&self, key: &Key) -> Option<usize> {
        if self.positions.is_empty() {
            self.steps.iter().position(|step| step.key == *key)
        } else {
            self.positions.get(key).copied()
        }
    }

    pub(super) fn remove(&mut self, key: &Key) {
        self.set(key, Content::Nothing, None, Life::Forever);
    }

    pub(super) fn release(&mut self, key: &Key) {
        self.set(key, Content::Untouched, None, Life::Forever);
    }

    /// Plans to store something. Without a `shape`, or if it is unfit, L2's older entry is removed.
    pub(super) fn store(
        &mut self,
        tiers: &Tiers,
        shape: Option<&str>,
        key: &Key,
        content: Content,
        life: Life,
    ) {
        match shape.map_or(Ok(None), |shape| payload(tiers, shape, &content)) {
            Ok(payload) => self.set(key, content, payload, life),
            Err(unfit) => {
                tiers.note_uncacheable(&unfit);
                self.unfit = Some(unfit);
                // L1 needs no codec, but its memory is what the size limit protects.
                let stays_in_l1 = unfit != Unfit::TooLarge && !tiers.settings.lives_in_store;
                self.set(key, if stays_in_l1 { content } else { Content::Nothing }, None, life);
            }
        }
    }

    /// Plans a row and its unique mappings. `keys` are the entity's, the primary first.
    pub(super) fn store_row(
        &mut self,
        tiers: &Tiers,
        shape: Option<&str>,
        entity: &Row,
        keys: &[Key],
        life: Life,
    ) {
        let Some((primary, others)) = keys.split_first().filter(|(first, _)| first.is_primary())
        else {
            return;
        };
        let links: Vec<Key> =
            others.iter().filter(|key| key.kind() == IndexKind::Unique).cloned().collect();
        for link in &links {
            self.store(tiers, shape, link, Content::Hint { primary: primary.clone() }, life);
        }
        self.store(tiers, shape, primary, Content::Row { entity: entity.clone(), links }, life);
    }

    pub(super) fn has_room(&self, keys: usize, bytes: usize) -> bool {
        self.steps.len() < keys && self.bytes < bytes
    }

    /// Asks L2 for what it held under a planned key.
    pub(super) fn recall(&mut self, key: &Key, recall: Recall) {
        if let Some(position) = self.position(key) {
            self.steps[position].recall = recall;
        }
    }

    pub(super) fn covers(&self, key: &Key) -> bool {
        self.position(key).is_some()
    }

    /// The primary key that a unique key is planned to lead to.
    pub(super) fn holder(&self, key: &Key) -> Option<&Key> {
        match &self.step(key)?.content {
            Content::Hint { primary } => Some(primary),
            _ => None,
        }
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.steps.iter().map(|step| &step.key)
    }

    pub(super) fn limit_lives(&mut self, limit: impl Fn(&Key) -> Life) {
        self.made = Tick::now();
        self.steps.iter_mut().for_each(|step| step.life = step.life.min(limit(&step.key)));
    }

    /// Keeps out of L1 what the entry at this position was to store.
    pub(super) fn refuse(&mut self, position: usize) {
        self.steps[position].admitted = false;
        self.has_refusals = true;
    }

    pub(super) fn has_refusals(&self) -> bool {
        self.has_refusals
    }

    pub(super) fn is_refused(&self, key: &Key) -> bool {
        self.step(key).is_some_and(|step| !step.admitted)
    }

    fn step(&self, key: &Key) -> Option<&Step> {
        self.position(key).map(|position| &self.steps[position])
    }

    /// Takes the payloads: one entry for each of [`Self::keys`].
    pub(super) fn entries(&mut self) -> Vec<Entry> {
        let entry = |step: &mut Step| {
            let action = match step.payload.take().filter(|_| !step.life.is_over()) {
                Some(payload) => Action::Put(Value { payload, life: step.life }),
                None if matches!(step.content, Content::Untouched) => Action::Release,
                None => Action::Remove,
            };
            Entry { key: step.key.clone(), action, recall: step.recall }
        };
        self.steps.iter_mut().map(entry).collect()
    }

    pub(super) fn fills(&self, tiers: &Tiers) -> Vec<Fill> {
        let fill = |step: &Step| {
            let key = step.key.clone();
            let expires = self.made.deadline(tiers.settings.local_life(step.life));
            let leads_here =
                |link: &&Key| self.holder(link) == Some(&step.key) && !self.is_refused(link);
            Some(match &step.content {
                Content::Hint { .. } | Content::Untouched => return None,
                Content::Nothing => Fill::Vacate { key },
                _ if step.life.is_over() => Fill::Vacate { key },
                Content::Row { entity, links } => Fill::Row {
                    primary: key,
                    entity: entity.clone(),
                    links: links.iter().filter(leads_here).cloned().collect(),
                    expires,
                    is_copy: false,
                },
                Content::List { members } => Fill::List { key, members: members.clone(), expires },
                Content::Absent => Fill::Absent { key, expires },
            })
        };
        self.steps.iter().filter(|step| step.admitted).filter_map(fill).collect()
    }
}

fn payload(tiers: &Tiers, shape: &str, content: &Content) -> Result<Option<Vec<u8>>, Unfit> {
    Ok(Some(match content {
        Content::Row { entity, .. } => tiers.row_payload(shape, &**entity)?,
        Content::Hint { primary } => record::hint(shape, primary),
        Content::List { members } => {
            let fits = |payload: &Vec<u8>| payload.len() <= tiers.settings.max_value_size;
            Some(record::list(shape, members)).filter(fits).ok_or(Unfit::TooLarge)?
        }
        Content::Absent => record::absent(shape),
        Content::Nothing | Content::Untouched => return Ok(None),
    }))
}

impl Tiers {
    pub(super) fn row_payload(&self, shape: &str, row: &dyn AnyRow) -> Result<Vec<u8>, Unfit> {
        let carrier = &self.remote.as_ref().ok_or(Unfit::Unwritable)?.carrier;
        Ok(record::row(shape, &carrier.encode(row, self.settings.max_value_size)?))
    }

    pub(super) fn note_uncacheable(&self, why: &dyn std::fmt::Display) {
        if self.counters.uncacheable.add_is_first() {
            tracing::warn!(cache = %self.name, %why, "a value cannot be cached; further ones are only counted");
        }
    }
}
