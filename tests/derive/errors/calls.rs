use multi_index_cache::MultiIndexCache;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, MultiIndexCache)]
struct User {
    #[cache(primary)]
    id: u64,
    #[cache(unique)]
    email: String,
}

struct Forgetful;

impl UserLoader for Forgetful {
    type Error = std::io::Error;

    async fn by_id(&self, _: &u64) -> Result<Option<User>, Self::Error> {
        Ok(None)
    }
}

fn not_a_loader() {
    let _ = UserCache::builder("a pool");
}

fn wrong_key_type(users: UserCache) {
    users.peek_by_id("7");
}

fn unknown_index(users: UserCache) {
    users.peek_by_emial("a@example.com");
}

fn main() {}
