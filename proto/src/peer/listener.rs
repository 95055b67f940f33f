//! Taking connections from the cluster's other processes.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::ReceiverStream;

use super::credentials::{LINE_PROTOCOL, WRITE_BYTES};
use super::{Credentials, Health, LineStream, PATIENCE, Pings, Watched, kernel};

type Calls = ReceiverStream<io::Result<TlsStream<Watched>>>;

impl Credentials {
    /// The gRPC connections to `listener` that prove that they have the secret.
    pub fn admit(&self, listener: TcpListener, pings: Pings) -> Calls {
        self.admit_with_lines(listener, pings).0
    }

    /// The same, and apart from them those that are part of a line.
    pub fn admit_with_lines(
        &self,
        listener: TcpListener,
        pings: Pings,
    ) -> (Calls, mpsc::Receiver<LineStream>) {
        let ((calls, call_queue), (lines, line_queue)) = (mpsc::channel(16), mpsc::channel(16));
        let credentials = self.clone();
        tokio::spawn(async move {
            while !calls.is_closed() {
                let (stream, from) = accept(&listener).await;
                let (credentials, calls, lines) = (credentials.clone(), calls.clone(), lines.clone());
                tokio::spawn(async move {
                    let Some(stream) = credentials.shake_hands(stream, from).await else { return };
                    let (watched, tls) = stream.get_ref();
                    kernel::keep_warm(watched.socket());
                    if tls.alpn_protocol() == Some(LINE_PROTOCOL) {
                        lines.send(stream.into()).await.ok();
                    } else {
                        pings.prepare(watched.health());
                        calls.send(Ok(stream)).await.ok();
                    }
                });
            }
        });
        (ReceiverStream::new(call_queue), line_queue)
    }

    async fn shake_hands(&self, stream: TcpStream, from: SocketAddr) -> Option<TlsStream<Watched>> {
        kernel::prefer_bbr(&stream);
        let health = Health::default();
        let stream = Watched::new(stream, health.clone()).counted_in(&self.traffic);
        let handshake = self.acceptor.accept_with(stream, |tls| tls.set_buffer_limit(Some(WRITE_BYTES)));
        match health.patiently(PATIENCE, handshake).await {
            Some(Ok(stream)) => return Some(stream),
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::warn!(%from, %error, "turned away a peer that lacks this cluster's secret");
            }
            _ => tracing::debug!(%from, "a peer left before its handshake was done"),
        }
        None
    }
}

/// The next connection. Errors, such as running out of files, pass with time.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) if stream.set_nodelay(true).is_ok() => return (stream, from),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
