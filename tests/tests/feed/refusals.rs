//! Each refusal names its cure, and the SQL that it prints works.

use std::convert::Infallible;
use std::time::Duration;

use cache_tests::servers::Postgres;
use multi_index_cache::{
    Builder, Cache, Error, ErrorKind, FollowedTable, MemoryStore, MultiIndexCache, PostgresFeed,
};
use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;

#[derive(Serialize, Deserialize, MultiIndexCache)]
struct Item {
    #[cache(primary)]
    id: i64,
}

struct NoItems;

impl ItemLoader for NoItems {
    type Error = Infallible;

    async fn by_id(&self, _: &i64) -> Result<Option<Item>, Infallible> {
        Ok(None)
    }
}

const TABLE: &str = "CREATE TABLE items (id int8 PRIMARY KEY, other int8)";
const PUBLISH: &str = "CREATE PUBLICATION cache FOR TABLE items";

fn items(table: FollowedTable) -> Builder<Cache<Item>> {
    ItemCache::builder(NoItems).follow(table)
}

async fn unstarted(url: &str) -> (PostgresFeed, ItemCache) {
    unstarted_on(url, "cache").await
}

async fn unstarted_on(url: &str, publication: &str) -> (PostgresFeed, ItemCache) {
    let feed = PostgresFeed::builder(url).publication(publication).connect().await.unwrap();
    let cache = items(feed.table("items")).build().await.unwrap();
    (feed, cache)
}

#[track_caller]
fn says(outcome: Result<impl Sized, Error>, part: &str) -> String {
    let error = outcome.err().expect(part);
    assert!(
        error.kind() == ErrorKind::Config && error.to_string().contains(part),
        "{part}: {error:?}"
    );
    error.to_string()
}

fn printed_sql(error: &str) -> &str {
    error.split_once("Run:").unwrap().1
}

async fn set_up(postgres: &Postgres, sql: &str) {
    postgres.run(&format!("DROP PUBLICATION IF EXISTS cache, cache_feed; DROP SCHEMA public CASCADE; CREATE SCHEMA public; {sql}")).await;
}

#[tokio::test]
async fn the_printed_sql_mends_the_set_up_and_leaves_the_applications_writes_working() {
    let postgres = Postgres::start().await;
    let partitioned = "CREATE TABLE items (id int8, other int8 PRIMARY KEY) PARTITION BY HASH (other);
                       CREATE TABLE part PARTITION OF items FOR VALUES WITH (MODULUS 1, REMAINDER 0)";
    let joined = "CREATE TABLE items (id int8 NOT NULL, other int8 PRIMARY KEY, spare int8)";
    let cases: [(String, &[&str]); 15] = [
        (
            format!("{partitioned}; ALTER TABLE items REPLICA IDENTITY FULL"),
            &["Run: ALTER TABLE part REPLICA", "CREATE PUBLICATION"],
        ),
        (format!("{joined}; {PUBLISH} (id, other)"), &["lists its columns", "USING INDEX"]),
        (
            format!("{TABLE}; ALTER TABLE items REPLICA IDENTITY NOTHING; {PUBLISH} (id)"),
            &["IDENTITY DEFAULT"],
        ),
        (
            joined.replace("spare int8", "spare int8 GENERATED ALWAYS AS (id) STORED"),
            &["generated column", "USING INDEX", "CREATE PUBLICATION"],
        ),
        (TABLE.into(), &["CREATE PUBLICATION"]),
        (format!("{TABLE}; CREATE PUBLICATION cache"), &["ADD TABLE"]),
        (format!("{TABLE}; {PUBLISH} WITH (publish = 'insert, update, delete')"), &["truncate"]),
        (format!("{TABLE}; {PUBLISH} WHERE (id > 5)"), &["row filter"]),
        (format!("{TABLE}; {PUBLISH} (other)"), &["key columns"]),
        (
            "CREATE TABLE items (id int8, other int8)".into(),
            &["updates and deletes fail", "CREATE PUBLICATION"],
        ),
        (TABLE.replace("KEY", "KEY DEFERRABLE"), &["deferrable", "CREATE PUBLICATION"]),
        (
            format!("{TABLE}; ALTER TABLE items REPLICA IDENTITY NOTHING; {PUBLISH}"),
            &["no replica identity"],
        ),
        (
            format!(
                "CREATE TABLE items (id int8, other int8, PRIMARY KEY (other) INCLUDE (id)); {PUBLISH}"
            ),
            &["a delete"],
        ),
        (TABLE.replace("CREATE", "CREATE UNLOGGED"), &["SET LOGGED", "CREATE PUBLICATION"]),
        (
            format!("{partitioned}; {PUBLISH}"),
            &["TABLE part REPLICA", "publish_via_partition_root"],
        ),
    ];
    for (sql, refusals) in cases {
        set_up(&postgres, &sql).await;
        let (mut feed, mut _cache) = unstarted(&postgres.url()).await;
        for part in refusals {
            let error = says(feed.start().await, part);
            postgres.run(printed_sql(&error)).await;
            if error.contains(r#"`.publication("cache_feed")`"#) {
                // The old one is not the feed's to mend, and one of them breaks every update.
                postgres.run("DROP PUBLICATION cache").await;
                (feed, _cache) = unstarted_on(&postgres.url(), "cache_feed").await;
            }
        }
        feed.start().await.unwrap();
        postgres
            .run("INSERT INTO items VALUES (1, 1); UPDATE items SET other = 2; DELETE FROM items")
            .await;
        feed.sync().await.unwrap();
        feed.shutdown().await;
    }
}

