//! The leader's client: calls that outlast an election, and the last that was heard of the cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use matinee_model::cluster::Settings;
use matinee_model::policy::PolicyKind;
use matinee_model::{MemberName, Rate, RoundTrip};
use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Record, v1};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::transport::Channel;

use super::Rest;
use crate::lines::Peers;

/// How long after losing the leader a request still waits for the next. An election takes less.
const ELECTION_PATIENCE: Duration = Duration::from_secs(4);
/// The old leader's lease, an election and joining the winner. Two coordinators may be twice as far from
/// each other as from this node.
const ELECTION_TRIPS: u32 = 24;
/// How long after starting a node waits to hear which of its titles were deleted meanwhile.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(3);
/// Connecting, joining and the inventory, with a lost packet.
const CATCH_UP_TRIPS: u32 = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const FALLBACKS: usize = 8;

#[derive(Clone)]
enum Contact {
    Lost { since: Instant },
    Made(ControlClient<Channel>),
}

pub struct LeaderClient {
    /// This node.
    here: MemberName,
    contact: watch::Sender<Contact>,
    started: Instant,
    peers: Arc<Peers>,
    /// Those of the connections to every coordinator.
    coordinators: Mutex<Vec<Health>>,
    admits_by_name: AtomicBool,
    pub rest: Arc<Rest>,
    /// The last that was heard of the cluster. It is empty until then.
    roster: watch::Sender<internal::Roster>,
}

/// A title, and the nodes that have all of it.
pub struct Listing {
    pub title: Arc<Record>,
    pub sources: Vec<MemberName>,
}

pub fn no_leader() -> Failure {
    Failure::Unavailable(
        "this node finds no leader, and so is cut off; it must reach more than half of the coordinators, or all of a \
         new cluster's, and have their secret".into(),
    )
}

impl LeaderClient {
    pub fn new(here: MemberName, peers: Arc<Peers>, rest: Arc<Rest>) -> Self {
        let started = Instant::now();
        Self {
            here,
            contact: watch::Sender::new(Contact::Lost { since: started }),
            started,
            coordinators: Mutex::default(),
            peers,
            admits_by_name: AtomicBool::new(false),
            rest,
            roster: watch::Sender::default(),
        }
    }

    /// Where to look for the leader: the `configured` coordinators, and any that the roster has named.
    pub(super) fn gather_coordinators(&self, configured: &[String]) -> Vec<String> {
        let mut addresses = configured.to_vec();
        addresses.extend(self.roster.borrow().coordinators.iter().cloned());
        addresses.sort();
        addresses.dedup();
        let healths = addresses.iter().map(|address| self.peers.coordinators.health(address));
        *self.coordinators.lock() = healths.collect();
        addresses
    }

    pub(super) fn welcomed(&self, welcome: &internal::Welcome, health: Health) {
        *self.peers.to_leader.lock() = health;
        self.admits_by_name.store(welcome.admits_by_name, Ordering::Relaxed);
    }

    pub(super) fn make_contact(&self, client: ControlClient<Channel>) {
        self.contact.send_replace(Contact::Made(client));
    }

    pub(super) fn lose_contact(&self) {
        self.contact.send_replace(Contact::Lost { since: Instant::now() });
    }

    pub(super) fn set_roster(&self, roster: internal::Roster) {
        self.peers.learn(roster.addresses.clone());
        self.roster.send_replace(roster);
        self.rest.wake();
    }

    /// What an earlier run of this node last heard, until a leader says otherwise.
    pub(super) fn remember(&self, status: v1::StatusResponse) {
        self.roster.send_modify(|roster| roster.status = Some(status));
    }

    pub(super) fn rosters(&self) -> watch::Receiver<internal::Roster> {
        self.roster.subscribe()
    }

    /// To the leader, or to the last that there was.
    pub fn round_trip(&self) -> RoundTrip {
        self.peers.to_leader.lock().round_trip()
    }

    /// Whether a viewer can be admitted to a title that has not been looked up.
    pub fn admits_by_name(&self) -> bool {
        self.is_in_touch() && self.admits_by_name.load(Ordering::Relaxed)
    }

    /// Whether it knows of parts and mirrors. Those came with the same release.
    pub fn knows_parts_and_mirrors(&self) -> bool {
        self.admits_by_name.load(Ordering::Relaxed)
    }

    fn furthest_coordinator(&self) -> RoundTrip {
        self.coordinators.lock().iter().map(Health::round_trip).fold(self.round_trip(), RoundTrip::further)
    }

    fn catch_up_deadline(&self) -> Instant {
        self.started + self.furthest_coordinator().allow(CATCH_UP_PATIENCE, CATCH_UP_TRIPS)
    }

    pub fn is_in_touch(&self) -> bool {
        matches!(*self.contact.borrow(), Contact::Made(_))
    }

    /// Whether it has been without a leader for longer than an election takes.
    pub fn is_cut_off(&self) -> bool {
        !self.is_in_touch() && Instant::now() >= self.deadline()
    }

    /// Whether the node has heard from a leader since it started, or has given up waiting to.
    pub fn has_caught_up(&self) -> bool {
        let was_in_touch =
            !matches!(*self.contact.borrow(), Contact::Lost { since } if since == self.started);
        was_in_touch || Instant::now() >= self.catch_up_deadline()
    }

    pub async fn catch_up(&self) {
        let mut contact = self.contact.subscribe();
        while !self.has_caught_up() {
            timeout_at(self.catch_up_deadline(), contact.changed()).await.ok();
        }
    }

