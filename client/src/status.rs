//! The state of a cluster.

use matinee_proto::v1;
use serde::Serialize;

use crate::LineRules;

/// The cluster as its leader sees it or, with no leader, as the node that was asked last knew it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The coordinator that leads, if any does.
    pub leader: Option<String>,
    /// The policy that adds and removes copies.
    pub policy: String,
    /// The complete replicas kept of each title that has no number of its own.
    pub copies: u32,
    /// The share of a copy, from 0 to 1, that must be there before it takes viewers.
    pub early_acceptance: f64,
    /// How long a node may be down before its titles are copied elsewhere.
    pub repair_after_s: f64,
    /// The most that a home fetches ahead of a viewer. `None` if the node or the leader is of release 0.1.0.
    pub ahead_s: Option<f64>,
    /// The budget that all video between nodes shares.
    pub link: Budget,
    /// The video that is crossing the link now, lent bytes included.
    pub link_used_bps: u64,
    /// By name.
    pub nodes: Vec<Node>,
    /// By name.
    pub coordinators: Vec<Coordinator>,
    /// The number of titles.
    pub titles: u64,
    /// Their sizes together, each counted once.
    pub library_bytes: u64,
    /// The titles that are short of their copies.
    pub titles_at_risk: u64,
    /// The most endangered of those, 20 at most.
    pub at_risk: Vec<Risk>,
    /// New viewers since the leader was elected.
    pub admissions: Admissions,
    /// Present while there is no leader: when the node was last in touch with one, or 0 if it cannot tell.
    pub as_of_unix_s: Option<i64>,
    /// How many more nodes can be lost with a replica of every title left on one that is no edge. `None` with no titles.
    pub can_lose_nodes: Option<u32>,
}

/// A capacity, and how much of it is granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Budget {
    /// `None` if it is unlimited.
    pub capacity_bps: Option<u64>,
    /// It exceeds the capacity only after a partition heals or the capacity is lowered.
    pub reserved_bps: u64,
}

/// One site's server.
///
/// One that has been down since before the leader's election has no disks, and capacities of zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Node {
    /// Its name.
    pub name: String,
    /// Where clients reach it, if it knows.
    pub url: Option<String>,
    /// Whether it is in service.
    pub state: NodeState,
    /// It holds no required copies, and may come and go, so it is no fault that it is down.
    pub edge: bool,
    /// The viewings that its disks feed.
    pub streams: u32,
    /// The copies that it is receiving.
    pub copies_in: u32,
    /// What its disks can stream.
    pub bandwidth: Budget,
    /// What it can send to other nodes.
    pub uplink: Budget,
    /// What it can receive from other nodes.
    pub downlink: Budget,
    /// Its room for titles, or `None` if that is unlimited.
    pub storage_bytes: Option<u64>,
    /// How much of that is taken.
    pub used_bytes: u64,
    /// The number of replicas on it.
    pub replicas: u64,
    /// Its disks.
    pub disks: Vec<Disk>,
    /// The health of its replicas.
    pub upkeep: Upkeep,
    /// The address that it gave for other nodes, if they have tried that and none has got through.
    pub unreachable_at: Option<String>,
    /// What it has measured of its site's line.
    pub line: Line,
    /// Its parts, and its viewers' leads. `None` while it is down, and if it or the leader is of release 0.1.0.
    pub parts: Option<Parts>,
    /// The rules that have been set for its line.
    pub line_rules: LineRules,
    /// What it runs, such as `0.2.0`, if that is known.
    pub release: Option<String>,
    /// How far its clock is ahead of the leader's, if that is known.
    pub clock_offset_s: Option<i64>,
}

/// What a node has of the titles that it does not hold whole, and how its viewers of those titles fare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Parts {
    /// Their size. They give way to replicas, so it is not in [`Node::used_bytes`].
    pub used_bytes: u64,
    /// The room that replicas leave. What viewers are about to play may exceed it, in memory.
    pub room_bytes: u64,
    /// The titles of which there are parts.
    pub titles: u64,
    /// The viewers at this node who read through parts, and not from a whole replica.
    pub viewers: u32,
    /// Those of them who have all the rest of their title here, and so need nothing more from the link.
    pub safe_viewers: u32,
    /// Those who have run out, and are waiting for a source or a grant.
    pub waiting_viewers: u32,
    /// How long every viewer could play on with no link. `None` if all are safe.
    pub least_lead_ms: Option<u64>,
    /// How long half of those who are not safe could.
    pub median_lead_ms: Option<u64>,
}

/// A site's line to the others. Each figure is `None` while it is unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Line {
    /// The median round trip to the other nodes, or to the leader if there are none.
    pub rtt_ms: Option<u32>,
    /// The video that arrived in a second while the line was full.
    pub measured_downlink_bps: Option<u64>,
    /// What is left of its quota for the day or the month, as it last said.
    pub quota_left_bytes: Option<u64>,
}

/// The health of a node's replicas.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Upkeep {
    /// Replicas that have lost a disk, and are not yet rebuilt.
    pub degraded: u64,
    /// Replicas that wait for a scrub which was asked for, or which a bad block has set off.
    pub to_scrub: u64,
    /// Bad blocks that have been rewritten since the node started.
    pub mended_blocks: u64,
    /// The titles with a block that nothing can repair, 20 at most.
    pub damaged: Vec<String>,
    /// How many more disks can be lost with every replica still whole. `None` from a node of release 0.1.0.
    pub can_lose_disks: Option<u32>,
    /// Replicas that have lost more than they survive, and wait for a disk or for blocks from another node.
    pub stranded: u64,
    /// Disks that are on one file system with another of them, and so would be lost with it.
    pub sharing_disks: u32,
}