#[tokio::test]
async fn an_index_whose_build_has_failed_is_not_made_the_identity() {
    let postgres = Postgres::start().await;
    let table = "CREATE TABLE items (id int8 NOT NULL, other int8 PRIMARY KEY, spare int8)";
    set_up(&postgres, &format!("{table}; {PUBLISH} (id, other)")).await;
    let (feed, _cache) = unstarted(&postgres.url()).await;
    let (mut writer, mut builder) = (postgres.connect().await, postgres.connect().await);
    sqlx::raw_sql("BEGIN; INSERT INTO items VALUES (1, 1)").execute(&mut writer).await.unwrap();
    sqlx::raw_sql("SET lock_timeout = 1").execute(&mut builder).await.unwrap();
    let build = says(feed.start().await, "CREATE UNIQUE INDEX");
    sqlx::raw_sql(AssertSqlSafe(printed_sql(&build))).execute(&mut builder).await.unwrap_err();
    drop(writer);

    for part in ["DROP INDEX", "CREATE UNIQUE INDEX", "USING INDEX"] {
        postgres.run(printed_sql(&says(feed.start().await, part))).await;
        postgres.run("UPDATE items SET spare = 1").await;
    }
    feed.start().await.unwrap();
}

#[tokio::test]
async fn a_table_that_cannot_be_followed_is_refused() {
    let postgres = Postgres::start().await;
    for (sql, part) in [
        ("", "does not exist"),
        ("CREATE TABLE items (id int8 NOT NULL) PARTITION BY HASH (id)", r#"ADD PRIMARY KEY ("id", ...)"#),
        ("CREATE TABLE items (id int8) PARTITION BY HASH (id)", "may be null"),
        (
            "CREATE TABLE items (id int8 NOT NULL) PARTITION BY LIST (id);
             CREATE TABLE part PARTITION OF items DEFAULT; ALTER TABLE ONLY items ADD PRIMARY KEY (id)",
            "ATTACH PARTITION",
        ),
        (
            "CREATE TABLE items (id int8, a int8 PRIMARY KEY, b int8 GENERATED ALWAYS AS (a) STORED)",
            "`clears()`",
        ),
        (
            "CREATE TABLE items (id int8 NOT NULL, a int8 PRIMARY KEY); CREATE PUBLICATION cache FOR TABLE items (a)",
            "Add the key columns to each such list",
        ),
        (
            "CREATE TABLE items (id int8 PRIMARY KEY DEFERRABLE, b int8 GENERATED ALWAYS AS (id) STORED)",
            "needs a primary key that is not deferrable",
        ),
        (
            "CREATE TABLE items (id int8 NOT NULL, b int8 GENERATED ALWAYS AS (id) STORED) PARTITION BY LIST (id);
             CREATE TABLE part PARTITION OF items DEFAULT; ALTER TABLE items REPLICA IDENTITY FULL",
            "ALTER TABLE part ADD PRIMARY KEY",
        ),
        ("CREATE VIEW items AS SELECT 1::int8 AS id", "for a view"),
        ("CREATE TABLE items (key int8 PRIMARY KEY)", "no column `id`"),
        ("CREATE TABLE items (id numeric PRIMARY KEY)", "type numeric"),
        ("CREATE TABLE items (id uuid PRIMARY KEY)", "do not fit"),
        ("CREATE TABLE items (id text PRIMARY KEY)", "do not fit"),
        (
            "CREATE TABLE items (a int8, id int8 GENERATED ALWAYS AS (a) STORED PRIMARY KEY)",
            "generates",
        ),
        (
            "CREATE TABLE items (id int8 PRIMARY KEY); CREATE TABLE heir () INHERITS (items)",
            "inherit",
        ),
        (
            "CREATE TABLE whole (id int8 PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE items PARTITION OF whole DEFAULT",
            "is a partition",
        ),
    ] {
        set_up(&postgres, sql).await;
        let (feed, _cache) = unstarted(&postgres.url()).await;
        says(feed.start().await, part);
    }
    let created = "SELECT (SELECT count(*) FROM pg_publication) + (SELECT count(*) FROM pg_replication_slots)";
    assert_eq!(postgres.value::<i64>(created).await, 0);
}

#[tokio::test]
async fn a_server_that_cannot_be_followed_is_refused() {
    for (setting, part) in [
        ("wal_level=replica", "SET wal_level = logical"),
        ("max_replication_slots=0", "SET max_replication_slots"),
        ("max_wal_senders=0", "max_wal_senders"),
        ("synchronous_standby_names=ANY 1 (a, *)", "SET synchronous_standby_names"),
        ("synchronous_standby_names=a,\"Multi_Index_Cache\"", "SET synchronous_standby_names"),
    ] {
        let postgres = Postgres::start_with(&[setting, "synchronous_commit=local"]).await;
        postgres.run(&format!("{TABLE}; {PUBLISH}")).await;
        let (feed, _cache) = unstarted(&postgres.url()).await;
        says(feed.start().await, part);
    }
}

#[tokio::test]
async fn a_role_needs_no_more_rights_than_the_refusals_name() {
    let postgres = Postgres::start().await;
    let revoke =
        "REVOKE EXECUTE ON FUNCTION pg_logical_emit_message(boolean, text, text) FROM PUBLIC";
    let tables = format!("CREATE SCHEMA shop; SET search_path = shop; {TABLE}; {PUBLISH}");
    postgres.run(&format!("{tables}; CREATE ROLE app LOGIN; {revoke}")).await;
    let url = postgres.url().replace("//postgres", "//app");
    let feed = PostgresFeed::builder(url).connect().await.unwrap();
    let _cache = items(feed.table("shop.items")).build().await.unwrap();
    for part in ["GRANT USAGE", "rds_replication", "GRANT EXECUTE"] {
        let error = says(feed.start().await, part);
        postgres
            .run(error.split_once("Run:").and_then(|(_, rest)| rest.split(';').next()).unwrap())
            .await;
    }
    feed.start().await.unwrap();
    feed.sync().await.unwrap();
}

#[tokio::test]
async fn settings_and_calls_that_make_no_sense_are_refused() {
    let postgres = Postgres::start().await;
    postgres.run(&format!("{TABLE}; {PUBLISH}")).await;
    let builder = || PostgresFeed::builder(postgres.url());
    says(builder().max_lag(Duration::ZERO).connect().await, "`max_lag`");
    says(builder().publication("").connect().await, "`publication`");

    let feed = builder().connect().await.unwrap();
    let with_store = builder().store(MemoryStore::new()).connect().await.unwrap();
    let table = || feed.table("items");
    says(items(table()).source_lag(Duration::from_secs(1)).build().await, "`source_lag`");
    says(items(table().key(["id", "other"])).build().await, "2 columns");
    says(items(table()).follow(with_store.table("items")).build().await, "one feed");
    says(items(table()).store(MemoryStore::new()).build().await, "same `store`");
    says(items(with_store.table("items")).build().await, "same `store`");
    says(items(with_store.table("items")).store(MemoryStore::new()).build().await, "same `store`");
    says(feed.start().await, "no cache follows");

    let _cache = items(table()).build().await.unwrap();
    says(feed.sync().await, "`start` first");
    feed.start().await.unwrap();
    says(feed.start().await, "started already");
    says(items(table()).build().await, "before `start`");
}
