//! An entity with every kind of index, and its keys.

use std::borrow::Cow;

use fastrand::Rng;
use multi_index_cache::MultiIndexCache;
use serde::{Deserialize, Serialize};

pub const ROWS: u8 = 8;
/// Few enough for each unique key to change its owner often.
const UNIQUE_VALUES: u8 = 10;
const LIST_VALUES: u8 = 3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, MultiIndexCache)]
#[cache(unique(name = seat, fields(team, desk)))]
#[cache(unique(name = badge, key = badge_of, ty = String))]
pub struct Row {
    #[cache(primary)]
    pub id: u8,
    #[cache(unique, normalize = lowercase)]
    pub email: String,
    #[cache(unique, each)]
    pub aliases: Vec<u8>,
    #[cache(index)]
    pub team: u8,
    #[cache(index, each)]
    pub tags: Vec<u8>,
    #[cache(index, lagging)]
    pub city: u8,
    #[cache(deleted)]
    pub deleted: bool,
    pub desk: u8,
    pub badge_number: Option<u8>,
    /// The commit that wrote this version.
    pub commit: u64,
}

fn lowercase(email: &str) -> Cow<'_, str> {
    email.to_lowercase().into()
}

fn badge_of(row: &Row) -> Option<String> {
    row.badge_number.map(badge)
}

pub fn badge(number: u8) -> String {
    format!("badge-{number}")
}

pub fn email(number: u8) -> String {
    format!("User-{number}")
}

/// The number in an email or a badge.
pub fn number(text: &str) -> u8 {
    text.rsplit('-').next().and_then(|number| number.parse().ok()).expect("a numbered key")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Id(u8),
    Email(u8),
    Alias(u8),
    Seat(u8, u8),
    Badge(u8),
    Team(u8),
    Tag(u8),
    City(u8),
}

impl Key {
    /// How many values [`Self::unique_slot`] has.
    pub const UNIQUE_SLOTS: usize = (3 + LIST_VALUES as usize) * UNIQUE_VALUES as usize;

    pub fn random(random: &mut Rng) -> Self {
        let (unique, list) = (random.u8(..UNIQUE_VALUES), random.u8(..LIST_VALUES));
        match random.u8(..9) {
            0 | 1 => Self::Id(random.u8(..ROWS)),
            2 => Self::Email(unique),
            3 => Self::Alias(unique),
            4 => Self::Seat(list, unique % 4),
            5 => Self::Badge(unique),
            6 => Self::Team(list),
            7 => Self::Tag(list),
            _ => Self::City(list),
        }
    }

    /// A number for each secondary key that has at most one owner.
    pub fn unique_slot(self) -> Option<usize> {
        let (index, value) = match self {
            Self::Email(value) => (0, value),
            Self::Alias(value) => (1, value),
            Self::Badge(value) => (2, value),
            Self::Seat(team, desk) => (3 + team, desk),
            _ => return None,
        };
        Some(usize::from(index * UNIQUE_VALUES + value))
    }
}

impl Row {
    pub fn first(id: u8) -> Self {
        Self {
            id,
            email: email(id),
            aliases: vec![id],
            team: id % LIST_VALUES,
            tags: vec![id % LIST_VALUES],
            city: id % LIST_VALUES,
            deleted: false,
            desk: id / LIST_VALUES,
            badge_number: Some(id),
            commit: 0,
        }
    }

    /// Worked out here, and not by the derive, which is under test. A soft delete does not count.
    pub fn keys(&self) -> Vec<Key> {
        let mut keys = vec![
            Key::Id(self.id),
            Key::Email(number(&self.email)),
            Key::Seat(self.team, self.desk),
            Key::Team(self.team),
            Key::City(self.city),
        ];
        keys.extend(self.badge_number.map(Key::Badge));
        keys.extend(self.aliases.iter().copied().map(Key::Alias));
        keys.extend(self.tags.iter().copied().map(Key::Tag));
        keys
    }

    /// Gives the row this key; one that it has already is taken from it, where that is possible.
    pub fn toggle(&mut self, key: Key) {
        let toggle = |values: &mut Vec<u8>, value| match values.contains(&value) {
            true => values.retain(|other| *other != value),
            false => *values = values.last().copied().into_iter().chain([value]).collect(),
        };
        match key {
            Key::Id(_) => {}
            Key::Email(value) => self.email = email(value),
            Key::Alias(value) => toggle(&mut self.aliases, value),
            Key::Seat(team, desk) => (self.team, self.desk) = (team, desk),
            Key::Badge(value) => {
                self.badge_number = (self.badge_number != Some(value)).then_some(value)
            }
            Key::Team(team) => self.team = team,
            Key::Tag(value) => toggle(&mut self.tags, value),
            Key::City(city) => self.city = city,
        }
    }
}
