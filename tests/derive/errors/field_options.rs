use multi_index_cache::MultiIndexCache;

#[derive(MultiIndexCache)]
struct Misspelt {
    #[cache(primary)]
    id: u64,
    #[cache(uniqe)]
    email: String,
}

#[derive(MultiIndexCache)]
struct TwoKinds {
    #[cache(primary)]
    id: u64,
    #[cache(unique, index)]
    email: String,
}

#[derive(MultiIndexCache)]
struct Twice {
    #[cache(primary)]
    id: u64,
    #[cache(index, lagging, lagging)]
    email: String,
}

#[derive(MultiIndexCache)]
struct FlagWithValue {
    #[cache(primary)]
    id: u64,
    #[cache(unique = true)]
    email: String,
}

#[derive(MultiIndexCache)]
struct MissingValue {
    #[cache(primary)]
    id: u64,
    #[cache(unique, normalize)]
    email: String,
}

#[derive(MultiIndexCache)]
struct NoIndex {
    #[cache(primary)]
    id: u64,
    #[cache(normalize = lowercase)]
    email: String,
}

#[derive(MultiIndexCache)]
struct NormalizedNumber {
    #[cache(primary)]
    id: u64,
    #[cache(unique, normalize = lowercase)]
    code: u64,
}

#[derive(MultiIndexCache)]
struct EachOfOne {
    #[cache(primary)]
    id: u64,
    #[cache(index, each)]
    tag: String,
}

#[derive(MultiIndexCache)]
struct StrayType {
    #[cache(primary)]
    id: u64,
    #[cache(index, ty = u8)]
    tag: String,
}

#[derive(MultiIndexCache)]
struct DeletedNumber {
    #[cache(primary)]
    id: u64,
    #[cache(deleted)]
    state: u8,
}

#[derive(serde::Serialize, MultiIndexCache)]
struct SkippedKey {
    #[cache(primary)]
    id: u64,
    #[cache(unique)]
    #[serde(skip)]
    email: String,
}

fn main() {}
