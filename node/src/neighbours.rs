//! Finding out whether other nodes can be reached where they say that they can.
//!
//! A node with a wrong `--advertise`, or behind a firewall, still reaches the leader. So each node calls the few
//! that follow it by name, and the leader trusts a node's replicas only once some other node has got through.

use std::time::Duration;

use futures::future::join_all;
use matinee_model::MemberName;
use matinee_proto::internal;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::Node;

const NEIGHBOURS: usize = 3;
const CALL_EVERY: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Neighbours {
    last_calls: Mutex<Vec<internal::pulse::Call>>,
    pub roster_changed: Notify,
}

impl Neighbours {
    pub fn last_calls(&self) -> Vec<internal::pulse::Call> {
        self.last_calls.lock().clone()
    }

    /// Never returns.
    pub async fn keep_calling(&self, node: &Node) {
        loop {
            let names = node.leader.others_in_touch(&node.config.name, NEIGHBOURS).into_iter();
            let patience = node.leader.round_trip().allow(PATIENCE, 10);
            let call = async |name: MemberName| {
                let is_answered = timeout(patience, answers(node, &name)).await == Ok(Some(true));
                internal::pulse::Call { node: name.to_string(), is_answered }
            };
            let calls = join_all(names.map(call)).await;
            *self.last_calls.lock() = calls;
            timeout(CALL_EVERY, self.roster_changed.notified()).await.ok();
        }
    }
}

/// An address such as 127.0.0.1 may lead to another node than the one that gave it.
async fn answers(node: &Node, name: &MemberName) -> Option<bool> {
    let greeting = node.peers.client(name).ok()?.greet(internal::GreetRequest {}).await.ok()?;
    Some(greeting.get_ref().node == name.as_str())
}
