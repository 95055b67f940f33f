//! The other processes' addresses, and one connection to each.

use std::collections::{BTreeMap, HashMap};

use matinee_model::MemberName;
use matinee_proto::Failure;
use matinee_proto::internal::peer_client::PeerClient;
use matinee_proto::peer::Credentials;
use parking_lot::Mutex;
use tonic::transport::Channel;

pub struct Peers {
    credentials: Credentials,
    addresses: Mutex<BTreeMap<String, String>>,
    channels: Mutex<HashMap<String, Channel>>,
}

impl Peers {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, addresses: Mutex::default(), channels: Mutex::default() }
    }

    /// Nodes that a new leader has not yet heard from keep their last address.
    pub fn learn(&self, addresses: BTreeMap<String, String>) {
        for (name, address) in addresses {
            let old = self.addresses.lock().insert(name, address.clone());
            if let Some(old) = old.filter(|old| *old != address) {
                self.channels.lock().remove(&old);
            }
        }
    }

    pub fn client(&self, node: &MemberName) -> Result<PeerClient<Channel>, Failure> {
        let address = self.addresses.lock().get(node.as_str()).cloned();
        let address =
            address.ok_or_else(|| Failure::Unavailable(format!("the address of {node} is not known")))?;
        Ok(PeerClient::new(self.channel_to(&address)?))
    }

    pub fn channel_to(&self, address: &str) -> Result<Channel, Failure> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(address) {
            return Ok(channel.clone());
        }
        let channel = self.credentials.channel(address)?;
        channels.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }
}
