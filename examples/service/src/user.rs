//! The entity. The derive generates `UserCache` and the trait `UserLoader`.

use multi_index_cache::MultiIndexCache;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, MultiIndexCache, sqlx::FromRow)]
pub struct User {
    #[cache(primary)]
    pub id: i64,
    #[cache(unique)]
    pub external_id: Option<String>,
    #[cache(index)]
    pub team_id: i64,
    pub name: String,
}

/// What a client sends to create a user or to replace one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UserFields {
    pub external_id: Option<String>,
    pub team_id: i64,
    pub name: String,
}