/// Whether a node is in service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NodeState {
    /// It is in touch with the leader.
    Up,
    /// It is not.
    Down,
    /// Its titles and viewers are being moved to other nodes.
    Draining,
    /// A state from a newer release.
    Unknown,
}

/// One of a node's disks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Disk {
    /// Its folder on the node.
    pub path: String,
    /// Its health.
    pub state: DiskState,
    /// What an operator should know of it, if anything.
    pub note: Option<String>,
}

/// A disk's health.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DiskState {
    /// It works.
    Ok,
    /// Its folder is empty, as when it has not been mounted.
    Missing,
    /// It cannot be read or written.
    Failed,
    /// It is being filled from the others.
    Rebuilding,
    /// A state from a newer release.
    Unknown,
}

/// One member of the Raft group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Coordinator {
    /// Its name.
    pub name: String,
    /// Whether it answers the leader.
    pub up: bool,
    /// What it runs, if that is known.
    pub release: Option<String>,
}

/// A title that is short of its copies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Risk {
    /// Its name.
    pub title: String,
    /// The complete replicas that can be reached, other than those on edges.
    pub replicas: u32,
    /// How many it should have.
    pub copies: u32,
}

/// What became of new viewers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Admissions {
    /// Admitted on their own node's disks.
    pub local: u64,
    /// Admitted across the link.
    pub remote: u64,
    /// Refused.
    pub refused: u64,
}

impl Status {
    pub(crate) fn of(status: v1::StatusResponse) -> Self {
        let v1::Admissions { local, remote, refused } = status.admissions.unwrap_or_default();
        let coordinator =
            |v1::CoordinatorStatus { name, up, release }| Coordinator { name, up, release: known(release) };
        let risk = |v1::Risk { title, replicas, copies }| Risk { title, replicas, copies };
        Self {
            leader: status.leader,
            policy: status.policy,
            copies: status.copies,
            early_acceptance: status.early_acceptance,
            repair_after_s: status.repair_after_s,
            ahead_s: status.ahead_s,
            as_of_unix_s: status.as_of_unix_s,
            can_lose_nodes: status.can_lose_nodes,
            link: Budget::of(status.link),
            link_used_bps: status.link_used_bps,
            nodes: status.nodes.into_iter().map(Node::of).collect(),
            coordinators: status.coordinators.into_iter().map(coordinator).collect(),
            titles: status.titles,
            library_bytes: status.library_bytes,
            titles_at_risk: status.titles_at_risk,
            at_risk: status.at_risk.into_iter().map(risk).collect(),
            admissions: Admissions { local, remote, refused },
        }
    }
}

impl Budget {
    fn of(budget: Option<v1::Budget>) -> Self {
        let v1::Budget { capacity_bps, reserved_bps } = budget.unwrap_or_default();
        Self { capacity_bps, reserved_bps }
    }
}

impl Node {
    fn of(node: v1::NodeStatus) -> Self {
        let state = match node.state() {
            v1::node_status::State::Up => NodeState::Up,
            v1::node_status::State::Down => NodeState::Down,
            v1::node_status::State::Draining => NodeState::Draining,
            v1::node_status::State::Unspecified => NodeState::Unknown,
        };
        let v1::Line { rtt_ms, measured_downlink_bps, quota_left_bytes } = node.line.unwrap_or_default();
        Self {
            line: Line { rtt_ms, measured_downlink_bps, quota_left_bytes },
            line_rules: LineRules::of(node.line_rules.unwrap_or_default()),
            parts: node.parts.map(Parts::of),
            upkeep: Upkeep::of(node.upkeep.unwrap_or_default()),
            name: node.name,
            url: known(node.url),
            release: known(node.release),
            clock_offset_s: node.clock_offset_s,
            state,
            edge: node.edge,
            unreachable_at: node.unreachable_at,
            streams: node.streams,
            copies_in: node.copies_in,
            bandwidth: Budget::of(node.bandwidth),
            uplink: Budget::of(node.uplink),
            downlink: Budget::of(node.downlink),
            storage_bytes: node.storage_bytes,
            used_bytes: node.used_bytes,
            replicas: node.replicas,
            disks: node.disks.into_iter().map(Disk::of).collect(),
        }
    }
}

impl Upkeep {
    fn of(upkeep: v1::Upkeep) -> Self {
        Self {
            degraded: upkeep.degraded,
            to_scrub: upkeep.to_scrub,
            mended_blocks: upkeep.mended_blocks,
            damaged: upkeep.damaged,
            can_lose_disks: upkeep.can_lose_disks,
            stranded: upkeep.stranded,
            sharing_disks: upkeep.sharing_disks,
        }
    }
}

impl Parts {
    fn of(parts: v1::Parts) -> Self {
        Self {
            used_bytes: parts.used_bytes,
            room_bytes: parts.room_bytes,
            titles: parts.titles,
            viewers: parts.viewers,
            safe_viewers: parts.safe_viewers,
            waiting_viewers: parts.waiting_viewers,
            least_lead_ms: parts.least_lead_ms,
            median_lead_ms: parts.median_lead_ms,
        }
    }
}

impl Disk {
    fn of(disk: v1::DiskStatus) -> Self {
        let state = match disk.state() {
            v1::disk_status::State::Ok => DiskState::Ok,
            v1::disk_status::State::Missing => DiskState::Missing,
            v1::disk_status::State::Failed => DiskState::Failed,
            v1::disk_status::State::Rebuilding => DiskState::Rebuilding,
            v1::disk_status::State::Unspecified => DiskState::Unknown,
        };
        Self { path: disk.path, state, note: known(disk.note) }
    }
}

fn known(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}
