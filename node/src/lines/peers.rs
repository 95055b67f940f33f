//! The other processes' addresses, and one connection to each for everything but video.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_model::{MemberName, RoundTrip};
use matinee_proto::Failure;
use matinee_proto::internal::peer_client::PeerClient;
use matinee_proto::peer::{Channels, Credentials, Health, LineStream, Pings};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::Status;
use tonic::transport::Channel;

/// On a fast network, a node that says nothing for this long has frozen.
const SILENCE: Duration = Duration::from_secs(2);
/// However busy the connection is, since the bytes on it may be other calls'.
const LONGEST_ANSWER: Duration = Duration::from_secs(120);

pub struct Peers {
    credentials: Credentials,
    addresses: Mutex<BTreeMap<String, String>>,
    pub channels: Channels,
    pub coordinators: Channels,
    /// The way to the leader, which is the best guess at the way to a node that has never been reached.
    pub to_leader: Mutex<Health>,
}

/// Another node, to make calls of.
#[derive(Clone)]
pub struct Callee {
    pub name: MemberName,
    channel: Channel,
    health: Health,
    guess: RoundTrip,
}

impl Peers {
    pub fn new(credentials: Credentials, is_edge: bool) -> Self {
        let (addresses, to_leader) = Default::default();
        let channels = Channels::new(credentials.clone(), Pings::On);
        let coordinators = Channels::new(credentials.clone(), if is_edge { Pings::Off } else { Pings::On });
        Self { channels, coordinators, credentials, addresses, to_leader }
    }

    /// Ends the connection to `node` once no call is using it, and with it the pings.
    pub fn hang_up(&self, node: &str) {
        self.addresses.lock().get(node).into_iter().for_each(|address| self.channels.forget(address));
    }

    /// Nodes that a new leader has not yet heard from keep their last address.
    pub fn learn(&self, addresses: BTreeMap<String, String>) {
        for (name, address) in addresses {
            let old = self.addresses.lock().insert(name, address.clone());
            if let Some(old) = old.filter(|old| *old != address) {
                self.channels.forget(&old);
            }
        }
    }

    pub fn callee(&self, node: &MemberName) -> Result<Callee, Failure> {
        let address = self.address_of(node)?;
        let (channel, health) = (self.channels.to(&address)?, self.channels.health(&address));
        Ok(Callee { name: node.clone(), channel, health, guess: self.to_leader.lock().round_trip() })
    }

    /// One more connection of the line to `node`, or `None` if it has no lines.
    pub async fn dial(
        &self,
        node: &MemberName,
        round_trip: RoundTrip,
    ) -> Result<Option<LineStream>, Failure> {
        let address = self.address_of(node)?;
        let known = round_trip.further(self.channels.health(&address).round_trip());
        let guess = if known.median().is_some() { known } else { self.to_leader.lock().round_trip() };
        self.credentials.dial(&address, guess).await
    }

    fn address_of(&self, node: &MemberName) -> Result<String, Failure> {
        let address = self.addresses.lock().get(node.as_str()).cloned();
        address.ok_or_else(|| Failure::Unavailable(format!("the address of {node} is not known")))
    }
}

impl Callee {
    pub fn client(&self) -> PeerClient<Channel> {
        PeerClient::new(self.channel.clone())
    }

    /// Waits for an answer that the node gives at once, and names the node if there is none.
    pub async fn answer<T>(&self, answer: impl Future<Output = Result<T, Status>>) -> Result<T, Failure> {
        let is_measured = self.health.round_trip().median().is_some();
        let (name, floor) = (&self.name, if is_measured { SILENCE } else { self.guess.patience(SILENCE) });
        let answer = timeout(LONGEST_ANSWER, self.health.patiently(floor, answer)).await.ok().flatten();
        match answer.map(|answer| answer.map_err(Failure::from)) {
            Some(Err(Failure::Unavailable(cause))) => {
                Err(Failure::Unavailable(format!("{name} cannot be reached: {cause}")))
            }
            Some(answer) => answer,
            None => Err(Failure::Unavailable(format!("{name} does not answer"))),
        }
    }
}
