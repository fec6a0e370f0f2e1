//! The handlers for users and teams.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;

use super::error::ApiError;
use crate::user::{User, UserFields};
use crate::users::Users;

const MAX_BATCH: usize = 100;

type Reply<T> = Result<Json<T>, ApiError>;

pub async fn by_id(State(users): State<Users>, Path(id): Path<i64>) -> Reply<Arc<User>> {
    users.by_id(id).await?.map(Json).ok_or(ApiError::NotFound)
}

pub async fn by_external_id(
    State(users): State<Users>,
    Path(external_id): Path<String>,
) -> Reply<Arc<User>> {
    users.by_external_id(&external_id).await?.map(Json).ok_or(ApiError::NotFound)
}

pub async fn by_team_id(
    State(users): State<Users>,
    Path(team_id): Path<i64>,
) -> Reply<Vec<Arc<User>>> {
    Ok(Json(users.by_team_id(team_id).await?))
}

/// `?ids=1,2,3`
#[derive(Deserialize)]
pub struct Batch {
    ids: String,
}

pub async fn many_by_id(
    State(users): State<Users>,
    Query(batch): Query<Batch>,
) -> Reply<Vec<Option<Arc<User>>>> {
    let ids: Result<Vec<i64>, _> = batch.ids.split(',').map(str::parse).collect();
    let ids = ids.map_err(|_| ApiError::Invalid("ids must be integers, separated by commas"))?;
    if ids.len() > MAX_BATCH {
        return Err(ApiError::Invalid("too many ids"));
    }
    Ok(Json(users.many_by_id(&ids).await?))
}

pub async fn create(
    State(users): State<Users>,
    Json(fields): Json<UserFields>,
) -> Result<(StatusCode, Json<Arc<User>>), ApiError> {
    Ok((StatusCode::CREATED, Json(users.create(fields).await?)))
}

pub async fn update(
    State(users): State<Users>,
    Path(id): Path<i64>,
    Json(fields): Json<UserFields>,
) -> Reply<Arc<User>> {
    Ok(Json(users.update(id, fields).await?))
}
