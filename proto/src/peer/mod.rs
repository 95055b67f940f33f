//! Connections between a cluster's processes, and from its clients: who may connect, and when the other
//! end counts as gone.

mod channels;
mod credentials;
mod health;
mod kernel;
mod listener;
mod traffic;

use std::time::Duration;

use tonic::transport::Server;

pub use self::channels::{Channels, Pings, connect_lazily};
pub use self::credentials::{Credentials, LineStream, SecretError, provider};
pub use self::health::{Health, Watched};
pub use self::listener::accept;
pub use self::traffic::Traffic;

/// The most that a stream sends ahead of its reader.
pub const STREAM_WINDOW: u32 = 1024 * 1024;
/// As large as HTTP/2 allows, so that streams that nobody reads do not stop the others.
pub const CONNECTION_WINDOW: u32 = (1 << 31) - 1;
pub const MAX_FRAME: u32 = 1024 * 1024;
/// A node's inventory is the largest message, at about 25 bytes a replica.
pub const MAX_MESSAGE: usize = 64 * 1024 * 1024;
/// A backup takes about 200 bytes a title.
pub const MAX_BACKUP: usize = 1024 * 1024 * 1024;
/// For HTTP/2's own limit on the answer to a ping. That answer queues behind data, so on a thin line it is
/// late just when the connection is busiest. [`Watched`] decides instead.
pub const NO_PING_LIMIT: Duration = Duration::from_secs(365 * 86_400);

const PING_EVERY: Duration = Duration::from_secs(2);
/// How long the answer to a ping or a handshake may take on a fast network.
const PATIENCE: Duration = Duration::from_secs(4);

/// The server that matches [`connect_lazily`].
pub fn server(pings: Pings) -> Server {
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(MAX_FRAME)
        .max_concurrent_streams(100_000)
        .http2_max_pending_accept_reset_streams(Some(100_000))
        .http2_keepalive_interval((pings == Pings::On).then_some(PING_EVERY))
        .http2_keepalive_timeout(Some(NO_PING_LIMIT))
}
