//! The routes.

mod error;
mod health;
mod users;

use axum::Router;
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusHandle;

use crate::users::Users;

pub fn router(state: Users, metrics: PrometheusHandle) -> Router {
    Router::new()
        .route("/users", get(users::many_by_id).post(users::create))
        .route("/users/{id}", get(users::by_id).put(users::update))
        .route("/users/by-external-id/{external_id}", get(users::by_external_id))
        .route("/teams/{team_id}/users", get(users::by_team_id))
        .route("/health/live", get(health::live))
        .route("/health/ready", get(health::ready))
        .route("/metrics", get(async move || metrics.render()))
        .with_state(state)
}
