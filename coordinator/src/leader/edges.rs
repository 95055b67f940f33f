//! Keeping the catalog's list of edges in step with what the nodes say of themselves.
//!
//! A node says at each join whether it is an edge, and the catalog remembers that for while it is away. The catalog
//! also has whether a leader has found it gone. One that was in touch until an election may hold link grants, so the
//! next leader must wait for its inventory like any other's. One that was already away holds none that count.

use matinee_model::cluster::NodeId;
use matinee_proto::internal::command;

use super::state::{Receipt, State};
use crate::catalog::{EdgeState, edge_record};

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

    /// While a node and the catalog disagree it is an edge, so that nothing is removed on the strength of it.
    pub fn follow_edge(&mut self, node: NodeId) {
        let recorded = self.group.catalog().edge_state(self.name_of(node));
        self.members[node.0].edge = recorded;

        let is_edge =
            recorded != EdgeState::NoEdge || self.session(node).is_some_and(|session| session.is_edge);
        self.roster_stale |= is_edge != self.engine.cluster().node(node).is_edge;
        self.engine.set_edge(self.now(), node, is_edge);
    }
}
