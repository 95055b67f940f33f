//! What is kept of a run: its counts, its trace, and the first violation.

use std::collections::BTreeMap;
use std::fmt;

use matinee_model::Time;
use matinee_model::cluster::NodeId;
use matinee_model::home::{TrackId, TrackKind};

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    /// The name of the check, as in `docs/design/simulator.md`.
    pub check: &'static str,
    pub line: TraceLine,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TraceLine {
    pub time: Time,
    /// `None` for what concerns the whole cluster.
    pub node: Option<NodeId>,
    pub text: String,
}

impl fmt::Display for TraceLine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.node.map_or("  ".into(), |node| format!("n{}", node.0));
        write!(formatter, "{:8.3} s  {node}  {}", self.time.as_secs(), self.text)
    }
}

/// A track as the trace names it.
pub struct Named(pub TrackId);

impl fmt::Display for Named {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "t{}", self.0.version.0)?;
        match self.0.kind {
            TrackKind::Whole => Ok(()),
            TrackKind::Rendition(number) => write!(formatter, "/{number}"),
            TrackKind::Relayed(_) => write!(formatter, "/relayed"),
        }
    }
}

/// What happened, and how much the checks had to look at. A check that saw nothing has shown nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts {
    pub simulated_s: f64,
    pub faults: BTreeMap<&'static str, u64>,
    /// What viewers, homes and the leader did.
    pub acts: BTreeMap<&'static str, u64>,
    pub crossed_bytes: u64,
    /// Time that admitted viewers spent on titles that their home lacked: in all, held to their rate, and held to it
    /// on a line that had shrunk.
    pub watched_s: f64,
    pub owed_s: f64,
    pub owed_in_fade_s: f64,
}

impl Counts {
    pub fn all_faults(&self) -> u64 {
        self.faults.values().sum()
    }

    pub fn add(&mut self, other: &Self) {
        for (sums, more) in [(&mut self.faults, &other.faults), (&mut self.acts, &other.acts)] {
            more.iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        }
        self.simulated_s += other.simulated_s;
        self.crossed_bytes += other.crossed_bytes;
        self.watched_s += other.watched_s;
        self.owed_s += other.owed_s;
        self.owed_in_fade_s += other.owed_in_fade_s;
    }
}
