//! A way for the test, which is at no site, to reach a server as a neighbour at its site does: across no line.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::Site;

/// Small, so that a viewer who stops reading soon holds the server back, as it would without a door.
const BUFFER_BYTES: u32 = 64 * 1024;

/// Listens at a loopback address of the test's own, and passes connections on to the same address at `site`.
/// So one URL serves both the test and the programs at that site. The future never ends.
pub fn let_in(address: SocketAddr, site: Site) -> impl Future<Output = ()> {
    let listener = listen(address).unwrap();
    async move {
        loop {
            let (outer, _) = listener.accept().await.unwrap();
            tokio::spawn(pass_on(outer, site.within(TcpSocket::new_v4).unwrap(), address));
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.set_send_buffer_size(BUFFER_BYTES)?;
    socket.bind(address)?;
    socket.listen(1024)
}

async fn pass_on(mut outer: TcpStream, inner: TcpSocket, address: SocketAddr) -> io::Result<()> {
    inner.set_recv_buffer_size(BUFFER_BYTES)?;
    let mut inner = inner.connect(address).await?;
    inner.set_nodelay(true)?;
    outer.set_nodelay(true)?;

    let chunk_bytes = BUFFER_BYTES as usize;
    tokio::io::copy_bidirectional_with_sizes(&mut outer, &mut inner, chunk_bytes, chunk_bytes).await?;
    Ok(())
}
