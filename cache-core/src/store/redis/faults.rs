//! Turns the client's errors into ours. A server's own words may quote a key, so they stay out.

use redis::{ErrorKind, RedisError};

use super::address::Address;
use crate::error::Error;

pub(super) fn describe(address: &Address, error: &RedisError) -> Error {
    let at = format!("Redis at {address}");
    let detail = error.detail().unwrap_or_default();
    match (error.kind(), error.code()) {
        (ErrorKind::RESP3NotSupported, _) => too_old(address, "from before version 6"),
        (ErrorKind::AuthenticationFailed, _) | (_, Some("NOAUTH" | "WRONGPASS")) => Error::config(
            format!("{at} refused the authentication: check the user name and password"),
        ),
        (_, Some(code))
            if code == "NOPERM"
                || detail.contains("ACL")
                || detail.contains("The user executing") =>
        {
            Error::config(format!(
                "{at} denied a command, key or channel (NOPERM): the ACL user lacks a permission"
            ))
        }
        (_, Some("OOM")) => Error::unavailable(format!("{at} is out of memory (OOM)")),
        (_, Some("ASK" | "TRYAGAIN")) => {
            Error::unavailable(format!("{at} is moving a slot to another master"))
        }
        (_, Some(code)) => Error::unavailable(format!("{at} answered with the error {code}")),
        _ if error.is_timeout() => timed_out(address),
        (ErrorKind::Io, _) => Error::unavailable(format!("cannot reach {at}: {error}")),
        (ErrorKind::InvalidClientConfig, _) => Error::config(format!("cannot use {at}: {error}")),
        _ => Error::unavailable(format!(
            "{at} gave a reply that makes no sense ({})",
            error.category()
        )),
    }
}

pub(super) fn timed_out(address: &Address) -> Error {
    Error::unavailable(format!("Redis at {address} timed out"))
}

pub(super) fn too_old(address: &Address, version: &str) -> Error {
    Error::config(format!(
        "the server at {address} is too old ({version}): the cache needs Redis 7 or later, or Valkey"
    ))
}
