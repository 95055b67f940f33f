//! What the processes say to each other.

use std::ops::Range;
use std::time::Duration;

use matinee_model::budget::Priority;
use matinee_model::cluster::{Grant, GrantId, NodeId, ReplicaState, Settings};
use matinee_model::engine::Request;
use matinee_model::home::line::{Ask, AskId, ConnectionId, Echo, HoldId};
use matinee_model::home::{TrackId, TrackKind};
use matinee_model::pacing::Appetite;
use matinee_model::site::mirror::{Finding, Span, Summary};
use matinee_model::{Rate, Refusal, Size, Version};

/// From a node to the leader, in order.
pub enum Report {
    /// Begins a session.
    Inventory {
        grants: Vec<Grant>,
        replicas: Vec<(Version, ReplicaState)>,
    },
    Pulse {
        appetites: Vec<(NodeId, Appetite)>,
        horizon: Option<Duration>,
        may_fill: bool,
    },
    Admit(Request),
    /// A new viewer whom the home has admitted by itself.
    Admitted(Grant),
    Grant(Grant),
    Closed(GrantId),
    Replica(Version, Option<ReplicaState>),
    Forecast(Version),
    Lookup(Version),
    Questions(Vec<(Span, Summary)>),
    MakeRoom(Size),
}

/// From the leader to a node, in order.
pub enum Order {
    Granted(Grant, Vec<NodeId>),
    /// `None` if the leader may not grant yet.
    Refused(GrantId, Option<Refusal>),
    Loans(Vec<(NodeId, Rate)>, Settings),
    Copy(Grant, Vec<NodeId>),
    Keep(Version),
    Move {
        from: GrantId,
        to: Grant,
    },
    Close {
        title: Version,
        closed: bool,
    },
    Remove(Version),
    Forecast(Version, Duration),
    Deleted(Version),
    /// A title, with the place of its name if it is one that viewers watch.
    Listed((Version, Option<usize>)),
    Unlisted(Version),
    /// With the titles that the node lacks.
    Findings(Vec<Finding>, Vec<(Version, Option<usize>)>),
    Sources(Version, Vec<NodeId>),
}

/// From a home to a source.
pub enum Call {
    Hold { id: HoldId, title: Version, rate: Rate, priority: Priority },
    Resize(HoldId, Rate),
    Release(HoldId),
    Ask(Fetch),
    Probe(ConnectionId, Appetite),
}

pub struct Fetch {
    pub connection: ConnectionId,
    pub ask: Ask,
    /// The track in which the ask's offsets count.
    pub kind: TrackKind,
    /// It was made while the line was cut or had shrunk.
    pub is_backlog: bool,
}

/// From a source to a home.
pub enum Reply {
    /// It has been refused, or the source has crashed.
    HoldEnded(HoldId),
    /// It could not grow, and has this rate.
    HoldLimited(HoldId, Rate),
    Connected(ConnectionId),
    Lost(ConnectionId),
    /// The bytes are stood for by the place where the source read them.
    Extent(ConnectionId, AskId, TrackId, Range<u64>),
    Declined(ConnectionId, AskId),
    Echo(ConnectionId, Echo),
}
