//! One keep-alive HTTP connection.

use std::net::SocketAddr;

use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpStream;

pub struct Client(SendRequest<Full<Bytes>>);

pub struct Reply {
    pub status: u16,
    pub body: Bytes,
}

impl Client {
    pub async fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.expect("connect to the service");
        stream.set_nodelay(true).expect("set up the connection");
        let (sender, connection) =
            http1::handshake(TokioIo::new(stream)).await.expect("set up HTTP");
        tokio::spawn(connection);
        Self(sender)
    }

    pub async fn send(&mut self, method: Method, path: &str, body: Option<&Value>) -> Reply {
        let request = Request::builder().method(method).uri(path).header("host", "localhost");
        let request = match body {
            Some(body) => {
                request.header("content-type", "application/json").body(body.to_string().into())
            }
            None => request.body(Full::default()),
        };
        self.0.ready().await.expect("an open connection");
        let response = self.0.send_request(request.expect("a request")).await.expect("a response");
        let status = response.status().as_u16();
        Reply { status, body: response.collect().await.expect("a body").to_bytes() }
    }
}

impl Reply {
    /// The body of a reply that must have this status.
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{:?}", self.body);
        serde_json::from_slice(&self.body).expect("a JSON body")
    }
}

/// The body of a write.
pub fn user_fields(external_id: &str, team_id: i64, name: &str) -> Value {
    json!({ "external_id": external_id, "team_id": team_id, "name": name })
}
