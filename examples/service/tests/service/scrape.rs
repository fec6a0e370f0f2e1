//! Reading Prometheus's text format.

use std::collections::BTreeSet;

pub struct Scrape(pub String);

impl Scrape {
    /// The first sample of this name that has all of `labels`, each written as `name="value"`.
    pub fn value(&self, name: &str, labels: &[&str]) -> Option<u64> {
        let (.., value) = self.samples().find(|(found, has, _)| {
            *found == name && labels.iter().all(|label| has.contains(label))
        })?;
        value.parse().ok()
    }

    /// Every label of every sample.
    pub fn labels(&self) -> BTreeSet<&str> {
        self.samples().flat_map(|(_, labels, _)| labels).collect()
    }

    fn samples(&self) -> impl Iterator<Item = (&str, Vec<&str>, &str)> {
        self.0.lines().filter(|line| !line.starts_with('#')).filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            let mut parts = series.split_terminator(['{', ',', '}']);
            Some((parts.next()?, parts.collect(), value))
        })
    }
}
