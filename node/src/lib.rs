//! A node: one site's disks, and the streams that it serves from them or relays from other nodes.
//!
//! This crate is internal and may change in any release: use `matinee-client`.

mod access;
mod access_log;
mod audience;
mod copy;
mod dashboard;
mod folder;
mod front;
mod grpc;
mod http;
mod leader;
mod lines;
mod metrics;
mod neighbours;
mod peers;
mod release_0_1_0;
mod serving;
mod source;
mod supply;
mod throttle;
mod ticket;
mod titles;
mod upload;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use matinee_model::{MemberName, RoundTrip};
use matinee_proto::Failure;
use matinee_proto::internal::peer_server::PeerServer;
use matinee_proto::peer::{self, Credentials};
use matinee_store::Store;
pub use matinee_store::{DiskError, Plan as StorePlan};
use tokio::net::TcpListener;

pub use crate::access::{BadTokens, Tokens};
use crate::access_log::AccessLog;
use crate::audience::Audience;
pub use crate::front::{Tls, TlsError};
use crate::http::Viewings;
use crate::leader::{Leader, Reporter};
use crate::lines::Lines;
use crate::peers::Peers;
use crate::serving::Holds;
use crate::source::Source;
use crate::throttle::Throttle;

/// How long a node that is stopping lets HTTP responses run on, as they cannot be moved.
const FAREWELL: Duration = Duration::from_secs(3);

pub struct Config {
    pub name: MemberName,
    /// For viewers and clients, over HTTP and gRPC.
    pub listen: SocketAddr,
    /// Where clients reach `listen`, so that those of a node that dies can come here.
    pub url: Option<String>,
    /// For other nodes.
    pub peer_listen: SocketAddr,
    /// Where other nodes reach `peer_listen`.
    pub advertise: String,
    pub coordinators: Vec<String>,
    pub store: StorePlan,
    pub credentials: Credentials,
    pub tokens: Tokens,
    /// Whether watching needs a token or a ticket.
    pub is_private: bool,
    pub tls: Option<Arc<Tls>>,
    pub max_connections: usize,
    pub viewings_per_address: u64,
    pub access_log: Option<PathBuf>,
    /// Where `matinee demo` takes orders from the dashboard's buttons. No other cluster has one.
    pub demo_socket: Option<std::path::PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address}: {cause}; choose another with {flag}")]
    Listen { address: SocketAddr, flag: &'static str, cause: std::io::Error },
    #[error("cannot write the access log: {0}")]
    AccessLog(std::io::Error),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Failure(#[from] Failure),
    #[error("the server has stopped: {0}")]
    Server(#[from] tonic::transport::Error),
}

/// What every task of a node shares.
struct Node {
    config: Config,
    reporter: Arc<Reporter>,
    leader: Leader,
    peers: Arc<Peers>,
    lines: Lines,
    holds: Arc<Holds>,
    neighbours: neighbours::Neighbours,
    store: Arc<Store>,
    throttle: Arc<Throttle>,
    viewings: Viewings,
    indexes: folder::Indexes,
    paused: upload::Paused,
    audience: Arc<Audience>,
    access_log: Option<AccessLog>,
    is_stopping: AtomicBool,
}

/// Runs a node until `stop` resolves or something fatal happens.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let clients = listen(config.listen, "--listen").await?;
    let (connections, lines) =
        config.credentials.admit_with_lines(listen(config.peer_listen, "--peer-listen").await?);
    let node = Arc::new(Node::open(config)?);
    tracing::info!(name = %node.config.name, address = %node.config.listen, "node started");

    let source = PeerServer::new(Source(node.clone()));
    tokio::select! {
        served = peer::server().add_service(source).serve_with_incoming(connections) => Ok(served?),
        served = front::serve(node.clone(), clients) => Ok(served?),
        fatal = leader::attend(&node) => Err(fatal.into()),
        () = node.viewings.release_quiet_ones() => Ok(()),
        () = node.neighbours.keep_calling(&node) => Ok(()),
        () = neighbours::keep_measuring(&node) => Ok(()),
        () = serving::answer_lines(&node, lines) => Ok(()),
        () = node.store.keep_up(&*node) => Ok(()),
        () = node.config.tokens.follow_file() => Ok(()),
        () = node.hand_over(stop) => Ok(()),
    }
}

async fn listen(address: SocketAddr, flag: &'static str) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, flag, cause })
}

impl Node {
    fn open(config: Config) -> Result<Self, Error> {
        let peers = Arc::new(Peers::new(config.credentials.clone()));
        config
            .coordinators
            .iter()
            .chain([&config.advertise])
            .try_for_each(|address| peers.channels.to(address).map(drop))?;

        let reporter = Arc::new(Reporter::default());
        let store = Store::open(config.name.clone(), &config.store, reporter.clone())?;
        let throttle =
            Throttle::start(config.name.clone(), store.bandwidth.subscribe(), config.store.capacity.uplink);
        Ok(Self {
            audience: Audience::new(config.viewings_per_address),
            access_log: config
                .access_log
                .clone()
                .map(AccessLog::open)
                .transpose()
                .map_err(Error::AccessLog)?,
            is_stopping: AtomicBool::new(false),
            lines: Lines::new(config.name.clone(), peers.clone()),
            holds: Arc::default(),
            config,
            reporter,
            leader: Leader::new(peers.clone()),
            peers,
            neighbours: neighbours::Neighbours::default(),
            store,
            throttle,
            viewings: Viewings::default(),
            indexes: folder::Indexes::default(),
            paused: upload::Paused::default(),
        })
    }

    /// Once `stop` resolves, gRPC viewers and other nodes go elsewhere at their next bytes, and new HTTP
    /// requests are sent to another node.
    async fn hand_over(&self, stop: impl Future<Output = ()>) {
        stop.await;
        self.is_stopping.store(true, Ordering::Relaxed);
        tracing::info!("handing over");
        let deadline = tokio::time::Instant::now() + FAREWELL;
        while self.viewings.has_open_responses() && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    fn check_running(&self) -> Result<(), Failure> {
        if self.is_stopping.load(Ordering::Relaxed) {
            Err(Failure::Unavailable(format!("{} is stopping", self.config.name)))
        } else {
            Ok(())
        }
    }

    fn check_viewer(&self, headers: &::http::HeaderMap) -> Result<(), Failure> {
        if self.config.is_private { self.config.tokens.may_write(headers).map(drop) } else { Ok(()) }
    }

    /// The further of the leader and the other nodes, for a wait that may depend on either.
    fn round_trip(&self) -> RoundTrip {
        self.leader.round_trip().further(self.lines.round_trip().unwrap_or_default())
    }
}

fn unix_s() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_secs())
}
