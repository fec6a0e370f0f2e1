//! TLS, and what happens when the two ends do not trust each other.

use std::time::Duration;

use cache_tests::servers::Redis;
use multi_index_cache::{ErrorKind, RedisStoreBuilder};

use crate::support::*;

fn trusting(redis: &Redis, authority: &Redis) -> RedisStoreBuilder {
    patient(&redis.url()).tls_root_certificates(authority.certificates().ca.clone())
}

fn showing(store: RedisStoreBuilder, issuer: &Redis) -> RedisStoreBuilder {
    let certificates = issuer.certificates();
    store.tls_client_identity(
        certificates.client_certificate.clone(),
        certificates.client_key.clone(),
    )
}

async fn works_through_a_restart(redis: &Redis, store: RedisStoreBuilder) {
    let (store, database) = (store.connect().await.unwrap(), Database::default());
    let node = || database.builder(&store).build();
    let (a, b) = (node().await.unwrap(), node().await.unwrap());
    database.assert_recovered(&a, &b).await;
    redis.restart().await;
    database.assert_recovered(&a, &b).await;
}

async fn refusal(store: RedisStoreBuilder) -> (ErrorKind, String) {
    let error = finishes(store.connect()).await.unwrap_err();
    (error.kind(), error.to_string())
}

#[tokio::test]
async fn tls_with_a_private_authority_and_a_password() {
    let redis = Redis::builder().tls().password("secret").start().await;
    works_through_a_restart(&redis, trusting(&redis, &redis)).await;
}

#[tokio::test]
async fn tls_with_a_client_certificate() {
    let redis = Redis::builder().client_certificates().start().await;
    works_through_a_restart(&redis, showing(trusting(&redis, &redis), &redis)).await;
}

#[tokio::test]
async fn a_server_from_an_untrusted_authority_is_refused_even_by_a_lazy_start() {
    let (redis, other) =
        (Redis::builder().tls().start().await, Redis::builder().tls().start().await);
    for store in [trusting(&redis, &other), patient(&redis.url())] {
        let (kind, text) = refusal(store.lazy(true)).await;
        assert_eq!(kind, ErrorKind::Config, "{text}");
        assert!(text.contains("certificate"), "{text}");
    }
}

#[tokio::test]
async fn a_missing_or_foreign_client_certificate_is_an_error_that_points_at_tls() {
    let redis = Redis::builder().client_certificates().start().await;
    let other = Redis::builder().tls().start().await;
    for store in [trusting(&redis, &redis), showing(trusting(&redis, &redis), &other)] {
        let (_, text) = refusal(store).await;
        assert!(text.contains("client certificate"), "{text}");
    }
}

#[tokio::test]
async fn certificates_that_are_not_pem_are_a_wrong_setting() {
    let redis = Redis::builder().tls().start().await;
    let stores = [
        patient(&redis.url()).tls_root_certificates("not PEM"),
        trusting(&redis, &redis).tls_client_identity("not PEM", "secret key"),
    ];
    for store in stores {
        let (kind, text) = refusal(store.lazy(true)).await;
        assert_eq!(kind, ErrorKind::Config, "{text}");
        assert!(!text.contains("secret"), "{text}");
    }
}

#[tokio::test]
async fn tls_on_one_end_only_is_an_error_that_points_at_tls() {
    let (plain, tls) = (Redis::start().await, Redis::builder().tls().start().await);
    let authority = || tls.certificates().ca.clone();
    let to_plain =
        patient(&plain.url().replace("redis:", "rediss:")).tls_root_certificates(authority());
    let stores = [
        patient(&tls.url().replace("rediss:", "redis:")),
        to_plain.connect_timeout(Duration::from_millis(300)),
        patient(&plain.url()).tls_root_certificates(authority()),
    ];
    for store in stores {
        let (_, text) = refusal(store).await;
        assert!(text.contains("TLS"), "{text}");
    }
}
