//! Random writes of every kind on several tiny nodes, against the database as the oracle.

use std::future::ready;

use fastrand::Rng;
use multi_index_cache::Eviction;

use crate::fixture::*;

suite!(every_index_agrees_with_the_database_after_sync);

const IDS: u64 = 8;
/// Few enough that keys change owners all the time.
const KEYS: u64 = 10;

async fn every_index_agrees_with_the_database_after_sync(world: &World) {
    let generations = Eviction::Generational { limit: Some(2), period: None };
    let nodes = [
        world.builder().await.capacity(3).build().await.unwrap(),
        world.builder().await.eviction(generations).build().await.unwrap(),
        world.node().await,
    ];
    run(&world.db, &nodes, 1, 150).await;
}

#[tokio::test]
async fn many_seeds_agree_with_and_without_a_store() {
    for seed in 2..12 {
        let world = World::memory();
        let tiny = async || world.builder().await.capacity(seed as usize).build().await.unwrap();
        run(&world.db, &[tiny().await, tiny().await, world.node().await], seed, 150).await;

        let db = Database::default();
        run(
            &db,
            &[UserCache::builder(db.clone()).capacity(seed as usize).build().await.unwrap()],
            seed,
            150,
        )
        .await;
    }
}

async fn run(db: &Database, nodes: &[UserCache], seed: u64, steps: usize) {
    let mut rng = Rng::with_seed(seed);
    for step in 0..steps {
        write(db, &nodes[rng.usize(..nodes.len())], &mut rng).await;
        let reader = &nodes[rng.usize(..nodes.len())];
        reader.sync().await.unwrap();
        for _ in 0..3 {
            check(db, reader, rng.u64(..KEYS), &format!("seed {seed}, step {step}")).await;
        }
    }
    assert!(nodes.iter().all(|node| node.stats().l1_hits() > 0));
}

fn address(key: u64) -> String {
    format!("{key}@domain{}", key % 3)
}

/// A row that takes no unique key from another.
fn random_user(db: &Database, id: u64, rng: &mut Rng) -> User {
    let others: Vec<User> = db.rows().into_iter().filter(|user| user.id != id).collect();
    let mut free = |is_taken: fn(&User, u64) -> bool| {
        let keys: Vec<u64> =
            (0..KEYS).filter(|&key| !others.iter().any(|user| is_taken(user, key))).collect();
        rng.choice(keys).unwrap()
    };
    let email = address(free(|user, key| user.email.to_lowercase() == address(key)));
    let external_id = free(|user, key| user.external_id == Some(key.to_string())).to_string();
    let alias = free(|user, key| user.aliases.contains(&key.to_string()));
    let slug = free(|user, key| user.slug == Some(key.to_string()));
    let handle = free(|user, key| user.handle == Some(key.to_string())).to_string();
    User {
        id,
        email: if rng.bool() { email.to_uppercase() } else { email },
        external_id: rng.bool().then_some(external_id),
        team_id: rng.u64(..3),
        tags: (0..rng.usize(..3)).map(|_| rng.u64(..4).to_string()).collect(),
        aliases: vec![alias.to_string(), (alias + KEYS).to_string()],
        city: rng.bool().then(|| rng.u64(..2).to_string()),
        handle: rng.bool().then_some(handle),
        tenant: (slug % 2).to_string(),
        slug: rng.bool().then(|| slug.to_string()),
        deleted: rng.u8(..6) == 0,
        version: rng.u64(..),
    }
}

async fn write(db: &Database, node: &UserCache, rng: &mut Rng) {
    let id = rng.u64(..IDS);
    let original = db.rows().into_iter().find(|user| user.id == id);
    match (rng.u8(..14), original) {
        (0, Some(_)) => node.invalidate(&db.delete(id)).await,
        (1, Some(_)) => node.invalidate_by_id(&db.delete(id).id).await,
        (2, Some(_)) => node.invalidate_by_id(&db.bump(id).id).await,
        (3, Some(original)) => {
            node.invalidate_change(&original, &db.insert(random_user(db, id, rng))).await
        }
        (4, Some(original)) => {
            db.rows()
                .iter()
                .filter(|user| user.team_id == original.team_id)
                .for_each(|user| drop(db.bump(user.id)));
            node.invalidate_members_by_team_id(&original.team_id).await
        }
        (5, _) => {
            node.put_many(
                [id, rng.u64(..IDS), rng.u64(..IDS)].map(|id| db.insert(random_user(db, id, rng))),
            )
            .await
        }
        (6, _) => {
            let mut changes = node.change_set();
            [id, rng.u64(..IDS)]
                .into_iter()
                .for_each(|id| changes.insert(&db.insert(random_user(db, id, rng))));
            changes.apply().await
        }
        (kind, _) => {
            let user = db.insert(random_user(db, id, rng));
            match kind {
                7 => node.invalidate(&user).await,
                8 => node.refresh_by_id(&id).await,
                9 => node.refresh_by_email(&user.email).await,
                10 => node.invalidate_by_email(&user.email).await,
                11 if rng.u8(..4) == 0 => node.clear().await,
                12 => node.put(user).await,
                _ => node.save(ready(Ok(user))).await.map(drop),
            }
        }
    }
    .unwrap();
}

/// Reads one key of every index.
async fn check(db: &Database, node: &UserCache, key: u64, context: &str) {
    let (text, domain) = (key.to_string(), format!("domain{key}"));
    let live: Vec<User> = db.rows().into_iter().filter(|user| !user.deleted).collect();
    let agree = |index: &str, found: Vec<std::sync::Arc<User>>, has_key: &dyn Fn(&User) -> bool| {
        let expected: Vec<&User> = live.iter().filter(|user| has_key(user)).collect();
        assert_eq!(
            found.iter().map(|user| &**user).collect::<Vec<_>>(),
            expected,
            "{index} {key}, {context}"
        );
    };
    let one = |read: Result<Option<_>, _>| -> Vec<_> {
        Result::<_, multi_index_cache::Error>::unwrap(read).into_iter().collect()
    };
    let own = Some(text.clone());
    agree("email", one(node.get_by_email(&address(key)).await), &|user| {
        user.email.to_lowercase() == address(key)
    });
    agree("team", node.get_by_team_id(&key).await.unwrap(), &|user| user.team_id == key);
    agree("id", one(node.get_by_id(&key).await), &|user| user.id == key);
    agree("external id", one(node.get_by_external_id(&text).await), &|user| {
        user.external_id == own
    });
    agree("alias", one(node.get_by_aliases(&text).await), &|user| user.aliases.contains(&text));
    agree("handle", one(node.get_by_handle(&text).await), &|user| user.handle == own);
    agree("slug", one(node.get_by_tenant_slug(&(key % 2).to_string(), &text).await), &|user| {
        user.slug == own
    });
    agree("city", node.get_by_city(&text).await.unwrap(), &|user| user.city == own);
    agree("domain", node.get_by_domain(&domain).await.unwrap(), &|user| {
        user.domain().as_ref() == Some(&domain)
    });
    agree("tag", node.get_by_tags(&text).await.unwrap().into_iter().rev().collect(), &|user| {
        user.tags.contains(&text)
    });
    let batch = node.get_many_by_id(&[key, key + 1]).await.unwrap();
    agree("batch", batch.into_iter().flatten().collect(), &|user| {
        (key..key + 2).contains(&user.id)
    });
}