    /// Until when a request that needs the leader should go on trying.
    pub fn deadline(&self) -> Instant {
        let patience = self.furthest_coordinator().allow(ELECTION_PATIENCE, ELECTION_TRIPS);
        match *self.contact.borrow() {
            Contact::Lost { since } => since + patience,
            Contact::Made(_) => Instant::now() + patience,
        }
    }

    /// Makes a call that must not be repeated, once there is a leader.
    pub async fn call_once<T, Call>(
        &self,
        call: impl FnOnce(ControlClient<Channel>) -> Call,
    ) -> Result<T, Failure>
    where
        Call: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        self.rest.check();
        let mut contact = self.contact.subscribe();
        let client = loop {
            let now = contact.borrow_and_update().clone();
            match now {
                Contact::Made(client) => break client,
                Contact::Lost { .. } => {
                    drop(timeout_at(self.deadline(), contact.changed()).await.map_err(|_| no_leader())?)
                }
            }
        };
        tokio::select! {
            answer = call(client) => Ok(answer?.into_inner()),
            _ = contact.changed() => Err(Failure::Unavailable("the leader was lost before it answered".into())),
        }
    }

    /// Makes a call that may be repeated, and sees it through an election.
    pub async fn call<T, Call>(&self, call: impl Fn(ControlClient<Channel>) -> Call) -> Result<T, Failure>
    where
        Call: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let mut deadline = None;
        loop {
            match self.call_once(&call).await {
                Err(Failure::Unavailable(_))
                    if Instant::now() < *deadline.get_or_insert_with(|| self.deadline()) =>
                {
                    sleep(RETRY_PAUSE).await;
                }
                result => return result,
            }
        }
    }

    pub async fn lookup(&self, key: Key) -> Result<Listing, Failure> {
        let request = &internal::LookupRequest { key: Some(key) };
        let listing = self.call(|mut leader| async move { leader.lookup(request.clone()).await }).await?;
        let sources = listing.sources.iter().map(|source| source.parse()).collect::<Result<_, _>>()?;
        Ok(Listing { title: Record::required(listing.title)?.into(), sources })
    }

    /// Whether this node is being emptied.
    pub fn is_draining(&self) -> bool {
        let roster = self.roster.borrow();
        let mut nodes = roster.status.iter().flat_map(|status| &status.nodes);
        nodes.any(|node| node.name == self.here.as_str() && node.state() == v1::node_status::State::Draining)
    }

    /// A few nodes for a client to fall back on. Each node names those that follow it, to spread the load.
    pub fn urls_of_others(&self) -> Vec<String> {
        self.others(FALLBACKS, |node| Some(node.url.clone()).filter(|url| !url.is_empty()))
    }

    /// The first of them that were up when the leader last said, with their names.
    pub(super) fn urls_of_others_up(&self) -> Vec<(MemberName, String)> {
        self.others(FALLBACKS, |node| {
            let is_up = node.state() == v1::node_status::State::Up && !node.url.is_empty();
            is_up.then(|| Some((node.name.parse().ok()?, node.url.clone()))).flatten()
        })
    }

    /// The first `count` that follow this node and are not down.
    pub(super) fn others_in_touch(&self, count: usize) -> Vec<MemberName> {
        self.others(count, |node| {
            node.name.parse().ok().filter(|_| node.state() != v1::node_status::State::Down)
        })
    }

    pub(super) fn edges(&self) -> Vec<String> {
        let roster = self.roster.borrow();
        let nodes = roster.status.iter().flat_map(|status| &status.nodes);
        nodes.filter(|node| node.edge).map(|node| node.name.clone()).collect()
    }

    /// Edges are left out, since nobody calls on one unless they must.
    fn others<T>(&self, count: usize, pick: impl Fn(&v1::NodeStatus) -> Option<T>) -> Vec<T> {
        let roster = self.roster.borrow();
        let nodes = roster.status.as_ref().map_or(&[][..], |status| &status.nodes);
        let (before, after) =
            nodes.split_at(nodes.partition_point(|node| node.name.as_str() < self.here.as_str()));
        after
            .iter()
            .chain(before)
            .filter(|node| node.name != self.here.as_str() && !node.edge)
            .filter_map(pick)
            .take(count)
            .collect()
    }

    /// `None` if the link is unlimited, or nothing has been heard of it.
    pub(super) fn link_capacity(&self) -> Option<Rate> {
        self.roster.borrow().status.as_ref()?.link?.capacity_bps.map(Rate)
    }

    /// The most that a home fetches ahead. It is the default until a leader says, which one of 0.1.0 never does.
    pub fn ahead(&self) -> Duration {
        let seconds = self.roster.borrow().status.as_ref().and_then(|status| status.ahead_s);
        seconds
            .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
            .unwrap_or(Settings::default().ahead)
    }

    /// The cluster's policy, or the default until a leader says.
    pub fn policy(&self) -> PolicyKind {
        self.roster.borrow().status.as_ref().and_then(|status| status.policy.parse().ok()).unwrap_or_default()
    }

    /// The cluster's number of copies, or zero until a leader says.
    pub fn copies(&self) -> u32 {
        self.roster.borrow().status.as_ref().map_or(0, |status| status.copies)
    }

    /// What the leader last said of the cluster.
    pub fn last_status(&self) -> v1::StatusResponse {
        self.roster.borrow().status.clone().unwrap_or_default()
    }
}
