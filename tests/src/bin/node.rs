//! A node as a process, for tests that kill one: `node <Redis URL> <file>`.
//!
//! The file is a database of one row. Each line of input is `get`, `invalidate` or `sync`.

use std::path::PathBuf;
use std::time::Duration;

use multi_index_cache::{BoxError, MultiIndexCache, RedisStore};
use serde::{Deserialize, Serialize};
use tokio::io::{self, AsyncBufReadExt, BufReader};

#[derive(Serialize, Deserialize, MultiIndexCache)]
struct Note {
    #[cache(primary)]
    id: u64,
    text: String,
}

struct File(PathBuf);

impl NoteLoader for File {
    type Error = io::Error;

    async fn by_id(&self, id: &u64) -> io::Result<Option<Note>> {
        let text = tokio::fs::read_to_string(&self.0).await?;
        println!("loading");
        if text == "hang" {
            std::future::pending::<()>().await;
        }
        Ok(Some(Note { id: *id, text }))
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let mut arguments = std::env::args().skip(1);
    let (url, path) = arguments.next().zip(arguments.next()).ok_or("usage: node <URL> <file>")?;
    let patience = Duration::from_secs(30);
    let store =
        RedisStore::builder(url).timeout(patience).connect_timeout(patience).connect().await?;
    let notes = NoteCache::builder(File(path.into())).store(store);
    let notes = notes.load_lease(Duration::from_secs(2)).build().await?;
    println!("ready");

    let mut requests = BufReader::new(io::stdin()).lines();
    while let Some(request) = requests.next_line().await? {
        let reply = match request.as_str() {
            "get" => notes.get_by_id(&1).await?.ok_or("no note")?.text.clone(),
            "invalidate" => notes.invalidate_by_id(&1).await.map(|()| "done".to_owned())?,
            "sync" => notes.sync().await.map(|()| "done".to_owned())?,
            _ => return Err("unknown request".into()),
        };
        println!("{reply}");
    }
    Ok(())
}
