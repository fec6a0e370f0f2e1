//! Requests per second and database queries, with the cache and without.
//!
//! ```sh
//! cargo test -p cache-service --release -- --ignored --nocapture
//! ```
//!
//! Both services get the same requests, in rounds that take turns, so that a change in the
//! machine's load falls on both. Each connection sends a request when it has the last answer.

use std::time::{Duration, Instant};

use cache_tests::servers::{Postgres, Redis};
use fastrand::Rng;
use hyper::Method;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::client::user_fields;
use crate::process::Service;
use crate::seed::{TEAM_SIZE, seed};

const USERS: i64 = 10_000;
const CONNECTIONS: usize = 32;
const ROUNDS: usize = 5;
const REQUESTS_PER_ROUND: usize = 20_000;
const WRITE_PERCENTAGES: [u32; 3] = [0, 1, 10];
const TIME_LIMIT: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct Request {
    method: Method,
    path: String,
    body: Option<Value>,
}

struct Round {
    per_second: f64,
    queries: u64,
}

#[tokio::test]
#[ignore = "a measurement: run it in release mode on a quiet machine"]
async fn load_with_and_without_the_cache() {
    timeout(TIME_LIMIT, compare()).await.expect("the load test ends within its time limit");
}

async fn compare() {
    // Servers of their own, so that one service's writes do not invalidate the other's cache.
    let (cached_database, plain_database, redis, plain_redis) =
        tokio::join!(Postgres::start(), Postgres::start(), Redis::start(), Redis::start());
    tokio::join!(seed(&cached_database, USERS), seed(&plain_database, USERS));
    let cached = Service::start(&cached_database, &[("REDIS_URL", &redis.url())]).await;
    cached.wait_for_status("/health/ready", 200).await;
    let plain = Service::uncached(&plain_database, &plain_redis).await;

    let profile = if cfg!(debug_assertions) { "debug" } else { "release" };
    println!(
        "\n{USERS} users, {CONNECTIONS} connections, {profile} build. Rates are the median (range) of \
         {ROUNDS} rounds of {REQUESTS_PER_ROUND} requests; queries are their sum.\n\n\
         | writes | requests/s, no cache | requests/s, cache | ratio | queries, no cache | queries, cache |\n\
         |---:|---:|---:|---:|---:|---:|"
    );
    let mut random = Rng::with_seed(1);
    for write_percentage in WRITE_PERCENTAGES {
        let (mut with, mut without) = (Vec::new(), Vec::new());
        for service in [&cached, &plain] {
            run(service, &warm_up()).await;
        }
        for round in 0..ROUNDS {
            let requests: Vec<_> =
                (0..REQUESTS_PER_ROUND).map(|_| pick(&mut random, write_percentage)).collect();
            let mut turns = [(&cached, &mut with), (&plain, &mut without)];
            turns.rotate_left(round % 2);
            for (service, rounds) in turns {
                rounds.push(run(service, &requests).await);
            }
        }
        let (with, without) = (Summary::of(with), Summary::of(without));
        let ratio = with.median / without.median;
        println!(
            "| {write_percentage}% | {} | {} | {ratio:.1}x | {} | {} |",
            without.rate, with.rate, without.queries, with.queries
        );
        // The feed reloads the written rows even when the cache is off.
        let requests = (ROUNDS * REQUESTS_PER_ROUND) as u64;
        let most_reloads = 2 * requests * u64::from(write_percentage) / 100;
        assert!((requests..=requests + most_reloads).contains(&without.queries));
        assert!(with.queries < without.queries);
    }
}

fn get(path: String) -> Request {
    Request { method: Method::GET, path, body: None }
}

/// Every team's list, which brings every user with it.
fn warm_up() -> Vec<Request> {
    (0..USERS / TEAM_SIZE).map(|team| get(format!("/teams/{team}/users"))).collect()
}

/// Users are picked evenly. Of the reads, 60% are by id, 30% by external id and 10% team lists.
/// A write renames a user.
fn pick(random: &mut Rng, write_percentage: u32) -> Request {
    let id = random.i64(1..=USERS);
    let team = (id - 1) / TEAM_SIZE;
    if random.u32(0..100) < write_percentage {
        let fields = user_fields(&format!("sso-{id}"), team, &format!("User {}", random.u16(..)));
        return Request { method: Method::PUT, path: format!("/users/{id}"), body: Some(fields) };
    }
    get(match random.u32(0..100) {
        0..60 => format!("/users/{id}"),
        60..90 => format!("/users/by-external-id/sso-{id}"),
        _ => format!("/teams/{team}/users"),
    })
}

async fn run(service: &Service, requests: &[Request]) -> Round {
    let mut shares = Vec::new();
    for share in requests.chunks(requests.len().div_ceil(CONNECTIONS)) {
        shares.push((service.connect().await, share.to_vec()));
    }
    let queries_before = service.database_queries().await;
    let started = Instant::now();
    let mut connections = JoinSet::new();
    for (mut client, share) in shares {
        connections.spawn(async move {
            for Request { method, path, body } in share {
                let reply = client.send(method, &path, body.as_ref()).await;
                assert_eq!(reply.status, 200, "{path}");
            }
        });
    }
    connections.join_all().await;
    let per_second = requests.len() as f64 / started.elapsed().as_secs_f64();
    Round { per_second, queries: service.database_queries().await - queries_before }
}

struct Summary {
    median: f64,
    rate: String,
    queries: u64,
}

impl Summary {
    fn of(mut rounds: Vec<Round>) -> Self {
        rounds.sort_by(|one, other| one.per_second.total_cmp(&other.per_second));
        let [lowest, median, highest] =
            [0, rounds.len() / 2, rounds.len() - 1].map(|rank| rounds[rank].per_second);
        let rate = format!("{median:.0} ({lowest:.0} to {highest:.0})");
        Self { median, rate, queries: rounds.iter().map(|round| round.queries).sum() }
    }
}
