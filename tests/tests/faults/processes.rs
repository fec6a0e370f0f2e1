//! Nodes as separate processes.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use cache_tests::servers::Redis;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::support::{entity_keys, finishes};

struct Node {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Node {
    async fn start(redis: &Redis, database: &Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_node"));
        command.arg(redis.url()).arg(database).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.kill_on_drop(true).spawn().unwrap();
        let mut node =
            Self { output: BufReader::new(process.stdout.take().unwrap()).lines(), process };
        node.expect(&["ready"]).await;
        node
    }

    async fn ask(&mut self, request: &str, replies: &[&str]) {
        let input = self.process.stdin.as_mut().unwrap();
        input.write_all(format!("{request}\n").as_bytes()).await.unwrap();
        self.expect(replies).await;
    }

    async fn expect(&mut self, replies: &[&str]) {
        for reply in replies {
            assert_eq!(finishes(self.output.next_line()).await.unwrap().as_deref(), Some(*reply));
        }
    }
}

#[tokio::test]
async fn the_others_carry_on_when_a_process_is_killed_in_mid_load() {
    let (redis, database) = (Redis::start().await, tempfile::NamedTempFile::new().unwrap());
    let start = || Node::start(&redis, database.path());
    let (mut victim, mut a, mut b) = tokio::join!(start(), start(), start());

    fs::write(&database, "hang").unwrap();
    victim.ask("get", &["loading"]).await;
    assert_eq!(entity_keys(&redis).await.len(), 1, "it holds the lease");
    fs::write(&database, "first").unwrap();
    a.ask("get", &[]).await;
    victim.process.kill().await.unwrap();

    a.expect(&["loading", "first"]).await;
    b.ask("get", &["first"]).await;

    fs::write(&database, "second").unwrap();
    a.ask("invalidate", &["done"]).await;
    b.ask("sync", &["done"]).await;
    b.ask("get", &["loading", "second"]).await;
    a.ask("get", &["second"]).await;
    start().await.ask("get", &["second"]).await;
}
