use multi_index_cache::MultiIndexCache;

#[derive(MultiIndexCache)]
#[cache(nmae = "user")]
struct Misspelt {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(name = "")]
struct EmptyName {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(name = user)]
struct BareName {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique)]
struct BareKind {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(fields(id)))]
struct NoName {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = key))]
struct NoSource {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = key, field(id)))]
struct MisspeltInside {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = key, fields = id))]
struct FieldsWithoutList {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = key, fields(id, slgu)))]
struct UnknownField {
    #[cache(primary)]
    id: u64,
    slug: String,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = key, fields(id, id)))]
struct RepeatedField {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = domain, key = domain))]
struct NoType {
    #[cache(primary)]
    id: u64,
}

#[derive(MultiIndexCache)]
#[cache(unique(name = id, fields(slug)))]
struct SameName {
    #[cache(primary)]
    id: u64,
    slug: String,
}

fn main() {}
