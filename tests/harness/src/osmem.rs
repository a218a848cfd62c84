//! `osmem-server`, an in-memory server with OpenSearch's API.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::body::Body;
use axum::response::Response;
use axum::{Extension, Router};
use shelfstream_standins::{Seen, Wire};

use crate::root;

/// A server on a free loopback port. It ends when this is dropped.
pub struct Osmem {
    port: u16,
    process: Child,
}

impl Osmem {
    /// Starts one, empty.
    pub async fn start() -> Result<Self> {
        // The wheel has no entry point; its binary lies inside the package.
        let pythons = std::fs::read_dir(root().join(".tools/search/lib"))
            .into_iter()
            .flatten()
            .flatten();
        let mut programs = pythons.map(|python| {
            python
                .path()
                .join("site-packages/osmem_server/bin/osmem-server")
        });
        let program = programs
            .find(|path| path.exists())
            .context("osmem-server is not installed; run `make tools`")?;
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut command = Command::new(program);
        // It watches its input, and so ends even if we are killed.
        command
            .args(["-addr", &format!("127.0.0.1:{port}")])
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        let mut server = Self {
            port,
            process: command.spawn()?,
        };
        for _ in 0..600 {
            if server.process.try_wait()?.is_some() {
                break;
            }
            if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                return Ok(server);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bail!("osmem-server did not start on port {port}")
    }

    /// `http://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The server behind `wire`, with its log and its faults.
    pub fn behind(&self, wire: &Wire) -> Router {
        let url = self.url();
        let client = reqwest::Client::builder()
            .no_proxy()
            .build()
            .expect("a plain client");
        wire.wrap(Router::new().fallback(
            async move |uri: http::Uri, Extension(seen): Extension<Seen>| {
                let request = client.request(
                    seen.method.parse().expect("a method"),
                    format!("{url}{uri}"),
                );
                let request = request.header(
                    "content-type",
                    seen.header("content-type").unwrap_or("application/json"),
                );
                let reply = request
                    .body(seen.body)
                    .send()
                    .await
                    .expect("osmem-server answers");
                let head = Response::builder().status(reply.status());
                head.body(Body::from(reply.bytes().await.expect("a whole reply")))
                    .expect("a valid reply")
            },
        ))
    }
}

impl Drop for Osmem {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
