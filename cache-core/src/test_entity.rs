//! An entity for the unit tests.

use std::convert::Infallible;

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize, crate::MultiIndexCache)]
#[cache(crate = crate)]
pub(crate) struct Row {
    #[cache(primary)]
    pub(crate) id: u64,
    #[cache(unique)]
    pub(crate) email: String,
    #[cache(index)]
    pub(crate) team: u64,
    pub(crate) version: u64,
}

impl Row {
    pub(crate) fn new(id: u64, email: &str, version: u64) -> Self {
        Self { id, email: email.into(), team: 1, version }
    }
}

pub(crate) struct NoRows;

impl RowLoader for NoRows {
    type Error = Infallible;

    async fn by_id(&self, _: &u64) -> Result<Option<Row>, Infallible> {
        Ok(None)
    }

    async fn by_email(&self, _: &str) -> Result<Option<Row>, Infallible> {
        Ok(None)
    }

    async fn by_team(&self, _: &u64) -> Result<Vec<Row>, Infallible> {
        Ok(Vec::new())
    }
}
