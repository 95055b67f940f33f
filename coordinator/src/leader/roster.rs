//! Telling the nodes of one another.
//!
//! Edges may be hundreds, each on a line that is paid for by the byte. So an edge hears only of itself and of the nodes
//! that are no edges, and nothing when another edge comes or goes.

use matinee_model::cluster::NodeId;
use matinee_proto::internal::{self, order};
use matinee_proto::v1;

use super::state::State;

/// Who has yet to hear of a change. Each includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unaware {
    #[default]
    Nobody,
    AllButEdges,
    Everybody,
}

impl State {
    pub fn note_change_of(&mut self, node: NodeId) {
        let unaware = if self.is_edge(node) { Unaware::AllButEdges } else { Unaware::Everybody };
        self.unaware = self.unaware.max(unaware);
    }

    pub fn send_roster(&mut self) {
        let unaware = std::mem::take(&mut self.unaware);
        if unaware == Unaware::Nobody {
            return;
        }
        let (edges, others): (Vec<_>, Vec<_>) = self.node_ids().partition(|&node| self.is_edge(node));
        self.order_all(others, order::Kind::Roster(self.roster(|_| true)));
        if unaware == Unaware::Everybody {
            self.send_roster_to_edges(&edges);
        }
    }

    pub fn send_roster_to_edges(&mut self, edges: &[NodeId]) {
        let shared = self.roster(|node| !self.is_edge(node));
        for &edge in edges {
            let mut roster = shared.clone();
            if let Some(v1::StatusResponse { nodes, .. }) = &mut roster.status {
                nodes.push(self.node_status(self.engine.cluster().node(edge)));
                nodes.sort_by(|one, other| one.name.cmp(&other.name));
            }
            self.order(edge, order::Kind::Roster(roster));
        }
    }

    /// An edge that takes no calls has no address in it, so that nobody waits for it to answer.
    fn roster(&self, includes: impl Fn(NodeId) -> bool) -> internal::Roster {
        let takes_calls = |node| !self.is_edge(node) || self.session(node).is_some_and(|own| own.takes_calls);
        let known = self.ids.iter().filter(|&(_, &node)| includes(node) && takes_calls(node));
        let addresses = known.map(|(name, node)| (name.to_string(), self.members[node.0].address.clone()));
        internal::Roster {
            addresses: addresses.filter(|(_, address)| !address.is_empty()).collect(),
            status: Some(self.status_of(&includes)),
            coordinators: self.group.addresses(),
        }
    }
}
