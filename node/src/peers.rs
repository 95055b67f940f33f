//! The other processes' addresses, and one connection to each.

use std::collections::BTreeMap;

use matinee_model::MemberName;
use matinee_proto::Failure;
use matinee_proto::internal::peer_client::PeerClient;
use matinee_proto::peer::{Channels, Credentials};
use parking_lot::Mutex;
use tonic::transport::Channel;

pub struct Peers {
    addresses: Mutex<BTreeMap<String, String>>,
    pub channels: Channels,
}

impl Peers {
    pub fn new(credentials: Credentials) -> Self {
        Self { addresses: Mutex::default(), channels: Channels::new(credentials) }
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

    pub fn client(&self, node: &MemberName) -> Result<PeerClient<Channel>, Failure> {
        let address = self.addresses.lock().get(node.as_str()).cloned();
        let address =
            address.ok_or_else(|| Failure::Unavailable(format!("the address of {node} is not known")))?;
        Ok(PeerClient::new(self.channels.to(&address)?))
    }
}
