//! A title as the leader sees it: where its replicas are and who reads them.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{GrantId, NodeId};
use crate::{Rate, Size, Time, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReplicaState {
    Copying,
    /// Still being copied, but far enough to take viewers.
    Usable,
    Complete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replica {
    pub node: NodeId,
    pub state: ReplicaState,
    /// Takes no new viewers, so that it can be removed once the last has gone.
    pub closed: bool,
    /// Some of it is missing or bad, so no other replica is removed on the strength of it.
    pub in_doubt: bool,
    /// A pin keeps it here, so it is never spare.
    pub is_pinned: bool,
}

impl Replica {
    pub fn is_complete(&self) -> bool {
        self.state == ReplicaState::Complete
    }

    pub fn takes_viewers(&self) -> bool {
        self.state >= ReplicaState::Usable && !self.closed
    }
}

#[derive(Clone, Debug)]
pub struct Title {
    pub version: Version,
    pub size: Size,
    pub rate: Rate,
    /// The title's own number of copies, if it does not follow the cluster's.
    pub copies: Option<u8>,
    /// Its viewers play some of its files, so what they fetch never adds up to a replica.
    pub is_folder: bool,
    pub replicas: Vec<Replica>,
    pub last_request: Option<Time>,
    pub(super) readers: BTreeSet<(NodeId, GrantId)>,
    /// Whether it has more than its copies, not counting those on edges.
    pub(super) has_extra_copies: bool,
    /// The key under which this title stands in the cluster's list of titles short of copies.
    pub(super) shortage: Option<usize>,
    /// As the cluster has counted it.
    pub(super) safe_replicas: Option<usize>,
    /// When its last repair failed, and the pause that follows.
    pub(super) setback: Option<(Time, Duration)>,
}

impl Title {
    /// The seconds that a stream at the title's rate takes from start to end. Never zero.
    pub fn length_s(&self) -> f64 {
        self.size.0.max(1) as f64 * 8.0 / self.rate.0.max(1) as f64
    }

    pub fn replica(&self, node: NodeId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.node == node)
    }

    /// Whether a copy from `node` could come out whole.
    pub fn is_sound_on(&self, node: NodeId) -> bool {
        self.replica(node).is_some_and(|replica| replica.is_complete() && !replica.in_doubt)
    }

    pub fn has_extra_copies(&self) -> bool {
        self.has_extra_copies
    }

    pub fn may_be_repaired(&self, now: Time) -> bool {
        self.setback.is_none_or(|(failed, pause)| now >= failed + pause)
    }

    pub fn is_being_copied(&self) -> bool {
        !self.replicas.iter().all(Replica::is_complete)
    }

    /// The viewings and copies that the replica on `node` feeds.
    pub fn readers(&self, node: NodeId) -> impl Iterator<Item = GrantId> {
        self.readers.range((node, GrantId(0))..=(node, GrantId(u64::MAX))).map(|&(_, grant)| grant)
    }

    pub fn is_read_on(&self, node: NodeId) -> bool {
        self.readers(node).next().is_some()
    }
}
