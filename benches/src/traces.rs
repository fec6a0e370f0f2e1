//! Reading access traces.

use std::fs;
use std::io::Read;
use std::path::Path;

use crate::requests;

pub struct Trace {
    pub name: String,
    pub keys: Vec<u32>,
}

impl Trace {
    pub fn generated() -> Self {
        Self { name: "Zipf 0.99".to_owned(), keys: requests::zipf(100_000, 1_000_000) }
    }

    /// Every `*.trace.xz` (Caffeine's simulator) and `*.lis.zst` (the ARC paper) in the folder.
    pub fn all_in(folder: &Path) -> Vec<Self> {
        let entries = fs::read_dir(folder).expect("list the traces");
        let mut traces: Vec<_> =
            entries.filter_map(|entry| Self::read(&entry.unwrap().path())).collect();
        assert!(!traces.is_empty(), "no *.trace.xz or *.lis.zst in {}", folder.display());
        traces.sort_by(|a, b| a.name.cmp(&b.name));
        traces
    }

    fn read(path: &Path) -> Option<Self> {
        let file_name = path.file_name()?.to_str()?;
        let (name, decode): (_, fn(&[u8]) -> _) = match file_name.strip_suffix(".trace.xz") {
            Some(name) => (name, big_endian_keys),
            None => (file_name.strip_suffix(".lis.zst")?, runs_of_keys),
        };
        let keys = fs::read(path).ok().and_then(|packed| decode(&packed));
        let keys = keys.filter(|keys| !keys.is_empty());
        let keys = keys.unwrap_or_else(|| panic!("{} is no readable trace", path.display()));
        Some(Self { name: name.to_owned(), keys })
    }

    pub fn distinct_keys(&self) -> usize {
        self.keys.iter().collect::<foldhash::HashSet<_>>().len()
    }
}

fn big_endian_keys(mut packed: &[u8]) -> Option<Vec<u32>> {
    let mut bytes = Vec::new();
    lzma_rs::xz_decompress(&mut packed, &mut bytes).ok()?;
    let (keys, rest) = bytes.as_chunks();
    rest.is_empty().then(|| keys.iter().copied().map(u32::from_be_bytes).collect())
}

/// A line `first count _ _` stands for `count` keys in a row.
fn runs_of_keys(packed: &[u8]) -> Option<Vec<u32>> {
    let mut text = String::new();
    ruzstd::decoding::StreamingDecoder::new(packed).ok()?.read_to_string(&mut text).ok()?;
    let mut keys = Vec::new();
    for line in text.lines() {
        let mut numbers = line.split_whitespace().map(|number| number.parse::<u32>().ok());
        let (first, count) = (numbers.next()??, numbers.next()??);
        keys.extend(first..first.checked_add(count)?);
    }
    Some(keys)
}
