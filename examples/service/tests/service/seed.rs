//! Rows to test with.

use cache_tests::servers::Postgres;
use sqlx::{Connection, PgConnection};

pub const TEAM_SIZE: i64 = 10;

/// Adds users 1 to `count`, in teams from 0, behind the cache's back: no invalidation is in flight.
pub async fn seed(postgres: &Postgres, count: i64) {
    let mut database = PgConnection::connect(&postgres.url()).await.unwrap();
    let insert = "INSERT INTO users (external_id, team_id, name)
        SELECT 'sso-' || n, (n - 1) / $2, 'User ' || n FROM generate_series(1, $1) AS n";
    sqlx::query(insert).bind(count).bind(TEAM_SIZE).execute(&mut database).await.unwrap();
    sqlx::raw_sql("ANALYZE users").execute(&mut database).await.unwrap();
}
