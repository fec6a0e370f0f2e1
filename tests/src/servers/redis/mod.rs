//! One Redis or Valkey server. Clusters and Sentinel groups are made of these.

mod admin;
mod builder;
mod replication;
mod tls;

use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;

use tempfile::TempDir;

pub use self::builder::RedisBuilder;
pub use self::tls::Certificates;
use super::process::Process;
use super::program;
use crate::port::Port;

const CONFIG_FILE: &str = "redis.conf";
const SOCKET_FILE: &str = "admin.sock";

/// A server that writes a snapshot only when it is told to `SAVE`.
pub struct Redis {
    // Dropped in this order: the process ends before its directory and port go.
    process: Mutex<Option<Process>>,
    directory: TempDir,
    port: Port,
    certificates: Option<Certificates>,
    settings: RedisBuilder,
}

impl Redis {
    /// Starts a server with the default settings.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// Settings to start a server with.
    pub fn builder() -> RedisBuilder {
        RedisBuilder::default()
    }

    /// The port that it listens on, which stays the same over restarts.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Its `redis://` or `rediss://` URL, with credentials.
    pub fn url(&self) -> String {
        self.url_through(self.port())
    }

    /// The same URL with another port, such as a proxy's.
    pub fn url_through(&self, port: u16) -> String {
        let scheme = if self.certificates.is_some() { "rediss" } else { "redis" };
        format!("{scheme}://{}", self.authority([port]))
    }

    /// The credentials and hosts of a URL.
    pub(super) fn authority(&self, ports: impl IntoIterator<Item = u16>) -> String {
        let credentials = match (&self.settings.user, &self.settings.password) {
            (Some((name, password)), _) => format!("{}:{}@", escape(name), escape(password)),
            (None, Some(password)) => format!(":{}@", escape(password)),
            (None, None) => String::new(),
        };
        let hosts: Vec<_> = ports.into_iter().map(|port| format!("127.0.0.1:{port}")).collect();
        credentials + &hosts.join(",")
    }

    /// The certificates of a server that was started with TLS.
    pub fn certificates(&self) -> &Certificates {
        self.certificates.as_ref().expect("the server was started without TLS")
    }

    /// Whether it has not been killed since it last started.
    pub fn is_running(&self) -> bool {
        self.process.lock().unwrap().is_some()
    }

    /// Ends it with SIGKILL, and returns when it is gone.
    pub fn kill(&self) {
        self.process.lock().unwrap().take();
    }

    /// Kills it if it runs, then starts it on the same port, from its last snapshot if it has one.
    pub async fn restart(&self) {
        self.kill();
        let name = if self.settings.valkey { "valkey-server" } else { "redis-server" };
        let mut command = Command::new(program::find(name));
        command.arg(CONFIG_FILE).args(&self.settings.args);
        let mut process = Process::spawn(&mut command, self.directory.path(), "KILL");
        let since = Instant::now();
        while self.try_command::<()>(&["PING"]).await.is_err() {
            process.wait_a_moment(since).await;
        }
        *self.process.lock().unwrap() = Some(process);
    }
}

fn escape(text: &str) -> String {
    text.bytes()
        .map(|byte| match byte {
            b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'_' => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        })
        .collect()
}
