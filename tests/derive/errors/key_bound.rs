use multi_index_cache::MultiIndexCache;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Code(u64);

#[derive(Serialize, Deserialize, MultiIndexCache)]
struct User {
    #[cache(primary)]
    id: u64,
    #[cache(unique)]
    code: Code,
    #[cache(index)]
    score: Option<f64>,
}

fn main() {}
