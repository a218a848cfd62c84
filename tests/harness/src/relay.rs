//! Lets the containers of one Docker network reach a server that listens on loopback.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use ipnet::IpNet;
use tokio::net::{TcpListener, TcpStream};

/// Listens on a free port of `host`, this machine's address on that network, for as long as the runtime lasts.
///
/// Linux accepts packets for any of its addresses on any interface, so a neighbour with a route could connect too.
/// Whoever is not among `clients` is therefore hung up on.
pub fn open(host: &str, clients: IpNet, port: u16) -> Result<SocketAddr> {
    let listener = std::net::TcpListener::bind((host, 0))
        .with_context(|| format!("cannot listen on {host}"))?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let listener = TcpListener::from_std(listener)?;
    tokio::spawn(async move {
        while let Ok((client, peer)) = listener.accept().await {
            if clients.contains(&peer.ip()) {
                tokio::spawn(forward(client, port));
            }
        }
    });
    Ok(address)
}

async fn forward(mut client: TcpStream, port: u16) -> std::io::Result<()> {
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut client, &mut server)
        .await
        .map(drop)
}
