//! The one read path: L1, then a shared fetch from L2 or the loader. A single get is a batch of one.

mod answer;
mod bypass;
mod copier;
mod fail_safe;
mod fetch;
mod gather;
mod l2_session;
mod loaded;
mod look_up;
mod own_load;
mod window;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use smallvec::smallvec;

use super::loader::LoaderCall;
use super::{Expiry, Source, Tiers};
use crate::entity::IndexKind;
use crate::error::Error;
use crate::few::Few;
use crate::key::Key;
pub(crate) use answer::Answer;
pub(super) use bypass::bypass;
pub(super) use gather::Gatherer;
pub(super) use window::Windows;

pub(crate) struct Reading<'a> {
    /// With neither this nor `own_load`, it reads only what is cached.
    pub(crate) source: Option<Arc<dyn Source>>,
    /// The caller's own future, for a single key and in place of `source`.
    pub(crate) own_load: Option<&'a dyn Source>,
    pub(crate) fills: bool,
    pub(crate) expiry: Option<Expiry>,
}

/// Answers keys of one index, in their order.
pub(super) fn read<'a>(
    tiers: &'a Arc<Tiers>,
    keys: &'a [Key],
    reading: Reading<'a>,
    parent: Option<Arc<LoaderCall>>,
    is_loaders_handle: bool,
) -> BoxFuture<'a, Result<Few<Answer>, Error>> {
    Box::pin(async move {
        let own_call = tiers.self_reads.begin_read(parent.clone(), is_loaders_handle);
        let read = Read { tiers, reading, parent, own_call };
        if tiers.settings.pass_through {
            keys.iter().for_each(|key| read.count_miss(key));
            return read.past_the_tiers(keys).await;
        } else if read.own_call.as_ref().is_some_and(|call| call.needs_source()) {
            return read.past_the_tiers(keys).await;
        }
        // A caller's own load that stores nothing is shared with nobody either.
        let own_load = read.reading.own_load.filter(|_| read.reading.fills);
        let mut answers = read.whole_answers(keys, own_load).await?;
        if read.reading.own_load.is_some() && matches!(*answers, [Answer::Unknown]) {
            answers = read.past_the_tiers(keys).await?;
        }
        if let Some(call) = &read.own_call {
            call.note_served(
                answers.iter().flat_map(Answer::rows).map(|row| row.primary_hash(&tiers.space)),
            );
            let is_list = keys.first().is_some_and(|key| key.kind() == IndexKind::List);
            if is_list || answers.iter().any(|answer| answer.rows().is_empty()) {
                call.note_gap();
            }
        }
        Ok(answers)
    })
}

struct Read<'a> {
    tiers: &'a Arc<Tiers>,
    reading: Reading<'a>,
    /// The call, of any cache's loader, that makes this read.
    parent: Option<Arc<LoaderCall>>,
    /// The nearest such call of this cache's own loader.
    own_call: Option<Arc<LoaderCall>>,
}

impl Read<'_> {
    async fn past_the_tiers(&self, keys: &[Key]) -> Result<Few<Answer>, Error> {
        match self.reading.own_load.or(self.reading.source.as_deref()) {
            Some(source) => bypass(self.tiers, source, keys, false, self.parent.clone()).await,
            None => Ok(smallvec![Answer::Unknown; keys.len()]),
        }
    }

    fn count_miss(&self, key: &Key) {
        self.tiers.counters.indexes[key.index()].misses.add(1);
    }

    async fn whole_answers(
        &self,
        keys: &[Key],
        own_load: Option<&dyn Source>,
    ) -> Result<Few<Answer>, Error> {
        let mut answers = self.look_up(keys, true, own_load).await?;
        if answers.iter().all(|answer| answer.members().is_none()) {
            return Ok(answers);
        }
        // A list that has lost a member may have room for one that it did not name, as with LIMIT.
        let incomplete = Box::pin(self.fetch_members(keys, &mut answers)).await?;
        if !incomplete.is_empty() {
            let keys: Vec<Key> =
                incomplete.iter().map(|&position| keys[position].clone()).collect();
            let mut reloaded: Few<_> = smallvec![Answer::Unknown; keys.len()];
            if self.reading.source.is_some() || own_load.is_some() {
                reloaded = Box::pin(self.look_up(&keys, false, own_load)).await?;
                Box::pin(self.fetch_members(&keys, &mut reloaded)).await?;
            }
            incomplete
                .into_iter()
                .zip(reloaded)
                .for_each(|(position, answer)| answers[position] = answer);
        }
        Ok(answers)
    }

    /// Replaces mappings and lists by those of their members that still have the key. Returns the
    /// positions with a member that is unknown, or that has left or expired, unless the index lags
    /// and its source knows no better.
    async fn fetch_members(
        &self,
        keys: &[Key],
        answers: &mut [Answer],
    ) -> Result<Few<usize>, Error> {
        let members: Vec<Key> =
            answers.iter().filter_map(Answer::members).flatten().cloned().collect();
        let found = self.look_up(&members, true, None).await?;
        let (mut found, mut incomplete) = (found.as_slice(), Few::new());
        for (position, (key, answer)) in keys.iter().zip(answers).enumerate() {
            let Some(members) =
                answer.members().and_then(|members| found.split_off(..members.len()))
            else {
                continue;
            };
            if members.iter().any(|member| matches!(member, Answer::Unknown)) {
                *answer = Answer::Unknown;
                incomplete.push(position);
                continue;
            }
            let rows = members.iter().flat_map(Answer::rows).filter(|row| row.has_key(key));
            *answer = Answer::Rows(rows.cloned().collect());
            let is_whole = answer.rows().len() == members.len()
                && !answer.rows().iter().any(|row| row.has_ended());
            if !is_whole && !self.tiers.space.indexes[key.index()].lagging {
                incomplete.push(position);
            }
        }
        Ok(incomplete)
    }
}
