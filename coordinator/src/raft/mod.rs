//! The Raft group. No other module sees an openraft type.

mod codec;
mod election;
mod log;
mod log_file;
mod machine;
mod membership;
mod network;
mod service;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::MemberName;
use matinee_proto::{Failure, internal, v1};
use openraft::{AnyError, ServerState, SnapshotPolicy, StorageIOError};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLockReadGuard};
use tokio::time::Instant;
use tonic::transport::Channel;

use self::log::Log;
use self::machine::Machine;
use self::network::Network;
use crate::catalog::{Catalog, Outcome};
use crate::{Config, Error};

/// A follower votes for nobody else for this long after hearing from its leader.
const LOYALTY: Duration = Duration::from_millis(1000);
/// How long a leader may act on one confirmation: the followers' loyalty, less a margin for their clocks.
const LEASE: Duration = Duration::from_millis(900);

openraft::declare_raft_types!(
    pub Types: D = internal::Batch, R = Vec<Outcome>, Node = Member, SnapshotData = Bytes
);

type Entry = openraft::Entry<Types>;
type LogId = openraft::LogId<u64>;
type Vote = openraft::Vote<u64>;
type SnapshotMeta = openraft::SnapshotMeta<u64, Member>;
type StorageError = openraft::StorageError<u64>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    name: String,
    address: String,
}

#[derive(Clone)]
pub struct Group {
    pub name: MemberName,
    /// The members on the command line. Once there is a log, it says who votes.
    founders: Arc<BTreeMap<u64, Member>>,
    raft: openraft::Raft<Types>,
    log: Log,
    machine: Machine,
    network: Network,
    leader_seen: Arc<Mutex<Instant>>,
}

impl Group {
    pub async fn start(config: &Config) -> Result<Self, Error> {
        let machine = Machine::open(&config.dir)?;
        let log = Log::open(&config.dir, machine.snapshot_index.subscribe())?;
        if log.purged().map(|id| id.index) > *machine.snapshot_index.borrow() {
            return Err(Error::Raft(format!(
                "the snapshot in {:?} is missing or older than the log",
                config.dir
            )));
        }

        let addresses = config.members.iter().map(|(name, address)| (name.to_string(), address.clone()));
        let network = Network::new(config.credentials.clone(), addresses.clone().collect());
        let members: BTreeMap<_, _> =
            addresses.map(|(name, address)| (raft_id(&name), Member { name, address })).collect();
        members.values().try_for_each(|member| network.channel(member).map(drop))?;

        let settings = openraft::Config {
            // This is also how long openraft waits for an answer. The leader's confirmations come more often.
            heartbeat_interval: 700,
            election_timeout_min: LOYALTY.as_millis() as u64 - 1,
            election_timeout_max: LOYALTY.as_millis() as u64,
            enable_elect: false,
            max_payload_entries: 64,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(config.snapshot_every),
            max_in_snapshot_log_to_keep: config.snapshot_every / 8,
            ..Default::default()
        };
        let id = raft_id(config.name.as_str());
        let raft = openraft::Raft::new(id, settings.into(), network.clone(), log.clone(), machine.clone())
            .await
            .map_err(stopped)?;
        Ok(Self {
            name: config.name.clone(),
            founders: members.into(),
            raft,
            log,
            machine,
            network,
            leader_seen: Arc::new(Instant::now().into()),
        })
    }

    pub fn catalog(&self) -> MappedRwLockReadGuard<'_, Catalog> {
        RwLockReadGuard::map(self.machine.applied.read(), |applied| &applied.catalog)
    }

    /// The term in which this coordinator believes that it leads. It may have been deposed unawares.
    pub fn leading_term(&self) -> Option<u64> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow();
        (metrics.state == ServerState::Leader).then_some(metrics.vote.leader_id.term)
    }

    pub async fn elected(&self) -> u64 {
        let mut metrics = self.raft.server_metrics();
        loop {
            if let Some(term) = self.leading_term() {
                return term;
            }
            if metrics.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    /// Hears from a majority, and returns the time until which no other leader can be elected.
    pub async fn confirm(&self) -> Option<Instant> {
        let asked = Instant::now();
        tokio::time::timeout(LEASE, self.raft.get_read_log_id()).await.ok()?.ok()?;
        self.note_leader_alive();
        Some(asked + LEASE)
    }

    /// Commits and applies `commands`. After an error they may or may not take effect.
    pub async fn write(&self, commands: Vec<internal::Command>) -> Result<Vec<Outcome>, Failure> {
        let written = self.raft.client_write(internal::Batch { commands }).await;
        written.map(|response| response.data).map_err(|cause| Failure::Unavailable(cause.to_string()))
    }

    /// A channel to the leader, if another coordinator is known to lead.
    pub fn leader_channel(&self) -> Option<Channel> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow();
        let leader = metrics.current_leader.filter(|&leader| leader != metrics.id)?;
        self.network.channel(metrics.membership_config.membership().get_node(&leader)?).ok()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.voters().iter().map(|voter| self.network.address_of(voter).to_owned()).collect()
    }

    /// Meaningful on the leader.
    pub fn statuses(&self) -> Vec<v1::CoordinatorStatus> {
        let status = |voter: Member| {
            let up =
                voter.name == self.name.as_str() || self.network.has_answered_within(&voter, 2 * LOYALTY);
            v1::CoordinatorStatus { name: voter.name, up }
        };
        self.voters().into_iter().map(status).collect()
    }

    /// Resolves with the cause if Raft stops, as it does when its disk fails.
    pub async fn stopped(&self) -> String {
        let mut metrics = self.raft.metrics();
        metrics.wait_for(|metrics| metrics.running_state.is_err()).await.ok();
        metrics
            .borrow()
            .running_state
            .as_ref()
            .err()
            .map_or("for no known reason".into(), ToString::to_string)
    }

    fn voters(&self) -> Vec<Member> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow();
        let membership = metrics.membership_config.membership();
        let mut voters: Vec<_> =
            membership.voter_ids().filter_map(|id| membership.get_node(&id).cloned()).collect();
        voters.sort_by(|one, other| one.name.cmp(&other.name));
        voters
    }
}

/// Operators name coordinators, and openraft numbers them.
fn raft_id(name: &str) -> u64 {
    blake3::hash(name.as_bytes()).as_bytes()[..8].iter().fold(0, |id, &byte| id << 8 | u64::from(byte))
}

fn stopped(cause: impl std::fmt::Display) -> Error {
    Error::Raft(cause.to_string())
}

fn storage_error(cause: &(impl std::error::Error + 'static)) -> StorageError {
    StorageIOError::write(AnyError::new(cause)).into()
}

/// Runs blocking work for openraft.
async fn on_disk<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, StorageError>
where
    T: Send + 'static,
    E: std::error::Error + Send + 'static,
{
    let result = tokio::task::spawn_blocking(work).await.map_err(|cause| storage_error(&cause))?;
    result.map_err(|cause| storage_error(&cause))
}
