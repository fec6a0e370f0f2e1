//! The store's URL. No error here quotes it: any part of a mistyped URL may be a password.

use std::fmt;

use percent_encoding::percent_decode_str;

use crate::error::Error;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Credentials {
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Deployment {
    Single,
    Cluster,
    Sentinel { master_name: String },
}

pub(super) struct Url {
    pub(super) deployment: Deployment,
    pub(super) tls: bool,
    pub(super) credentials: Credentials,
    /// At least one.
    pub(super) seeds: Vec<Address>,
    pub(super) database: u32,
}

impl Url {
    pub(super) fn parse(url: &str) -> Result<Self, Error> {
        let bad_scheme = || {
            wrong(
                "it must start with redis://, redis+cluster:// or redis+sentinel://, or rediss for TLS",
            )
        };
        let (scheme, rest) = url.trim().split_once("://").ok_or_else(bad_scheme)?;
        let scheme = scheme.to_ascii_lowercase();
        let (transport, mode) = scheme.split_once('+').unwrap_or((&scheme, "single"));
        let (userinfo, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if rest.contains(['?', '#']) {
            return Err(wrong("it takes no parameters; use RedisStore::builder for settings"));
        }
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let mut path = path.split('/').filter(|part| !part.is_empty());
        let (deployment, default_port) = match (transport, mode) {
            ("redis" | "rediss", "single") => (Deployment::Single, 6379),
            ("redis" | "rediss", "cluster") => (Deployment::Cluster, 6379),
            ("redis" | "rediss", "sentinel") => {
                let name = path.next().ok_or_else(|| {
                    wrong("the master's name must follow the sentinels: /master-name")
                })?;
                (Deployment::Sentinel { master_name: decode(name)? }, 26379)
            }
            _ => return Err(bad_scheme()),
        };
        let seeds = hosts.split(',').map(|host| address(host, default_port));
        let seeds: Vec<_> = seeds.collect::<Result<_, _>>()?;
        let database = path.next().map_or(Ok(0), str::parse).ok().filter(|_| path.next().is_none());
        let database = database.ok_or_else(|| wrong("the database is not a number"))?;
        if deployment == Deployment::Single && seeds.len() > 1 {
            return Err(wrong("several hosts need redis+cluster:// or redis+sentinel://"));
        }
        if deployment == Deployment::Cluster && database != 0 {
            return Err(wrong("a cluster has only database 0"));
        }
        let (username, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
        let optional = |text: &str| (!text.is_empty()).then(|| decode(text)).transpose();
        Ok(Self {
            deployment,
            tls: transport == "rediss",
            credentials: Credentials {
                username: optional(username)?,
                password: optional(password)?,
            },
            seeds,
            database,
        })
    }
}

fn address(text: &str, default_port: u16) -> Result<Address, Error> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
        None => (text, Some(default_port)),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']').to_owned();
    if host.is_empty() || host.contains(char::is_whitespace) {
        return Err(wrong("a host is missing or has a space in it"));
    }
    let port = port.ok_or_else(|| wrong("a port is not a number from 1 to 65535"))?;
    Ok(Address { host, port })
}

fn decode(text: &str) -> Result<String, Error> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| wrong("a percent-encoded part is not UTF-8"))?.into_owned())
}

fn wrong(why: &str) -> Error {
    Error::config(format!("the Redis URL is wrong: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_part() {
        let url = Url::parse("rediss+sentinel://app:p%40s/s@word@[::1]:5000,b/main/3").unwrap();
        let seeds: Vec<_> = url.seeds.iter().map(Address::to_string).collect();
        assert_eq!(seeds, ["[::1]:5000", "b:26379"]);
        assert_eq!(url.deployment, Deployment::Sentinel { master_name: "main".into() });
        assert_eq!(url.credentials.username.as_deref(), Some("app"));
        assert_eq!(url.credentials.password.as_deref(), Some("p@s/s@word"));
        assert_eq!((url.tls, url.database), (true, 3));
    }
}
