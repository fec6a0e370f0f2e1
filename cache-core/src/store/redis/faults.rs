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
        _ if detail.starts_with("DB index is out of range") => {
            Error::config(format!("{at} has no database with the number in the URL"))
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

/// For a connection that could not be opened. Ends that disagree about TLS seldom say so.
pub(super) fn describe_handshake(address: &Address, error: &RedisError, tls: bool) -> Error {
    let described = describe(address, error);
    if error.kind() != ErrorKind::Io || error.is_connection_refusal() {
        return described;
    }
    // The client hands on rustls's error as an I/O error, of which only the text is sure to be kept.
    let text = error.to_string();
    let hint = match (tls, error.is_timeout()) {
        (true, _) if text.contains("invalid peer certificate") => {
            return Error::config(format!(
                "the TLS certificate of Redis at {address} is not trusted: {error}"
            ));
        }
        (true, _) if text.contains("received fatal alert") => {
            return Error::config(format!(
                "Redis at {address} refused the TLS handshake; check the client certificate: {error}"
            ));
        }
        (true, true) => "a port without TLS does that too",
        (true, false) => "it may want a client certificate, or have no TLS on this port",
        (false, false) if error.is_connection_dropped() => "if it expects TLS, write rediss",
        (false, _) => return described,
    };
    Error::unavailable(format!("{described} ({hint})"))
}

pub(super) fn timed_out(address: &Address) -> Error {
    Error::unavailable(format!("Redis at {address} timed out"))
}

pub(super) fn too_old(address: &Address, version: &str) -> Error {
    Error::config(format!(
        "the server at {address} is too old ({version}): the cache needs Redis 7 or later, or Valkey"
    ))
}
