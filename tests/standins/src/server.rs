//! Running a router on a loopback socket.

use std::net::{Ipv4Addr, SocketAddr};

use axum::Router;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

/// A running server, which stops when this is dropped.
#[must_use = "the server stops when it is dropped"]
pub struct Server {
    address: SocketAddr,
    _running: oneshot::Sender<()>,
}

impl Server {
    /// `http://127.0.0.1:PORT`, with no trailing slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The port it listens on.
    pub fn port(&self) -> u16 {
        self.address.port()
    }
}

/// Serves `router` on a free loopback port.
pub async fn serve(router: Router) -> Server {
    serve_on(0, router).await
}

/// Serves `router` on the given loopback port. Panics if the port is taken.
pub async fn serve_on(port: u16, router: Router) -> Server {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .unwrap_or_else(|error| panic!("cannot listen on 127.0.0.1:{port}: {error}"));
    let address = listener
        .local_addr()
        .expect("a bound socket has an address");
    // Nagle's algorithm would add tens of milliseconds that no test asked for.
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let (running, stopped) = oneshot::channel();
    // Unlike aborting the task, a graceful shutdown also closes kept-alive connections.
    let server =
        axum::serve(listener, router).with_graceful_shutdown(async { stopped.await.unwrap_or(()) });
    tokio::spawn(server.into_future());
    Server {
        address,
        _running: running,
    }
}
