//! A TCP proxy that delays, cuts, silences, holds and counts what passes to one loopback port.
//!
//! A connection is a *subscriber* from the moment that it sends `SSUBSCRIBE`. Replicas in a proxied
//! cluster have to connect through the proxy too; once they have introduced themselves, their links
//! are spared every fault, gate and count.

mod connection;
mod counter;
mod gate;
mod network;
mod state;
#[cfg(test)]
mod tests;
mod window;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;

pub use self::counter::RoundTrips;
pub use self::gate::Gate;
pub use self::network::Network;
use self::state::{Direction, Kind, Link, State};
use crate::port::Port;

/// A running proxy. Dropping it closes every connection.
pub struct Proxy {
    state: Arc<State>,
    target: Arc<AtomicU16>,
    all_round_trips: RoundTrips,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    port: Port,
}

impl Proxy {
    /// Starts a proxy to the port `target` of 127.0.0.1.
    pub fn start(target: u16) -> Self {
        let port = Port::reserve();
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port.number()))
            .expect("bind the proxy");
        listener.set_nonblocking(true).expect("set up the listener");
        let state = Arc::new(State::default());
        let (stop, stopped) = oneshot::channel();
        let target = Arc::new(AtomicU16::new(target));
        let serving = serve(listener, target.clone(), state.clone());
        // Like a real network, it keeps going while the test's runtime is blocked.
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .expect("start the proxy's runtime");
            runtime.spawn(serving);
            let _ = runtime.block_on(stopped);
        });
        Self {
            all_round_trips: state.counters.add(b""),
            state,
            target,
            running: Some((stop, thread)),
            port,
        }
    }

    /// Leads new connections to another port, as a changed DNS name would. Open ones stay.
    pub fn redirect(&self, target: u16) {
        self.target.store(target, SeqCst);
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// A `redis://` URL without credentials that leads through the proxy.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port())
    }

    /// Adds this latency in each direction, so a round trip grows by twice as much.
    pub fn delay(&self, delay: Duration) {
        self.state.set_faults(|faults| faults.delay = delay);
    }

    /// Closes every connection, losing what it had in flight, and closes new ones on arrival.
    pub fn cut(&self) {
        self.state.set_faults(|faults| faults.all = Link::Cut);
    }

    /// Keeps sockets open and accepts new ones, but carries nothing, not even a close.
    ///
    /// As with TCP, the bytes arrive after [`restore`](Self::restore). To lose them, cut first.
    pub fn silence(&self) {
        self.state.set_faults(|faults| faults.all = Link::Silent);
    }

    /// Like [`cut`](Self::cut), for subscribers only. A new `SSUBSCRIBE` never reaches the server.
    pub fn cut_subscribers(&self) {
        self.state.set_faults(|faults| faults.subscribers = Link::Cut);
    }

    /// Like [`silence`](Self::silence), for subscribers only.
    pub fn silence_subscribers(&self) {
        self.state.set_faults(|faults| faults.subscribers = Link::Silent);
    }

    /// Ends every delay, cut and silence. Gates stay as they are.
    pub fn restore(&self) {
        self.state.set_faults(|faults| *faults = Default::default());
    }

    /// Holds the next chunk from a client that contains `needle`, and all behind it.
    ///
    /// Once released, it reaches the server even if the client has gone.
    pub fn hold_request(&self, needle: impl AsRef<[u8]>) -> Gate {
        self.state.gates.arm(Direction::Request, needle.as_ref())
    }

    /// Holds the next chunk from the server that contains `needle`, and all behind it.
    pub fn hold_reply(&self, needle: impl AsRef<[u8]>) -> Gate {
        self.state.gates.arm(Direction::Reply, needle.as_ref())
    }

    /// Round trips so far: bursts from a client that start a connection or follow a reply.
    ///
    /// Subscribers are left out, but for their handshake before `SSUBSCRIBE`.
    pub fn round_trips(&self) -> u64 {
        self.all_round_trips.get()
    }

    /// Counts, from now on, the round trips whose request contains `needle`.
    pub fn count_round_trips(&self, needle: impl AsRef<[u8]>) -> RoundTrips {
        self.state.counters.add(needle.as_ref())
    }

    /// Open connections, subscribers included.
    pub fn connections(&self) -> usize {
        self.state.count(Kind::Command) + self.subscribers()
    }

    /// Open connections that have subscribed.
    pub fn subscribers(&self) -> usize {
        self.state.count(Kind::Subscriber)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn serve(listener: std::net::TcpListener, target: Arc<AtomicU16>, state: Arc<State>) {
    let listener = TcpListener::from_std(listener).expect("set up the listener");
    loop {
        match listener.accept().await {
            Ok((client, _)) => {
                drop(tokio::spawn(connection::carry(client, target.load(SeqCst), state.clone())))
            }
            // A client that gave up, or a shortage of descriptors: both pass.
            Err(_) => tokio::time::sleep(Duration::from_millis(1)).await,
        }
    }
}
