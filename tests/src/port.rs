//! Loopback ports that tests running in parallel cannot take from each other.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;

use tokio::net::TcpSocket;

/// Below the ephemeral range, or an outgoing connection could take the port of a killed server.
const RANGE: Range<u16> = 10_000..32_000;

/// A TCP port number that stays ours until dropped, even while nothing listens on it.
pub(crate) struct Port {
    number: u16,
    /// The UDP port of the same number is a lock across processes that a crash cannot leave behind.
    _lock: UdpSocket,
}

impl Port {
    pub(crate) fn reserve() -> Self {
        // A generator of its own leaves the sequence of a seeded test alone.
        let mut random = fastrand::Rng::new();
        (0..1_000)
            .find_map(|_| Self::try_reserve(random.u16(RANGE)).ok())
            .expect("no free loopback port")
    }

    fn try_reserve(number: u16) -> std::io::Result<Self> {
        let address = (Ipv4Addr::LOCALHOST, number).into();
        let lock = UdpSocket::bind(address)?;
        // The probe never listens: a child forked at this moment would keep the port busy.
        let probe = TcpSocket::new_v4()?;
        probe.set_reuseaddr(true)?;
        probe.bind(address)?;
        Ok(Self { number, _lock: lock })
    }

    pub(crate) fn number(&self) -> u16 {
        self.number
    }
}
