//! One client's own path to every server of a deployment.

use memchr::memmem;

use super::Proxy;

const HOST: &[u8] = b"\n127.0.0.1\r\n";

/// A proxy for each server. Where a sentinel or a cluster node names a server, the client is given
/// that server's proxy. So a fault hits this client alone, and causes no failover.
pub struct Network {
    proxies: Vec<(u16, Proxy)>,
}

impl Network {
    /// Starts a proxy to each of these ports.
    pub fn start(ports: impl IntoIterator<Item = u16>) -> Self {
        let proxies: Vec<_> = ports.into_iter().map(|port| (port, Proxy::start(port))).collect();
        // A cluster gives a port as a number, and a sentinel as a string.
        let forms = |port: u16| [format!(":{port}\r"), format!("$5\r\n{port}\r")];
        let pairs = proxies
            .iter()
            .flat_map(|(port, proxy)| forms(*port).into_iter().zip(forms(proxy.port())));
        let aliases = Aliases(pairs.collect());
        for (_, proxy) in &proxies {
            proxy.state.aliases.get_or_init(|| aliases.clone());
        }
        Self { proxies }
    }

    /// `url` with each server's port replaced by its proxy's.
    pub fn url(&self, url: &str) -> String {
        self.proxies.iter().fold(url.to_owned(), |url, (port, proxy)| {
            url.replace(&format!("127.0.0.1:{port}"), &format!("127.0.0.1:{}", proxy.port()))
        })
    }

    /// The proxy in front of the server on `port`.
    pub fn proxy(&self, port: u16) -> &Proxy {
        let found = self.proxies.iter().find(|(target, _)| *target == port);
        &found.unwrap_or_else(|| panic!("no proxy leads to port {port}")).1
    }

    /// Every proxy.
    pub fn proxies(&self) -> impl Iterator<Item = &Proxy> {
        self.proxies.iter().map(|(_, proxy)| proxy)
    }
}

/// Texts and their replacements. All reserved ports have five digits, so no length changes.
#[derive(Clone)]
pub(super) struct Aliases(Vec<(String, String)>);

impl Aliases {
    /// A reply that names servers is short enough to arrive in one chunk.
    pub fn apply(&self, reply: &mut [u8]) {
        let hosts: Vec<_> = memmem::find_iter(reply, HOST).collect();
        for host in hosts {
            let rest = &mut reply[host + HOST.len()..];
            if let Some((_, alias)) =
                self.0.iter().find(|(port, _)| rest.starts_with(port.as_bytes()))
            {
                rest[..alias.len()].copy_from_slice(alias.as_bytes());
            }
        }
    }
}
