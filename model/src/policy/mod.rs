//! The rival rules for adding and removing replicas as demand moves, behind one trait.
//!
//! A policy sees what the leader sees, and acts only through an [`Editor`], which refuses whatever
//! would break an invariant.

mod demand;
mod editor;
mod lru;
mod queries;
mod spares;
mod threshold;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub use editor::{Action, Editor, Reason};

use crate::cluster::{Change, Cluster, Grant, NodeId};
use crate::{Refusal, Time, Version};

/// A new viewer, just after being admitted or refused.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub title: Version,
    pub home: NodeId,
    /// When the title was last asked for before this, anywhere.
    pub previous: Option<Time>,
    pub verdict: Result<Grant, Refusal>,
}

pub trait Policy: Send {
    fn arrived(&mut self, _editor: &mut Editor<'_>, _arrival: &Arrival) {}

    /// A grant of any purpose has ended.
    fn departed(&mut self, _editor: &mut Editor<'_>, _grant: &Grant) {}

    /// Something is stored elsewhere than it was, by this policy's doing or not.
    fn noticed(&mut self, _editor: &mut Editor<'_>, _change: Change) {}

    /// The mean wait for the title's next viewer at `home`.
    fn expected_wait(&self, _title: Version, _home: NodeId) -> Option<Duration> {
        None
    }
}

/// Never copies for demand.
struct Static;

impl Policy for Static {}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyKind {
    #[default]
    Demand,
    Threshold,
    Lru,
    Static,
}

impl PolicyKind {
    pub const ALL: [Self; 4] = [Self::Demand, Self::Threshold, Self::Lru, Self::Static];

    pub fn name(self) -> &'static str {
        match self {
            Self::Demand => "demand",
            Self::Threshold => "threshold",
            Self::Lru => "lru",
            Self::Static => "static",
        }
    }

    /// Whether homes keep parts for viewers who have yet to come.
    pub fn keeps_parts(self) -> bool {
        self == Self::Demand
    }

    /// A policy that takes over `cluster` as it stands.
    pub(crate) fn start(self, cluster: &Cluster) -> Box<dyn Policy> {
        match self {
            Self::Demand => Box::new(demand::Demand::new(cluster)),
            Self::Threshold => Box::new(threshold::Threshold::default()),
            Self::Lru => Box::new(lru::Lru::new(cluster)),
            Self::Static => Box::new(Static),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a policy; choose one of {all}", all = PolicyKind::ALL.map(PolicyKind::name).join(", "))]
pub struct UnknownPolicy(String);

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let known = Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| UnknownPolicy(text.to_owned()))
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
