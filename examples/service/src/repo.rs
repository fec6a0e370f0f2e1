//! All the SQL. The reads are the cache's loader.

use std::num::NonZeroU32;

use metrics::Counter;
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;

use crate::user::{User, UserFields, UserLoader};

#[derive(Clone)]
pub struct Repo {
    pool: PgPool,
    queries: Counter,
}

impl Repo {
    /// Connects, and creates the table if it is missing.
    pub async fn connect(url: &str, connections: NonZeroU32) -> sqlx::Result<Self> {
        let pool = PgPoolOptions::new()
            .max_connections(connections.get())
            // The default pings before each query, which doubles the round trips.
            .test_before_acquire(false)
            .connect(url)
            .await?;
        sqlx::raw_sql(include_str!("schema.sql")).execute(&pool).await?;
        Ok(Self { pool, queries: metrics::counter!("database_queries_total") })
    }

    /// Takes `self`, because the future that `save` runs must own what it uses.
    pub async fn insert(self, fields: UserFields) -> sqlx::Result<User> {
        let sql = "INSERT INTO users (external_id, team_id, name) VALUES ($1, $2, $3) RETURNING *";
        let query = sqlx::query_as(sql).bind(fields.external_id).bind(fields.team_id);
        query.bind(fields.name).fetch_one(self.counted()).await
    }

    /// Fails with `RowNotFound` if there is no such user.
    pub async fn update(self, id: i64, fields: UserFields) -> sqlx::Result<User> {
        let sql =
            "UPDATE users SET external_id = $1, team_id = $2, name = $3 WHERE id = $4 RETURNING *";
        let query = sqlx::query_as(sql).bind(fields.external_id).bind(fields.team_id);
        query.bind(fields.name).bind(id).fetch_one(self.counted()).await
    }

    /// Waits for the queries that are running.
    pub async fn close(&self) {
        self.pool.close().await;
    }

    /// The pool, for one query.
    fn counted(&self) -> &PgPool {
        self.queries.increment(1);
        &self.pool
    }
}

impl UserLoader for Repo {
    type Error = sqlx::Error;

    async fn by_id(&self, id: &i64) -> sqlx::Result<Option<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE id = $1");
        query.bind(id).fetch_optional(self.counted()).await
    }

    async fn by_external_id(&self, external_id: &str) -> sqlx::Result<Option<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE external_id = $1");
        query.bind(external_id).fetch_optional(self.counted()).await
    }

    async fn by_team_id(&self, team_id: &i64) -> sqlx::Result<Vec<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE team_id = $1 ORDER BY id");
        query.bind(team_id).fetch_all(self.counted()).await
    }

    /// Optional. Without it, a batch makes one query for each id that is not cached.
    async fn many_by_id(&self, ids: &[i64]) -> sqlx::Result<Vec<User>> {
        let query = sqlx::query_as("SELECT * FROM users WHERE id = ANY($1)");
        query.bind(ids).fetch_all(self.counted()).await
    }
}
