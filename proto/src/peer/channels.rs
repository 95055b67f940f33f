//! gRPC channels that connect when they are first used, and again whenever they have lost their server.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use super::{
    CONNECTION_WINDOW, Credentials, Health, MAX_FRAME, NO_PING_LIMIT, PATIENCE, PING_EVERY, STREAM_WINDOW,
    Traffic, Watched, kernel,
};
use crate::Failure;

/// A line that has never been measured may be slower than the floor, so each try that runs out of time
/// doubles the time for the next, this often.
const MAX_DOUBLINGS: u32 = 2;

/// Whether one end of a connection keeps asking if the other is there. That takes 10 MB a day, which is too much for an
/// idle edge. So neither an edge nor a coordinator pings the other, and their session watches for silence itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pings {
    On,
    Off,
}

impl Pings {
    pub(super) fn prepare(self, health: &Health) {
        match self {
            Self::On => health.expect_answers(PING_EVERY, PATIENCE),
            Self::Off => health.expect_silence(),
        }
    }
}

/// A channel that is set up for video, and notices a server that has frozen or been cut off. On a fast
/// network a connection is given `connect_floor` to be made.
pub fn connect_lazily(endpoint: Endpoint, connect_floor: Duration) -> (Channel, Health) {
    open_channel(endpoint, connect_floor, Pings::On, Traffic::default())
}

pub(super) fn open_channel(
    endpoint: Endpoint,
    connect_floor: Duration,
    pings: Pings,
    traffic: Traffic,
) -> (Channel, Health) {
    let (health, timeouts) = (Health::default(), Arc::new(AtomicU32::new(0)));
    pings.prepare(&health);

    let shared = health.clone();
    let connector = tower::service_fn(move |uri: Uri| {
        let (health, timeouts, traffic) = (shared.clone(), timeouts.clone(), traffic.clone());
        async move {
            let doubled = connect_floor * (1 << timeouts.load(Relaxed).min(MAX_DOUBLINGS));
            let stream = connect(uri, health.round_trip().patience(doubled)).await;
            match &stream {
                Err(error) if error.kind() == io::ErrorKind::TimedOut => _ = timeouts.fetch_add(1, Relaxed),
                _ => timeouts.store(0, Relaxed),
            }
            stream.map(|stream| TokioIo::new(Watched::new(stream, health).counted_in(&traffic)))
        }
    });
    let endpoint = match pings {
        Pings::On => endpoint.http2_keep_alive_interval(PING_EVERY),
        Pings::Off => endpoint,
    };
    let channel = endpoint
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(MAX_FRAME)
        .keep_alive_while_idle(true)
        .keep_alive_timeout(NO_PING_LIMIT)
        .connect_with_connector_lazy(connector);
    (channel, health)
}

/// Looks the host up anew, and tries its IPv6 and IPv4 addresses side by side.
pub(super) async fn connect(uri: Uri, patience: Duration) -> io::Result<TcpStream> {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    let stream = match tokio::time::timeout(patience, connector.oneshot(uri)).await {
        Ok(Ok(stream)) => stream.into_inner(),
        Ok(Err(error)) => {
            let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
            return Err(io::Error::other(cause));
        }
        Err(_) => return Err(io::Error::new(io::ErrorKind::TimedOut, "the connection timed out")),
    };
    kernel::prefer_bbr(&stream);
    Ok(stream)
}

/// One channel to each address.
pub struct Channels {
    credentials: Credentials,
    pings: Pings,
    open: Mutex<HashMap<String, (Channel, Health)>>,
}

impl Channels {
    pub fn new(credentials: Credentials, pings: Pings) -> Self {
        Self { credentials, pings, open: Mutex::default() }
    }

    pub fn to(&self, address: &str) -> Result<Channel, Failure> {
        Ok(self.entry(address)?.0)
    }

    /// That of the channel to `address`, across its connections.
    pub fn health(&self, address: &str) -> Health {
        self.entry(address).map(|(_, health)| health).unwrap_or_default()
    }

    /// Its connection ends once nothing is using it, and the next call makes a new one.
    pub fn forget(&self, address: &str) {
        self.open.lock().remove(address);
    }

    pub fn forget_all(&self) {
        self.open.lock().clear();
    }

    fn entry(&self, address: &str) -> Result<(Channel, Health), Failure> {
        let mut open = self.open.lock();
        if let Some(entry) = open.get(address) {
            return Ok(entry.clone());
        }
        let entry = self.credentials.watched_channel(address, self.pings)?;
        open.insert(address.to_owned(), entry.clone());
        Ok(entry)
    }
}
