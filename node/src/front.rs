//! The one port for viewers and clients: HTTP/1.1, HTTP/2 and gRPC together.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use matinee_proto::{Failure, peer};
use tokio::net::TcpListener;
use tower::Layer;

use crate::{Node, grpc, http};

const HEADER_PATIENCE: Duration = Duration::from_secs(30);
/// An HTTP/2 client that has vanished is found out, and its grants freed, within these two together.
const PING_EVERY: Duration = Duration::from_secs(15);
const PING_PATIENCE: Duration = Duration::from_secs(45);
/// What may wait for a slow viewer, in the server and again in the kernel.
const SEND_AHEAD_BYTES: usize = 128 * 1024;

/// Returns only if it cannot start.
pub async fn serve(node: Arc<Node>, listener: TcpListener) -> Result<(), Failure> {
    let router = http::router(node.clone(), grpc::router(node)?);

    let mut server = auto::Builder::new(TokioExecutor::new());
    server
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_PATIENCE)
        .max_buf_size(2 * SEND_AHEAD_BYTES);
    server
        .http2()
        .timer(TokioTimer::new())
        .initial_stream_window_size(peer::STREAM_WINDOW)
        .initial_connection_window_size(16 * peer::STREAM_WINDOW)
        .max_frame_size(peer::MAX_FRAME)
        .max_send_buf_size(SEND_AHEAD_BYTES)
        .max_concurrent_streams(1000)
        .max_pending_accept_reset_streams(1000)
        .keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(PING_PATIENCE);
    let server = Arc::new(server);

    loop {
        let (stream, from) = peer::accept(&listener).await;
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_notsent_lowat(SEND_AHEAD_BYTES as u32).ok();

        let (server, service) =
            (server.clone(), TowerToHyperService::new(Extension(from).layer(router.clone())));
        tokio::spawn(async move {
            if let Err(cause) = server.serve_connection(TokioIo::new(stream), service).await {
                tracing::debug!(%from, %cause, "a connection ended badly");
            }
        });
    }
}
