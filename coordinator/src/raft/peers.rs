//! The connections to the other coordinators, and how long to wait on them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::RoundTrip;
use matinee_proto::Failure;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::internal::{AppendRequest, AppendResponse, CanvassResponse, VoteRequest};
use matinee_proto::peer::{Channels, Credentials, Health, Pings};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::transport::Channel;

use super::schemas::Schemas;
use super::{LogId, Member, codec};
use crate::catalog::schema::SCHEMA;

/// For an answer on a fast network. Nothing that is urgent waits for a single member.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// Each member is reached over two connections, so that a lease never waits behind a snapshot.
#[derive(Clone, Copy)]
pub enum Traffic {
    /// Renewals, canvasses and votes.
    Urgent,
    /// The log, snapshots and events.
    Bulk,
}

pub struct Peers {
    /// Addresses from the command line, by name. They override those in the log, so that coordinators
    /// can move.
    addresses: BTreeMap<String, String>,
    urgent: Channels,
    bulk: Channels,
    /// When each last answered an append.
    answered: Mutex<BTreeMap<String, Instant>>,
    pub schemas: Arc<Schemas>,
}

impl Peers {
    pub fn new(
        credentials: &Credentials,
        addresses: BTreeMap<String, String>,
        schemas: Arc<Schemas>,
    ) -> Self {
        Self {
            addresses,
            urgent: Channels::new(credentials.clone(), Pings::On),
            bulk: Channels::new(credentials.clone(), Pings::On),
            answered: Mutex::default(),
            schemas,
        }
    }

    pub fn address_of<'a>(&'a self, member: &'a Member) -> &'a str {
        self.addresses.get(&member.name).unwrap_or(&member.address)
    }

    pub fn channel(&self, member: &Member, traffic: Traffic) -> Result<Channel, Failure> {
        self.channels(traffic).to(self.address_of(member))
    }

    pub fn health(&self, member: &Member, traffic: Traffic) -> Health {
        self.channels(traffic).health(self.address_of(member))
    }

    pub fn round_trip(&self, member: &Member) -> RoundTrip {
        self.health(member, Traffic::Urgent).round_trip()
    }

    /// Whether it has lately answered this coordinator as its leader.
    pub fn is_following(&self, member: &Member) -> bool {
        let patience = self.round_trip(member).patience(PATIENCE);
        self.answered.lock().get(&member.name).is_some_and(|time| time.elapsed() < patience)
    }

    /// Gives up once nothing has moved for `floor`, or for longer on a slow line.
    pub async fn call<T, Call>(
        &self,
        member: &Member,
        traffic: Traffic,
        floor: Duration,
        call: impl FnOnce(Channel) -> Call,
    ) -> Result<T, Failure>
    where
        Call: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let health = self.health(member, traffic);
        let answer = health.patiently(floor, call(self.channel(member, traffic)?)).await;
        Ok(answer.ok_or_else(|| Failure::Unavailable("no answer came in time".into()))??.into_inner())
    }

    pub async fn append(
        &self,
        member: &Member,
        traffic: Traffic,
        request: AppendRequest,
    ) -> Result<AppendResponse, Failure> {
        // An empty append is sent even to a member that is too old, to learn when it has been upgraded.
        if !request.entries.is_empty() {
            self.schemas.check(&member.name)?;
        }
        let append = async |channel| RaftClient::new(channel).append(request).await;
        let response = self.call(member, traffic, PATIENCE, append).await?;
        self.schemas.note(&member.name, response.schema);
        self.schemas.note_release(&member.name, &response.release);
        self.schemas.check(&member.name)?;
        self.answered.lock().insert(member.name.clone(), Instant::now());
        Ok(response)
    }

    /// Asks how a member stands, and whether it would vote for a log that ends at `last`. It changes nothing.
    pub async fn canvass(
        &self,
        member: &Member,
        traffic: Traffic,
        last: Option<LogId>,
    ) -> Result<CanvassResponse, Failure> {
        let request = VoteRequest { vote: None, last: last.map(codec::write_id), schema: SCHEMA };
        let canvass = async |channel| RaftClient::new(channel).canvass(request).await;
        let response = self.call(member, traffic, PATIENCE, canvass).await?;
        if response.name != member.name {
            return Err(Failure::Conflict(format!("that is the address of {}", response.name)));
        }
        self.schemas.note(&member.name, response.schema);
        Ok(response)
    }

    /// Opens both connections if they are not open, which also measures the round trip.
    pub async fn connect(&self, member: &Member) {
        _ = tokio::join!(
            self.canvass(member, Traffic::Urgent, None),
            self.canvass(member, Traffic::Bulk, None)
        );
    }

    fn channels(&self, traffic: Traffic) -> &Channels {
        match traffic {
            Traffic::Urgent => &self.urgent,
            Traffic::Bulk => &self.bulk,
        }
    }
}
