//! The Raft group. No other module sees an openraft type.
//!
//! openraft keeps the log. When to stand, whom to vote for and until when a leader may act are decided by
//! [`matinee_model::consensus`], and the files here carry that out around openraft.

mod codec;
mod election;
mod give_up;
mod joining;
mod lease;
mod log;
mod log_file;
mod machine;
mod membership;
mod network;
mod peers;
mod release_0_1_0;
mod runtime;
mod schemas;
mod service;
mod survey;
#[cfg(test)]
mod tests;
mod voter;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use matinee_model::consensus::{Loyalty, Voters};
use matinee_model::{MemberName, RoundTrip};
use matinee_proto::{Failure, internal, v1};
use openraft::raft::VoteRequest;
use openraft::{AnyError, ServerState, SnapshotPolicy, StorageIOError, StoredMembership};
use parking_lot::{MappedRwLockReadGuard, RwLockReadGuard};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
use tonic::transport::Channel;

use self::log::Log;
use self::machine::Machine;
use self::network::Network;
use self::peers::{Peers, Traffic};
use self::voter::Voter;
use crate::catalog::{Catalog, Outcome};
use crate::{Config, Error};

openraft::declare_raft_types!(
    pub Types: D = internal::Batch, R = Vec<Outcome>, Node = Member, SnapshotData = Bytes,
        AsyncRuntime = runtime::Runtime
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

impl Member {
    fn id(&self) -> u64 {
        raft_id(&self.name)
    }
}

#[derive(Clone)]
pub struct Group {
    pub name: MemberName,
    id: u64,
    /// The members on the command line. Once there is a log, it says who votes.
    founders: Arc<BTreeMap<u64, Member>>,
    raft: openraft::Raft<Types>,
    log: Log,
    machine: Machine,
    peers: Arc<Peers>,
    voter: Arc<Voter>,
    lease: watch::Sender<Option<lease::Held>>,
    /// Whether its log had all that was committed, when a leader last said how much that is.
    is_up_to_date: Arc<AtomicBool>,
    fatal: mpsc::Sender<Error>,
}

impl Group {
    /// Also returns the group's own work, which must be polled, and ends only if something fatal happens.
    pub async fn start(config: &Config) -> Result<(Self, impl Future<Output = Error> + use<>), Error> {
        let machine = Machine::open(&config.dir)?;
        let log = Log::open(&config.dir, machine.snapshot_index.subscribe())?;
        if log.purged().map(|id| id.index) > *machine.snapshot_index.borrow() {
            return Err(Error::Raft(format!(
                "the snapshot in {:?} is missing or older than the log",
                config.dir
            )));
        }

        let voter = Voter::open(&config.dir, log.last_id().is_some())?;

        let addresses = config.members.iter().map(|(name, address)| (name.to_string(), address.clone()));
        let peers =
            Arc::new(Peers::new(&config.credentials, addresses.clone().collect(), machine.schemas.clone()));
        let members: BTreeMap<_, _> =
            addresses.map(|(name, address)| (raft_id(&name), Member { name, address })).collect();
        members.values().try_for_each(|member| peers.channel(member, Traffic::Urgent).map(drop))?;

        let settings = openraft::Config {
            // These carry the commit index, and find a follower that has lost its log.
            heartbeat_interval: 700,
            // With its elections off, this is only how long openraft refuses votes after hearing a leader.
            election_timeout_max: codec::millis(Loyalty::SHORTEST),
            election_timeout_min: codec::millis(Loyalty::SHORTEST) - 1,
            enable_elect: false,
            // The log bounds a batch in bytes.
            max_payload_entries: 1024,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(config.snapshot_every),
            max_in_snapshot_log_to_keep: config.snapshot_every / 8,
            ..Default::default()
        };
        let (id, network) = (raft_id(config.name.as_str()), Network::new(peers.clone(), log.clone()));
        let raft = openraft::Raft::new(id, settings.into(), network, log.clone(), machine.clone())
            .await
            .map_err(stopped)?;

        let (fatal, fatal_errors) = mpsc::channel(1);
        let group = Self {
            name: config.name.clone(),
            id,
            founders: members.into(),
            raft,
            log,
            machine,
            peers,
            voter: voter.into(),
            lease: watch::Sender::default(),
            is_up_to_date: Arc::default(),
            fatal,
        };
        Ok((group.clone(), group.run(fatal_errors)))
    }

    async fn run(self, mut fatal_errors: mpsc::Receiver<Error>) -> Error {
        let work = futures::future::try_join4(
            joining::join(&self),
            election::stand_when_needed(&self),
            election::stay_connected(&self),
            lease::renew_when_leading(&self),
        );
        tokio::select! {
            // When openraft stops, the rest fails too, and says less about why.
            biased;
            cause = self.stopped() => Error::Raft(cause),
            Some(error) = fatal_errors.recv() => error,
            Err(error) = work => error,
        }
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
        self.when(|| self.leading_term()).await
    }

    pub async fn deposed(&self, term: u64) {
        self.when(|| (self.leading_term() != Some(term)).then_some(())).await;
    }

    /// Until when no leader after that of `term` can be elected, which may have passed.
    pub fn lease(&self, term: u64) -> Option<Instant> {
        self.lease.borrow().filter(|held| held.term == term).map(|held| held.until)
    }

    pub fn has_lease(&self, term: u64) -> bool {
        self.lease(term).is_some_and(|until| Instant::now() < until)
    }

    /// Waits until [`Self::has_lease`].
    pub async fn leased(&self, term: u64) {
        let mut lease = self.lease.subscribe();
        while !self.has_lease(term) && lease.changed().await.is_ok() {}
    }

    pub fn farthest_voter(&self) -> RoundTrip {
        self.farthest_of(&self.other_voters())
    }

    /// The round trip from the leader to its farthest node. Each leader leaves it to the next.
    pub fn farthest_node(&self) -> Duration {
        self.voter.state().farthest_node
    }

    pub fn set_farthest_node(&self, round_trip: Duration) {
        self.voter.state().farthest_node = round_trip;
    }

    /// On a leader, waits until all that it or any earlier leader could still have had under way is applied.
    pub async fn apply_whole_log(&self) -> Result<(), Failure> {
        let unavailable = |cause: &dyn std::fmt::Display| Failure::Unavailable(cause.to_string());
        // openraft takes requests in order, so after this the log has whatever it had been given.
        self.raft.with_raft_state(|_| ()).await.map_err(|cause| unavailable(&cause))?;
        let (last, mut metrics) = (self.log.last_id(), self.raft.data_metrics());
        let applied = metrics.wait_for(|metrics| metrics.last_applied >= last).await;
        applied.map(drop).map_err(|cause| unavailable(&cause))
    }

    /// Commits and applies `commands`. After an error they may or may not take effect.
    pub async fn write(&self, commands: Vec<internal::Command>) -> Result<Vec<Outcome>, Failure> {
        let written = self.raft.client_write(internal::Batch { commands }).await;
        written.map(|response| response.data).map_err(|cause| Failure::Unavailable(cause.to_string()))
    }

    pub fn is_up_to_date(&self) -> bool {
        self.is_up_to_date.load(Relaxed)
    }

    /// A channel to the leader, if another coordinator is known to lead.
    pub fn leader_channel(&self) -> Option<Channel> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow();
        let leader = metrics.current_leader.filter(|&leader| leader != metrics.id)?;
        self.peers.channel(metrics.membership_config.membership().get_node(&leader)?, Traffic::Bulk).ok()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.voters().iter().map(|voter| self.peers.address_of(voter).to_owned()).collect()
    }

    /// Meaningful on the leader.
    pub fn statuses(&self) -> Vec<v1::CoordinatorStatus> {
        let status = |voter: Member| {
            let up = voter.id() == self.id || self.peers.is_following(&voter);
            let release = if voter.id() == self.id {
                matinee_proto::RELEASE.into()
            } else {
                self.peers.schemas.release_of(&voter.name)
            };
            v1::CoordinatorStatus { name: voter.name, up, release }
        };
        self.voters().into_iter().map(status).collect()
    }

    /// Resolves with the cause if Raft stops, as it does when its disk fails.
    async fn stopped(&self) -> String {
        let mut metrics = self.raft.metrics();
        metrics.wait_for(|metrics| metrics.running_state.is_err()).await.ok();
        metrics
            .borrow()
            .running_state
            .as_ref()
            .err()
            .map_or("for no known reason".into(), ToString::to_string)
    }

    /// Ends the process, and returns what to tell the caller meanwhile.
    fn fail(&self, error: Error) -> Failure {
        let failure = Failure::Unavailable(error.to_string());
        self.fatal.try_send(error).ok();
        failure
    }

    /// Waits until `check`, which reads openraft's metrics, gives something.
    async fn when<T>(&self, check: impl Fn() -> Option<T>) -> T {
        let mut metrics = self.raft.server_metrics();
        loop {
            if let Some(found) = check() {
                return found;
            }
            if metrics.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    /// Has openraft take on a later vote, and so stop leading, and says whether it did. No candidate is told,
    /// so this elects nobody.
    async fn raise_vote(&self, term: u64, candidate: u64) -> Result<bool, Error> {
        if candidate == self.id {
            return Ok(false);
        }
        let request = VoteRequest::new(Vote::new(term, candidate), self.log.last_id());
        Ok(self.raft.vote(request).await.map_err(stopped)?.vote_granted)
    }

    fn membership(&self) -> Arc<StoredMembership<u64, Member>> {
        self.raft.server_metrics().borrow().membership_config.clone()
    }

    fn voter_sets(&self) -> Voters {
        codec::model_voters(self.membership().membership())
    }

    fn farthest_of<'a>(&self, members: impl IntoIterator<Item = &'a Member>) -> RoundTrip {
        let round_trips = members.into_iter().map(|member| self.peers.round_trip(member));
        round_trips.fold(RoundTrip::default(), RoundTrip::further)
    }

    fn other_voters(&self) -> Vec<Member> {
        self.voters().into_iter().filter(|voter| voter.id() != self.id).collect()
    }

    fn voters(&self) -> Vec<Member> {
        let stored = self.membership();
        let membership = stored.membership();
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
