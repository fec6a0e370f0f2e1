//! Reading and writing users through the cache.
//!
//! Each `None` arm is the same call without the cache. A service that needs no such switch can put
//! `UserCache` and its repository straight into its state.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use multi_index_cache::{Health, RedisStore, Saved};

use crate::repo::Repo;
use crate::settings::CacheSettings;
use crate::user::{User, UserCache, UserFields, UserLoader};

#[derive(Clone)]
pub struct Users {
    repo: Repo,
    cache: Option<UserCache>,
}

impl Users {
    pub async fn new(repo: Repo, settings: Option<CacheSettings>) -> Result<Self> {
        let Some(settings) = settings else {
            return Ok(Self { repo, cache: None });
        };
        let store = RedisStore::builder(settings.redis_url)
            .timeout(settings.redis_timeout)
            // Boots while Redis is down, and reads from the database until it is back.
            .lazy(true)
            .connect()
            .await?;
        let cache = UserCache::builder(repo.clone())
            .store(store)
            .namespace(settings.namespace)
            .capacity(settings.capacity)
            .ttl(settings.ttl)
            .negative_ttl(settings.negative_ttl)
            .max_staleness(settings.max_staleness)
            .build()
            .await?;
        Ok(Self { repo, cache: Some(cache) })
    }

    pub async fn by_id(&self, id: i64) -> Result<Option<Arc<User>>> {
        Ok(match &self.cache {
            Some(cache) => cache.get_by_id(&id).await?,
            None => self.repo.by_id(&id).await?.map(Arc::new),
        })
    }

    pub async fn by_external_id(&self, external_id: &str) -> Result<Option<Arc<User>>> {
        Ok(match &self.cache {
            Some(cache) => cache.get_by_external_id(external_id).await?,
            None => self.repo.by_external_id(external_id).await?.map(Arc::new),
        })
    }

    pub async fn by_team_id(&self, team_id: i64) -> Result<Vec<Arc<User>>> {
        Ok(match &self.cache {
            Some(cache) => cache.get_by_team_id(&team_id).await?,
            None => self.repo.by_team_id(&team_id).await?.into_iter().map(Arc::new).collect(),
        })
    }

    /// One answer for each id, in the order asked.
    pub async fn many_by_id(&self, ids: &[i64]) -> Result<Vec<Option<Arc<User>>>> {
        Ok(match &self.cache {
            Some(cache) => cache.get_many_by_id(ids).await?,
            None => {
                let rows = self.repo.many_by_id(ids).await?.into_iter();
                let found: HashMap<_, _> = rows.map(|user| (user.id, Arc::new(user))).collect();
                ids.iter().map(|id| found.get(id).cloned()).collect()
            }
        })
    }

    pub async fn create(&self, fields: UserFields) -> Result<Arc<User>> {
        let write = self.repo.clone().insert(fields);
        Ok(match &self.cache {
            // This also drops any cached "not found" for the new keys, and the team's list.
            Some(cache) => committed(cache.save(write).await?),
            None => Arc::new(write.await?),
        })
    }

    pub async fn update(&self, id: i64, fields: UserFields) -> Result<Arc<User>> {
        let write = self.repo.clone().update(id, fields);
        Ok(match &self.cache {
            // Unlike `save`, this invalidates the id on an error too: a connection can break after
            // the commit.
            Some(cache) => committed(cache.save_by_id(&id, write).await?),
            None => Arc::new(write.await?),
        })
    }

    /// `None` with the cache off.
    pub fn cache_health(&self) -> Option<Health> {
        self.cache.as_ref().map(|cache| cache.health())
    }

    /// Writes that wait for Redis are held in memory, so they get a last chance before the exit.
    pub async fn close(&self) {
        self.repo.close().await;
        if let Some(cache) = &self.cache
            && let Err(error) = cache.drain().await
            && cache.health().has_unfinished_writes()
        {
            tracing::error!(%error, "writes did not reach Redis: old copies may last until their TTL");
        }
    }
}

/// The database has the row, so the request has succeeded whatever became of the cache's part.
fn committed(saved: Saved<User>) -> Arc<User> {
    if let Some(error) = saved.cache_error() {
        // The cache retries by itself, and warns once for the whole outage.
        tracing::debug!(%error, "saved, and the other nodes have yet to hear of it");
    }
    saved.entity().clone()
}
