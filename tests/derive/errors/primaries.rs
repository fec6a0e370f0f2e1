use multi_index_cache::MultiIndexCache;

#[derive(MultiIndexCache)]
struct NoPrimary {
    #[cache(unique)]
    id: u64,
}

#[derive(MultiIndexCache)]
struct TwoPrimaries {
    #[cache(primary)]
    id: u64,
    #[cache(primary)]
    code: u64,
}

#[derive(MultiIndexCache)]
struct OptionalPrimary {
    #[cache(primary)]
    id: Option<u64>,
}

#[derive(MultiIndexCache)]
#[cache(primary(name = both, fields(a, b)))]
struct OptionalPart {
    a: u64,
    b: Option<u64>,
}

#[derive(MultiIndexCache)]
struct EachPrimary {
    #[cache(primary, each)]
    id: Vec<u64>,
}

#[derive(MultiIndexCache)]
struct LaggingPrimary {
    #[cache(primary, lagging)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(primary(name = id, key = make, ty = u64))]
struct ComputedPrimary {
    a: u64,
}

fn main() {}
