//! A node as the leader sees it: its limits, its load and what it stores.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::budget::Budget;
use crate::{MemberName, Rate, Size, Time, Version};

/// A node's place in [`Cluster::nodes`](super::Cluster::nodes). It means nothing outside that cluster value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// What the node's disks can stream, to its own viewers and to other nodes together.
    pub bandwidth: Rate,
    /// Room for titles' bytes.
    pub storage: Size,
    pub uplink: Rate,
    pub downlink: Rate,
}

impl Capacity {
    /// A node with no limit of its own on its line.
    pub fn new(bandwidth: Rate, storage: Size) -> Self {
        Self { bandwidth, storage, uplink: Rate::UNLIMITED, downlink: Rate::UNLIMITED }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    Up,
    /// Still a source, but its replicas do not count towards `copies` and it gets no new ones.
    Draining,
    Down {
        since: Time,
    },
}

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub name: MemberName,
    pub state: NodeState,
    /// It has been drained or forgotten, so while it is down nobody waits for it.
    pub is_leaving: bool,
    /// It may come and go. Its replicas count towards no title's copies, and it feeds other sites as a last resort.
    pub is_edge: bool,
    /// Another node has lately reached it. If not, nothing is moved to it, and its replicas stand in for no others.
    pub is_proven: bool,
    /// The rules of its line let the policy copy to it just now.
    pub may_fill: bool,
    pub bandwidth: Budget,
    pub uplink: Budget,
    pub downlink: Budget,
    pub storage: Size,
    /// The whole size of every replica here, complete or not.
    pub used: Size,
    /// Viewings that this node's disks feed.
    pub streams: u32,
    /// Copies and repairs that this node is receiving under grants of their own.
    pub copies_in: u32,
    /// Its replicas that are not yet complete, those that it keeps from viewers' streams included.
    pub unfinished: u32,
    pub titles: BTreeSet<Version>,
    /// Parts whose next use is further off than this are being evicted here. `None` if there is room for all.
    pub horizon: Option<Duration>,
}

impl Node {
    pub fn is_up(&self) -> bool {
        self.state == NodeState::Up
    }

    /// Whether its replicas count towards `copies`, and it may be given more that do.
    pub fn keeps_copies(&self) -> bool {
        self.is_up() && !self.is_edge
    }

    pub fn is_reachable(&self) -> bool {
        !matches!(self.state, NodeState::Down { .. })
    }

    /// Whether `home` could fetch from it. An edge may take no calls, and then feeds no other site. Nor does it ever
    /// feed another edge.
    pub fn can_feed(&self, home: &Self) -> bool {
        self.is_reachable() && (self.id == home.id || !self.is_edge || (self.is_proven && !home.is_edge))
    }

    pub fn free(&self) -> Size {
        Size(self.storage.0.saturating_sub(self.used.0))
    }
}
