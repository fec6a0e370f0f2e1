//! The whole suite again, on each way to run Redis.

use cache_tests::servers::{Cluster, Redis, Sentinel};

use crate::fixture::Deployment;
use crate::{entities, values};

async fn run_suite(url: String, authority: Option<String>) {
    let deployment = Deployment::Redis { url, authority };
    entities::run_all(&deployment).await;
    values::run_all(&deployment).await;
}

#[tokio::test]
async fn cluster() {
    let cluster = Cluster::start().await;
    run_suite(cluster.url(), None).await;
}

#[tokio::test]
async fn sentinel() {
    let sentinel = Sentinel::builder().password("secret").start().await;
    run_suite(sentinel.url(), None).await;
}

#[tokio::test]
async fn tls() {
    let server = Redis::builder().tls().start().await;
    run_suite(server.url(), Some(server.certificates().ca.clone())).await;
}

#[tokio::test]
async fn valkey_on_another_database() {
    let server = Redis::builder().valkey().start().await;
    run_suite(format!("{}/3", server.url().trim_end_matches('/')), None).await;
}
