//! A PostgreSQL server.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use tempfile::TempDir;

use super::process::Process;
use super::program;
use crate::port::Port;

/// A PostgreSQL server with an empty database, which trusts every connection.
pub struct Postgres {
    // Dropped in this order: the process ends before its directory and port go.
    _process: Process,
    _directory: TempDir,
    port: Port,
}

impl Postgres {
    /// Creates a database and waits until it accepts connections.
    pub async fn start() -> Self {
        let directory = TempDir::with_prefix("postgres-").expect("create a temporary directory");
        let account = leave_root(directory.path());
        let command = |name| {
            let mut command = Command::new(program::find(name));
            // The C locale keeps the log, which is read below, in English.
            command.current_dir(&directory).env("LC_ALL", "C").args(["-D", "data"]);
            if let Some((user, group)) = account {
                command.uid(user).gid(group);
            }
            command
        };

        let output = tokio::process::Command::from(command("initdb"))
            .args(["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync"])
            .kill_on_drop(true)
            .output()
            .await
            .expect("run initdb");
        assert!(
            output.status.success(),
            "initdb failed:\n{}",
            String::from_utf8_lossy(&output.stderr)
        );

        let port = Port::reserve();
        let mut server = command("postgres");
        server.arg(format!("--port={}", port.number())).args([
            "--listen_addresses=127.0.0.1",
            "--unix_socket_directories=",
            "--fsync=off",
        ]);
        // SIGKILL would leak its shared memory.
        let mut process = Process::spawn(&mut server, directory.path(), "QUIT");
        let since = Instant::now();
        while !process.log().contains("ready to accept connections") {
            process.wait_a_moment(since).await;
        }
        Self { _process: process, _directory: directory, port }
    }

    /// The port that it listens on.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The URL of the database, for its superuser.
    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port())
    }
}

/// PostgreSQL refuses to run as root. If root made `directory`, this gives it to another account,
/// and returns the ids of that user and group.
fn leave_root(directory: &Path) -> Option<(u32, u32)> {
    if directory.metadata().expect("inspect the directory").uid() != 0 {
        return None;
    }
    let id = |flag, name| {
        let output = Command::new("id").args([flag, name]).output().ok()?;
        String::from_utf8_lossy(&output.stdout).trim().parse().ok()
    };
    let (user, group) = ["postgres", "nobody"]
        .into_iter()
        .find_map(|name| id("-u", name).zip(id("-g", name)))
        .expect("PostgreSQL cannot run as root, and there is no user `postgres` or `nobody`");
    chown(directory, Some(user), Some(group)).expect("hand the directory over");
    Some((user, group))
}
