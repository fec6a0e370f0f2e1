use multi_index_cache::MultiIndexCache;

#[derive(MultiIndexCache)]
enum AnEnum {}

#[derive(MultiIndexCache)]
struct ATuple(#[cache(primary)] u64);

#[derive(MultiIndexCache)]
struct Generic<T> {
    #[cache(primary)]
    id: T,
}

fn main() {}
