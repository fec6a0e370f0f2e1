//! Two nodes share one store and one SQLite database. One changes an email; the other sees it.
//!
//! `cargo run --example quickstart` needs no server. With `REDIS_URL` set, it runs on Redis.

use std::borrow::Cow;
use std::sync::Arc;

use multi_index_cache::{BoxError, Error, MemoryStore, MultiIndexCache, RedisStore, Store};
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use sqlx::sqlite::SqlitePoolOptions;

#[derive(Serialize, Deserialize, MultiIndexCache, sqlx::FromRow)]
struct User {
    #[cache(primary)]
    id: i64,
    #[cache(unique, normalize = lowercase)]
    email: String,
    #[cache(unique)]
    external_id: Option<String>,
    name: String,
}

fn lowercase(email: &str) -> Cow<'_, str> {
    if email.chars().any(char::is_uppercase) { email.to_lowercase().into() } else { email.into() }
}

#[derive(Clone)]
struct Repo(SqlitePool);

impl UserLoader for Repo {
    type Error = sqlx::Error;

    async fn by_id(&self, id: &i64) -> sqlx::Result<Option<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE id = ?");
        query.bind(id).fetch_optional(&self.0).await
    }

    async fn by_email(&self, email: &str) -> sqlx::Result<Option<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE lower(email) = ?");
        query.bind(email).fetch_optional(&self.0).await
    }

    async fn by_external_id(&self, external_id: &str) -> sqlx::Result<Option<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE external_id = ?");
        query.bind(external_id).fetch_optional(&self.0).await
    }
}

impl Repo {
    async fn open() -> sqlx::Result<Self> {
        let pool = SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await?;
        let schema = "
            CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT UNIQUE, external_id TEXT UNIQUE, name TEXT);
            INSERT INTO users VALUES (1, 'old@example.com', 'sso|42', 'First User');";
        sqlx::raw_sql(schema).execute(&pool).await?;
        Ok(Self(pool))
    }

    async fn set_email(self, id: i64, email: &str) -> sqlx::Result<User> {
        let query = sqlx::query_as("UPDATE users SET email = ? WHERE id = ? RETURNING *");
        query.bind(email).bind(id).fetch_one(&self.0).await
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    match std::env::var("REDIS_URL") {
        Ok(url) => run(RedisStore::connect(url).await?).await,
        Err(_) => run(MemoryStore::new()).await,
    }
}

async fn run(store: impl Store) -> Result<(), BoxError> {
    let repo = Repo::open().await?;
    let node = || UserCache::builder(repo.clone()).store(&store).namespace("quickstart").build();
    let (a, b) = (node().await?, node().await?);
    // The database is new on each run, and Redis may remember the last one.
    a.clear().await?;
    b.sync().await?;

    show("A: id 1", &a, a.get_by_id(&1)).await?;
    show("A: external id sso|42", &a, a.get_by_external_id("sso|42")).await?;
    show("B: id 1", &b, b.get_by_id(&1)).await?;
    show("B: email old@example.com", &b, b.get_by_email("old@example.com")).await?;
    show("B: email OLD@example.com", &b, b.get_by_email("OLD@example.com")).await?;
    show("B: email new@example.com", &b, b.get_by_email("new@example.com")).await?;

    println!("\nA changes the email to new@example.com\n");
    let saved = a.save(repo.clone().set_email(1, "new@example.com")).await?;
    if let Some(error) = saved.cache_error() {
        eprintln!("saved, but the other nodes will hear of it later: {error}");
    }
    // B hears of the write one pub/sub hop later. `sync` waits for that.
    b.sync().await?;

    show("B: email old@example.com", &b, b.get_by_email("old@example.com")).await?;
    show("B: email new@example.com", &b, b.get_by_email("new@example.com")).await?;
    show("B: id 1", &b, b.get_by_id(&1)).await?;
    Ok(())
}

/// Prints a read, and tells from the counters which tier answered it.
async fn show(
    label: &str,
    node: &UserCache,
    read: impl Future<Output = Result<Option<Arc<User>>, Error>>,
) -> Result<(), Error> {
    let before = node.stats();
    let user = read.await?;
    let tier = match node.stats() {
        after if after.loads() > before.loads() => "database",
        after if after.l2_hits() > before.l2_hits() => "L2",
        _ => "L1",
    };
    let found =
        user.map_or("not found".to_owned(), |user| format!("{} <{}>", user.name, user.email));
    println!("{label:<26} {tier:<9} {found}");
    Ok(())
}
