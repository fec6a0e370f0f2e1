//! Key sequences, drawn before the clock starts, and the same for every contender and run.

/// Long enough to reach the cold keys. A power of two, so that wrapping round costs nothing.
pub const LENGTH: usize = 1 << 20;
const ZIPF_EXPONENT: f64 = 0.99;

/// `length` ids below `entities`.
pub fn zipf(entities: u64, length: usize) -> Vec<u32> {
    let mut random = fastrand::Rng::with_seed(1);
    // Otherwise the hot entities would be neighbours in memory, and the first to be inserted.
    let mut ids: Vec<_> = (0..entities as u32).collect();
    random.shuffle(&mut ids);
    let mut total = 0.0;
    let cumulative: Vec<_> = (1..=entities)
        .map(|rank| {
            total += (rank as f64).powf(-ZIPF_EXPONENT);
            total
        })
        .collect();
    let draw = |_| {
        let point = random.f64() * total;
        ids[cumulative.partition_point(|&sum| sum < point)]
    };
    (0..length).map(draw).collect()
}

/// [`LENGTH`] ids with a Zipf distribution.
pub struct Ids(Vec<u32>);

impl Ids {
    pub fn zipf(entities: u64) -> Self {
        Self(zipf(entities, LENGTH))
    }

    #[inline]
    pub fn at(&self, position: usize) -> u64 {
        self.0[position].into()
    }

    /// The same sequence as strings, which must all have one length.
    pub fn spelled(&self, spell: fn(u64) -> String) -> Texts {
        let joined: String = self.0.iter().map(|&id| spell(id.into())).collect();
        let width = spell(0).len();
        assert_eq!(joined.len(), width * LENGTH);
        Texts { joined, width }
    }
}

/// Strings in the order of their use. Looking each up in a table would add a miss of the
/// processor's cache to every contender, and so pull the ratios towards 1.
pub struct Texts {
    joined: String,
    width: usize,
}

impl Texts {
    #[inline]
    pub fn at(&self, position: usize) -> &str {
        &self.joined[position * self.width..][..self.width]
    }
}
