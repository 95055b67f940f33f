//! A reserved rate, and what it is charged to.

use super::NodeId;
use crate::{Rate, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GrantId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Viewing,
    /// A viewing whose bytes the home is to store too. The home then books the copy as a grant of this purpose, which
    /// has no rate unless it outlasts its viewers.
    Keeping,
    /// A copy for demand, at the title's rate.
    Copy,
    /// A copy of a title that is short of `copies`, or that moves to a new node. It may run at any rate,
    /// so it takes no viewers early.
    Repair,
}

impl Purpose {
    /// Whether a replica at the home grows from this grant.
    pub fn fills_replica(self) -> bool {
        self != Self::Viewing
    }

    /// Whether this is a stream of its own into the home's disks, and so is charged to its bandwidth.
    pub fn loads_home(self) -> bool {
        matches!(self, Self::Copy | Self::Repair)
    }
}

/// Charged to the source's bandwidth and, if remote, to the link, the source's uplink and the home's
/// downlink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub id: GrantId,
    pub title: Version,
    pub rate: Rate,
    /// Where the bytes go: the viewer's node, or a copy's target.
    pub home: NodeId,
    pub source: NodeId,
    pub purpose: Purpose,
    /// The rest of a remote viewer's rate, which the home serves from its parts. It is charged to the home's
    /// bandwidth.
    pub at_home: Rate,
}

impl Grant {
    pub fn new(
        id: GrantId,
        title: Version,
        rate: Rate,
        source: NodeId,
        home: NodeId,
        purpose: Purpose,
    ) -> Self {
        Self { id, title, rate, home, source, purpose, at_home: Rate::ZERO }
    }

    /// One with no rate only holds a place: for a copy that is made of what viewers fetch, or a viewer who is waiting.
    pub fn is_a_stream(&self) -> bool {
        self.rate > Rate::ZERO
    }

    pub fn is_local(&self) -> bool {
        self.home == self.source
    }
}
