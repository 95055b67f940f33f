//! A coordinator: one member of the Raft group that holds the catalog and, while it leads, grants the
//! link and runs the policy.
//!
//! This crate is internal and may change in any release: use `matinee-client`.

mod catalog;
mod events;
mod leader;
mod raft;
mod service;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use matinee_model::MemberName;
use matinee_model::cluster::Settings;
use matinee_proto::durable::{self, FileError};
use matinee_proto::internal::control_server::ControlServer;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::internal::raft_server::RaftServer;
use matinee_proto::peer::{self, Credentials, Pings};
use matinee_proto::{Failure, internal};
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::events::EventLog;
use crate::leader::Leader;
use crate::raft::Group;

pub struct Config {
    pub name: MemberName,
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// Every coordinator's address, this one's included.
    pub members: BTreeMap<MemberName, String>,
    pub credentials: Credentials,
    /// What a new cluster starts with. One that exists keeps its own.
    pub settings: Settings,
    /// The log entries between snapshots.
    pub snapshot_every: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {address}: {cause}; choose another with --listen")]
    Listen { address: SocketAddr, cause: std::io::Error },
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{dir:?} belongs to the coordinator {owner}; give each coordinator its own --dir")]
    NotOurs { dir: PathBuf, owner: String },
    #[error(transparent)]
    Failure(#[from] Failure),
    #[error("Raft has stopped: {0}")]
    Raft(String),
    #[error(
        "this coordinator has changes that the others lost when they gave up its majority; \
         empty its --dir, and start it again"
    )]
    GivenUp,
    #[error("the server has stopped: {0}")]
    Server(#[from] tonic::transport::Error),
}

/// What every task of a coordinator shares.
struct Coordinator {
    config: Config,
    group: Group,
    events: Arc<EventLog>,
    /// Set while this coordinator leads.
    leader: watch::Sender<Option<Arc<Leader>>>,
}

/// Runs a coordinator until `stop` resolves or something fatal happens.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let address = config.listen;
    let listener = TcpListener::bind(address).await.map_err(|cause| Error::Listen { address, cause })?;
    let _lock = claim_folder(&config)?;
    let (group, consensus) = Group::start(&config).await?;
    tracing::info!(name = %config.name, %address, "coordinator started");

    let connections = config.credentials.admit(listener, Pings::Off);
    let coordinator =
        Arc::new(Coordinator { config, group, events: Arc::default(), leader: watch::Sender::default() });
    let control = ControlServer::from_arc(coordinator.clone()).max_decoding_message_size(peer::MAX_BACKUP);
    let raft = RaftServer::new(coordinator.group.clone()).max_decoding_message_size(peer::MAX_MESSAGE);
    let server =
        peer::server(Pings::Off).add_service(control).add_service(raft).serve_with_incoming(connections);

    // As tasks, they are woken on the thread that has their news, and neither holds up the other.
    let (mut tasks, candidate) = (tokio::task::JoinSet::new(), coordinator.clone());
    tasks.spawn(async move { Err(consensus.await) });
    tasks.spawn(async move {
        leader::lead_when_elected(&candidate).await;
        Ok(())
    });

    tokio::select! {
        served = server => Ok(served?),
        Some(ended) = tasks.join_next() => {
            ended.unwrap_or_else(|cause| std::panic::resume_unwind(cause.into_panic()))
        }
        () = events::mirror_the_leaders(&coordinator) => Ok(()),
        () = stop => Ok(()),
    }
}

/// Asks the coordinator at `address` whether it is part of a group.
pub async fn check(credentials: &Credentials, address: &str) -> Result<(), Failure> {
    let answer =
        RaftClient::new(credentials.channel(address)?).canvass(internal::VoteRequest::default()).await?;
    match answer.into_inner() {
        internal::CanvassResponse { last: None, .. } => {
            Err(Failure::Unavailable("it waits for the other members".into()))
        }
        answer if answer.may_have_forgotten => {
            Err(Failure::Unavailable("it has not caught up with the log".into()))
        }
        _ => Ok(()),
    }
}

/// Has the coordinator `name` at `address` go on from its own log, though a majority may have known more.
/// Returns the names of the voters that did not answer it.
pub async fn give_up_majority(
    credentials: &Credentials,
    address: &str,
    name: &MemberName,
) -> Result<Vec<String>, Failure> {
    let request = internal::GiveUpMajorityRequest { name: name.to_string() };
    match RaftClient::new(credentials.channel(address)?).give_up_majority(request).await {
        Ok(response) => Ok(response.into_inner().absent),
        Err(status) if status.code() == tonic::Code::Unimplemented => {
            Err(Failure::Conflict(format!("{name} runs an earlier release; upgrade it first")))
        }
        Err(status) => Err(status.into()),
    }
}

/// Locks the folder, and makes sure that it is not another coordinator's, whose votes it would inherit.
fn claim_folder(config: &Config) -> Result<std::fs::File, Error> {
    durable::create_folder(&config.dir)?;
    let lock = durable::lock(&config.dir)?;

    let path = config.dir.join("identity");
    let name = config.name.to_string();
    match durable::load::<internal::CoordinatorIdentity>(&path)? {
        Some(identity) if identity.name == name => {}
        Some(identity) => return Err(Error::NotOurs { dir: config.dir.clone(), owner: identity.name }),
        None => durable::save(&path, &internal::CoordinatorIdentity { name })?,
    }
    Ok(lock)
}

fn unix_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_millis() as u64)
}
