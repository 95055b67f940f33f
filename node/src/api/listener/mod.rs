//! The ports for viewers and clients: HTTP/1.1, HTTP/2 and gRPC together, and the limits on connections.

mod sendfile;
mod socket;
mod tls;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CONNECTION};
use axum::http::{Request, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use matinee_proto::peer::{self, Health, Watched};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tower::ServiceExt;

use self::socket::{LEAST_AHEAD_BYTES, ViewerSocket};
pub use self::tls::{Tls, TlsError};
use super::proxy::{self, Network};

/// A connection with no request under way is closed after this long. A request begins with its last header.
const IDLE_PATIENCE: Duration = Duration::from_secs(30);
const MAX_HEADER_BYTES: usize = 64 * 1024;
/// What an uploader may send ahead, so that it need not stop while the disks are busy or a line is long.
const UPLOAD_WINDOW_BYTES: u32 = 4 * 1024 * 1024;
const MAX_STREAMS: u32 = 1000;
/// An HTTP/2 client that has vanished is found out, and its grants freed, within these two together.
const PING_EVERY: Duration = Duration::from_secs(15);
const PING_PATIENCE: Duration = Duration::from_secs(45);
const TLS_HANDSHAKE: u8 = 0x16;
const TOO_MANY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 5\r\nAccess-Control-Allow-Origin: *\r\nConnection: close\r\nContent-Length: 35\r\n\r\nthis node has too many connections\n";

/// What they share, with the count of connections.
pub struct Ports {
    builder: auto::Builder<TokioExecutor>,
    /// With the routes that still answer in the clear.
    tls: Option<(Arc<Tls>, Router)>,
    proxies: Arc<[Network]>,
    places: Arc<Semaphore>,
}

fn builder() -> auto::Builder<TokioExecutor> {
    let mut server = auto::Builder::new(TokioExecutor::new());
    server.http1().timer(TokioTimer::new()).header_read_timeout(None).max_buf_size(MAX_HEADER_BYTES);
    server
        .http2()
        .timer(TokioTimer::new())
        .max_header_list_size(MAX_HEADER_BYTES as u32)
        .initial_stream_window_size(UPLOAD_WINDOW_BYTES)
        .initial_connection_window_size(4 * UPLOAD_WINDOW_BYTES)
        .max_frame_size(peer::MAX_FRAME)
        .max_send_buf_size(LEAST_AHEAD_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(peer::NO_PING_LIMIT);
    server
}

/// Answers without waiting. Closing on a request that is unread would reset the answer away.
fn turn_away(stream: &TcpStream) {
    let socket = socket2::SockRef::from(stream);
    std::io::Read::read(&mut &*socket, &mut [0; 4096]).ok();
    socket.send(TOO_MANY).ok();
}

impl Ports {
    pub fn new(tls: Option<(Arc<Tls>, Router)>, proxies: Vec<Network>, max_connections: usize) -> Arc<Self> {
        matinee_proto::allocator::keep_freed_messages();
        Arc::new(Self {
            builder: builder(),
            tls,
            proxies: proxies.into(),
            places: Semaphore::new(max_connections).into(),
        })
    }

    /// Never returns.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, router: Router) {
        loop {
            let (stream, from) = peer::accept(&listener).await;
            let Ok(place) = self.places.clone().try_acquire_owned() else {
                turn_away(&stream);
                continue;
            };
            let (ports, router) = (self.clone(), router.clone());
            tokio::spawn(async move {
                ports.greet(stream, from, &router).await;
                drop(place);
            });
        }
    }

    async fn greet(&self, stream: TcpStream, from: SocketAddr, router: &Router) -> Option<()> {
        // Until it speaks, a connection costs no buffers.
        let mut first = [0];
        timeout(IDLE_PATIENCE, stream.peek(&mut first)).await.ok()?.ok()?;
        let health = Health::default();
        let stream = ViewerSocket::new(Watched::new(stream, health.clone()));
        match (&self.tls, first) {
            (None, _) => self.converse(stream, from, health, router).await,
            (Some((tls, _)), [TLS_HANDSHAKE]) => {
                let stream =
                    timeout(IDLE_PATIENCE, Box::pin(tls.acceptor().accept(stream))).await.ok()?.ok()?;
                Box::pin(self.converse(stream, from, health, router)).await;
            }
            (Some((_, plain)), _) => self.converse(stream, from, health, plain).await,
        }
        Some(())
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        from: SocketAddr,
        health: Health,
        router: &Router,
    ) {
        // Each request holds a receiver until its response has ended.
        let (requests, router) = (watch::Sender::new(0_u64), router.clone());
        let (counter, is_secure, proxies) = (requests.clone(), self.tls.is_some(), self.proxies.clone());
        let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
            if request.version() == Version::HTTP_2 {
                health.expect_answers(PING_EVERY, PING_PATIENCE);
            }
            proxy::note_client(&mut request, from, is_secure, &proxies);
            request.extensions_mut().insert(health.clone());
            counter.send_modify(|count| *count += 1);
            let (under_way, answer) = (counter.subscribe(), answer(router.clone(), request));
            async move { Ok::<_, Infallible>(answer.await.map(|body| holding(body, under_way))) }
        });

        let idle = async {
            loop {
                requests.closed().await;
                let count = *requests.borrow();
                tokio::time::sleep(IDLE_PATIENCE).await;
                if *requests.borrow() == count {
                    break;
                }
            }
        };
        let mut connection = std::pin::pin!(self.builder.serve_connection(TokioIo::new(stream), service));
        let outcome = tokio::select! {
            outcome = &mut connection => outcome,
            () = idle => {
                // The end of a response may still be on its way to a slow viewer.
                connection.as_mut().graceful_shutdown();
                let grace = if *requests.borrow() == 0 { Duration::ZERO } else { 10 * IDLE_PATIENCE };
                tokio::select! {
                    outcome = connection => outcome,
                    () = async { requests.closed().await; tokio::time::sleep(grace).await } => Ok(()),
                }
            }
        };
        if let Err(cause) = outcome {
            tracing::debug!(%from, %cause, "a connection ended badly");
        }
    }
}

/// The server's own limit on headers lets through whatever arrives in one read.
async fn answer(router: Router, request: Request<Incoming>) -> Response {
    let sizes = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
    if sizes.sum::<usize>() > MAX_HEADER_BYTES {
        let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        let text = format!("the headers are over {MAX_HEADER_BYTES} bytes\n");
        return (status, [(CONNECTION, "close"), (ACCESS_CONTROL_ALLOW_ORIGIN, "*")], text).into_response();
    }
    router.oneshot(request).await.into_response()
}

/// `body`, which keeps `held` for as long as it lives.
fn holding(body: Body, held: impl Send + 'static) -> Body {
    Body::new(body.map_err(move |error| {
        let _held = &held;
        error
    }))
}
