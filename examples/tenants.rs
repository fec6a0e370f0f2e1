//! A multi-tenant model: a composite key, a list, a soft delete, and transactions.
//!
//! `cargo run --example tenants`

use multi_index_cache::{BoxError, ChangeSet, MemoryStore, MultiIndexCache};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{SqliteConnection, SqlitePool};

#[derive(Serialize, Deserialize, MultiIndexCache, sqlx::FromRow)]
#[cache(unique(name = tenant_slug, fields(tenant_id, slug)))]
struct Project {
    #[cache(primary)]
    id: i64,
    #[cache(index)]
    tenant_id: i64,
    slug: String,
    #[cache(deleted)]
    archived: bool,
}

struct Repo(SqlitePool);

impl ProjectLoader for Repo {
    type Error = sqlx::Error;

    async fn by_id(&self, id: &i64) -> sqlx::Result<Option<Project>> {
        let query = sqlx::query_as("SELECT * FROM projects WHERE id = ?");
        query.bind(id).fetch_optional(&self.0).await
    }

    async fn by_tenant_id(&self, tenant_id: &i64) -> sqlx::Result<Vec<Project>> {
        let query = sqlx::query_as("SELECT * FROM projects WHERE tenant_id = ? ORDER BY slug");
        query.bind(tenant_id).fetch_all(&self.0).await
    }

    async fn by_tenant_slug(&self, tenant_id: &i64, slug: &str) -> sqlx::Result<Option<Project>> {
        let query = sqlx::query_as("SELECT * FROM projects WHERE tenant_id = ? AND slug = ?");
        query.bind(tenant_id).bind(slug).fetch_optional(&self.0).await
    }
}

/// Hands a project over to another tenant, and archives the one that it replaces there.
async fn hand_over(
    database: &mut SqliteConnection,
    changes: &mut ChangeSet<Project>,
    project: &Project,
    replaced: &Project,
) -> sqlx::Result<()> {
    let archive = sqlx::query_as("UPDATE projects SET archived = true WHERE id = ? RETURNING *");
    changes.update(replaced, &archive.bind(replaced.id).fetch_one(&mut *database).await?);

    let transfer = sqlx::query_as("UPDATE projects SET tenant_id = ? WHERE id = ? RETURNING *");
    let transfer = transfer.bind(replaced.tenant_id).bind(project.id);
    changes.update(project, &transfer.fetch_one(&mut *database).await?);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let pool = SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await?;
    let schema = "
        CREATE TABLE projects (id INTEGER PRIMARY KEY, tenant_id INTEGER, slug TEXT, archived BOOLEAN);
        INSERT INTO projects VALUES (1, 1, 'shop', false), (2, 1, 'blog', false), (3, 2, 'store', false);";
    sqlx::raw_sql(schema).execute(&pool).await?;

    let store = MemoryStore::new();
    let node = || ProjectCache::builder(Repo(pool.clone())).store(&store).build();
    let (a, b) = (node().await?, node().await?);
    show("at first", &b).await?;

    let shop = a.get_by_tenant_slug(&1, "shop").await?.ok_or("no shop")?;
    let old_store = a.get_by_tenant_slug(&2, "store").await?.ok_or("no store")?;

    let (mut transaction, mut changes) = (pool.begin().await?, a.change_set());
    hand_over(&mut transaction, &mut changes, &shop, &old_store).await?;
    transaction.rollback().await?;
    drop(changes);
    show("after a rollback", &b).await?;

    let (mut transaction, mut changes) = (pool.begin().await?, a.change_set());
    hand_over(&mut transaction, &mut changes, &shop, &old_store).await?;
    transaction.commit().await?;
    changes.apply().await?;
    show("after a commit", &b).await?;

    print!("\nThe reading node:\n{}", b.stats());
    Ok(())
}

async fn show(when: &str, projects: &ProjectCache) -> Result<(), BoxError> {
    projects.sync().await?;
    println!("{when}");
    for tenant in [1, 2] {
        let list = projects.get_by_tenant_id(&tenant).await?;
        let slugs: Vec<_> = list.iter().map(|project| project.slug.as_str()).collect();
        let shop = projects.get_by_tenant_slug(&tenant, "shop").await?.map(|shop| shop.id);
        println!("  tenant {tenant}: {slugs:?}, shop is {shop:?}");
    }
    Ok(())
}
