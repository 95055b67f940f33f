//! What a node is started with, and why it may fail to start or to go on.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::MemberName;
use matinee_proto::Failure;
use matinee_proto::peer::Credentials;
use matinee_store::{DiskError, Plan as StorePlan};

use crate::api::access::Tokens;
use crate::api::listener::Tls;
use crate::api::proxy::Network;

pub struct Config {
    pub name: MemberName,
    /// For viewers and clients, over HTTP and gRPC.
    pub listen: SocketAddr,
    /// Where clients reach `listen`, so that those of a node that dies can come here.
    pub url: Option<String>,
    /// For clients of S3.
    pub s3_listen: Option<SocketAddr>,
    /// How long a multipart upload that begins here may go with nothing added.
    pub abandon_after: Duration,
    /// For other nodes.
    pub peer_listen: SocketAddr,
    /// Where other nodes reach `peer_listen`.
    pub advertise: String,
    pub coordinators: Vec<String>,
    /// Whether it holds no required copies, and may come and go.
    pub is_edge: bool,
    pub store: StorePlan,
    pub credentials: Credentials,
    pub tokens: Tokens,
    /// Whether watching needs a token or a ticket.
    pub is_private: bool,
    pub tls: Option<Arc<Tls>>,
    /// Those whose forwarded headers are believed.
    pub trusted_proxies: Vec<Network>,
    pub max_connections: usize,
    pub viewings_per_address: u64,
    pub access_log: Option<PathBuf>,
    /// Where `matinee demo` takes orders from the dashboard's buttons. No other cluster has one.
    pub demo_socket: Option<PathBuf>,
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
