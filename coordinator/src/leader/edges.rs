//! Keeping the catalog's list of edges in step with what the nodes say of themselves.
//!
//! A node says at each join whether it is an edge, and the catalog remembers that for while it is away. The catalog
//! also has whether a leader has found it gone. One that was in touch until an election may hold link grants, so the
//! next leader must wait for its inventory like any other's. One that was already away holds none that count.

use matinee_model::cluster::NodeId;
use matinee_proto::internal::peer_client::PeerClient;
use matinee_proto::internal::{self, command};
use matinee_proto::peer::Credentials;

use super::roster::Unaware;
use super::state::{Receipt, State};
use crate::catalog::{EdgeState, edge_record};

/// Whether an edge happens to take calls. It need not, but one that does can be the last source of a title.
pub async fn takes_calls(credentials: &Credentials, join: &internal::Join) -> bool {
    let Ok(channel) = credentials.channel(&join.address) else { return false };
    let greeting = PeerClient::new(channel).greet(internal::GreetRequest {}).await;
    greeting.is_ok_and(|greeting| greeting.get_ref().node == join.node)
}

impl State {
    /// Proposes what the catalog lacks. The command can be repeated, so it is sent on each beat until it shows.
    pub fn record_edge(&mut self, node: NodeId) {
        let recorded = self.members[node.0].edge;
        let actual = match self.session(node) {
            Some(session) if session.is_edge => EdgeState::InTouch,
            Some(_) => EdgeState::NoEdge,
            None if recorded == EdgeState::InTouch && self.is_settled => EdgeState::Away,
            None => recorded,
        };
        if actual != recorded {
            self.propose(command::Kind::SetEdge(edge_record(self.name_of(node), actual)), Receipt::default());
        }
    }

    pub fn note_takes_calls(&mut self, edge: NodeId) {
        self.members[edge.0].session.iter_mut().for_each(|session| session.takes_calls = true);
        self.note_change_of(edge);
    }

    /// While a node and the catalog disagree it is an edge, so that nothing is removed on the strength of it.
    pub fn follow_edge(&mut self, node: NodeId) {
        let recorded = self.group.catalog().edge_state(self.name_of(node));
        self.members[node.0].edge = recorded;

        let is_edge =
            recorded != EdgeState::NoEdge || self.session(node).is_some_and(|session| session.is_edge);
        if is_edge != self.is_edge(node) {
            // A newcomer that is an edge is no news to the others.
            let is_new_edge = is_edge && self.members[node.0].duty.is_none();
            self.unaware =
                self.unaware.max(if is_new_edge { Unaware::AllButEdges } else { Unaware::Everybody });
        }
        self.engine.set_edge(self.now(), node, is_edge);
    }
}
