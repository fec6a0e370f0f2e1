//! Copies the counters to the `metrics` recorder from the side, so that a hit pays nothing.

use std::collections::HashMap;

use metrics::Label;

use super::{Counters, Stats};
use crate::entity::Index;

const GAUGES: [&str; 3] = ["entries", "absent_entries", "weight"];
const BY_INDEX: [&str; 3] = ["l1_hits", "l2_hits", "loads"];

pub(crate) struct Exporter {
    labels: Vec<Label>,
    /// What was last reported. Reporting differences lets caches that share labels add up.
    reported: HashMap<(String, Vec<Label>), u64>,
}

impl Exporter {
    pub(crate) fn new(namespace: &str, entity: &str) -> Self {
        let labels = vec![
            Label::new("namespace", namespace.to_owned()),
            Label::new("entity", entity.to_owned()),
        ];
        let reported = HashMap::new();
        Self { labels, reported }
    }

    pub(crate) fn export(&mut self, indexes: &[Index], counters: &Counters, stats: &Stats) {
        for (index, counters) in indexes.iter().zip(&counters.indexes) {
            let index = ("index", index.name);
            self.count("hits", &[index, ("tier", "l1")], counters.l1_hits.get());
            self.count("hits", &[index, ("tier", "l2")], counters.l2_hits.get());
            self.count("loads", &[index], counters.loads.get());
        }
        for (name, value) in stats.rows().filter(|(name, _)| !BY_INDEX.contains(name)) {
            if GAUGES.contains(&name) {
                self.gauge(name, value);
            } else {
                self.count(name, &[], value);
            }
        }
    }

    pub(crate) fn gauge(&self, name: &str, value: u64) {
        metrics::gauge!(format!("multi_index_cache_{name}"), self.labels.clone()).set(value as f64);
    }

    fn count(&mut self, name: &str, extra: &[(&'static str, &'static str)], total: u64) {
        let name = format!("multi_index_cache_{name}_total");
        let mut labels = self.labels.clone();
        labels.extend(extra.iter().map(Label::from));
        let before = self.reported.insert((name.clone(), labels.clone()), total).unwrap_or(0);
        metrics::counter!(name, labels).increment(total.saturating_sub(before));
    }
}
