//! The hot rows in a real PostgreSQL, for runs in which the nodes follow it and nobody calls the cache.
//!
//! [`Tables`](crate::database::Tables) still remembers every version. A version is there before it is
//! committed here, and binds the nodes only afterwards.

use std::sync::Mutex;
use std::time::Duration;

use cache_tests::proxy::Proxy;
use cache_tests::servers::Postgres;
use fastrand::Rng;
use sqlx::PgPool;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use tokio::time::sleep;

use crate::database::{Database, Edit, Version};
use crate::fleet::Fleet;
use crate::node::NODES;
use crate::promises::{Floors, Reach};
use crate::row::{Key, ROWS, Row};
use crate::workload::{any_edit, any_hot_id};

pub const MAX_LAG: Duration = Duration::from_secs(2);
/// The last node is only there to lead at first, and then to hand over.
pub const SPARE_NODE: usize = NODES;

const SCHEMA: &str = "CREATE TABLE rows (id int4 PRIMARY KEY, keys text[], row text); CREATE PUBLICATION cache FOR TABLE rows";

/// What the nodes and the writer know of the database.
pub struct Source {
    /// By node: the links of its feed. The loaders connect directly.
    pub links: Vec<Proxy>,
    primary: Mutex<PgConnectOptions>,
    pools: Mutex<Vec<PgPool>>,
}

impl Source {
    pub async fn create(primary: &Postgres) -> Self {
        primary.run(SCHEMA).await;
        let links = (0..=SPARE_NODE).map(|_| Proxy::start(primary.port())).collect();
        let source = Self {
            links,
            primary: Mutex::new(primary.url().parse().unwrap()),
            pools: Mutex::default(),
        };
        let first = Vec::from_iter((0..ROWS).map(|id| Database::new().lock().current(id).clone()));
        commit(&primary.pool(), &first).await;
        source
    }

    pub fn feed_url(&self, node: usize) -> String {
        Postgres::url_through(self.links[node].port())
    }

    /// Each runtime needs its own, so that one which stalls holds up no other.
    pub fn pool(&self) -> PgPool {
        let options = PgPoolOptions::new()
            .max_connections(4)
            .test_before_acquire(false)
            .acquire_timeout(MAX_LAG);
        let pool = options.connect_lazy_with(self.primary.lock().unwrap().clone());
        self.pools.lock().unwrap().push(pool.clone());
        pool
    }

    pub fn move_to(&self, primary: &Postgres) {
        let options: PgConnectOptions = primary.url().parse().unwrap();
        self.pools
            .lock()
            .unwrap()
            .iter()
            .for_each(|pool| pool.set_connect_options(options.clone()));
        *self.primary.lock().unwrap() = options;
        self.links.iter().for_each(|link| link.redirect(primary.port()));
    }
}

/// It waits out an outage, so that any error of a read is still the cache's fault.
pub async fn select(pool: &PgPool, keys: &[Key]) -> Vec<Row> {
    let keys = texts(keys);
    let query = || {
        sqlx::query_scalar("SELECT row FROM rows WHERE keys && $1 ORDER BY id")
            .bind(&keys)
            .fetch_all(pool)
    };
    let rows: Vec<String> = persist(query).await;
    rows.iter().map(|row| serde_json::from_str(row).unwrap()).collect()
}

/// Commits a change to one or two rows, and returns the keys that the first has now.
pub async fn write(fleet: &Fleet, pool: &PgPool, random: &mut Rng) -> Vec<Key> {
    let (id, mut floors) = (any_hot_id(random), Floors::default());
    let exists = fleet.database.lock().current(id).exists;
    let edit = match any_edit(random) {
        // That would be a new version here, and no change in PostgreSQL for the feed to report.
        Edit::HardDelete if !exists => Edit::Touch,
        edit => edit,
    };
    let mut versions = vec![fleet.database.lock().commit(id, edit).after];
    if random.u8(..4) == 0 {
        versions.push(
            fleet.database.lock().commit((id + 1) % ROWS, Edit::Toggle(Key::random(random))).after,
        );
    }
    commit(pool, &versions).await;
    versions.iter().for_each(|version| floors.add(version, Reach::Named));
    fleet.promises().committed(&floors, MAX_LAG);
    fleet.nodes.iter().for_each(|node| node.counts.writes.add(1u8));
    versions[0].row.keys()
}

/// As one statement, which does no harm if it runs twice.
async fn commit(pool: &PgPool, versions: &[Version]) {
    let sql = "WITH new AS (SELECT * FROM json_to_recordset($1::json) AS t(id int4, keys text[], row text)),
               gone AS (DELETE FROM rows WHERE id IN (SELECT id FROM new WHERE new.row IS NULL))
               INSERT INTO rows SELECT * FROM new WHERE new.row IS NOT NULL
               ON CONFLICT (id) DO UPDATE SET keys = excluded.keys, row = excluded.row";
    let record = |Version { row, exists, .. }: &Version| serde_json::json!({ "id": row.id, "keys": texts(&row.keys()), "row": exists.then(|| serde_json::to_string(row).unwrap()) });
    let records = serde_json::Value::from_iter(versions.iter().map(record)).to_string();
    persist(|| sqlx::query(sql).bind(&records).execute(pool)).await;
}

fn texts(keys: &[Key]) -> Vec<String> {
    keys.iter().map(|key| format!("{key:?}")).collect()
}

async fn persist<T, F: Future<Output = sqlx::Result<T>>>(query: impl Fn() -> F) -> T {
    loop {
        match query().await {
            Ok(output) => return output,
            // Class 57 is a server that is starting or ending.
            Err(sqlx::Error::Database(error))
                if !error.code().is_some_and(|code| code.starts_with("57")) =>
            {
                panic!("{error}")
            }
            Err(_) => sleep(Duration::from_millis(20)).await,
        }
    }
}
