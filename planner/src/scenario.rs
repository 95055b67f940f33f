//! Everything that one simulated run depends on: the cluster, the workload and the seed.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use matinee_model::cluster::{Capacity, Settings};
use matinee_model::policy::PolicyKind;
use matinee_model::{Rate, Share, Size};

use crate::workload::{Audience, Film, Habits, Requests, Synthetic};
use crate::{PlanError, placement};

pub const DAY: Duration = Duration::from_secs(86_400);
const MAX_NODES: usize = 10_000;

/// One of the product's policies, or the paper's rival design.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    Policy(PolicyKind),
    /// Every title is striped over all nodes, so every stream crosses the link.
    Wide,
}

impl Default for Strategy {
    fn default() -> Self {
        Self::Policy(PolicyKind::default())
    }
}

impl Strategy {
    pub const DEMAND: Self = Self::Policy(PolicyKind::Demand);
    pub const THRESHOLD: Self = Self::Policy(PolicyKind::Threshold);
    pub const LRU: Self = Self::Policy(PolicyKind::Lru);

    pub fn all() -> impl Iterator<Item = Self> {
        PolicyKind::ALL.into_iter().map(Self::Policy).chain([Self::Wide])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Policy(policy) => policy.name(),
            Self::Wide => "wide",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a policy; choose one of {all}", all = Strategy::all().map(Strategy::name).collect::<Vec<_>>().join(", "))]
pub struct UnknownStrategy(String);

impl FromStr for Strategy {
    type Err = UnknownStrategy;

    fn from_str(text: &str) -> Result<Self, UnknownStrategy> {
        let known = Self::all().find(|strategy| strategy.name().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| UnknownStrategy(text.to_owned()))
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A node that stops for a while. Its viewers connect to the next node, and its disks survive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Failure {
    /// Counted from 0.
    pub node: usize,
    pub at: Duration,
    pub lasts: Duration,
}

/// A time in which no video crosses one site's line, or the whole link. The nodes stay up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    /// Counted from 0. `None` for the whole link.
    pub node: Option<usize>,
    pub at: Duration,
    pub lasts: Duration,
}

impl Outage {
    pub(crate) fn covers(self, time: Duration) -> bool {
        time.checked_sub(self.at).is_some_and(|since| since < self.lasts)
    }
}

#[derive(Clone, Debug)]
pub struct Scenario {
    /// Site `i` of the audience connects to node `i`.
    pub nodes: Vec<Capacity>,
    pub link: Rate,
    pub strategy: Strategy,
    pub copies: u8,
    pub early_acceptance: Share,
    /// The most that a home fetches ahead of a viewer.
    pub ahead: Duration,
    /// The typical title: the unit of streams and slots, and the stand-in for what a log leaves out.
    pub film: Film,
    pub audience: Audience,
    pub habits: Habits,
    pub failure: Option<Failure>,
    pub outage: Option<Outage>,
    /// The whole run, warm-up included.
    pub duration: Duration,
    /// The start of the run, which is not counted.
    pub warm_up: Duration,
    pub seed: u64,
}

impl Scenario {
    /// Equal nodes of `streams` and `slots` times `film`, under the paper's workload: a week of Zipf
    /// requests for 400 titles that would just fill the nodes, with a gradual change every day.
    pub fn new(film: Film, nodes: usize, streams: u64, slots: u64) -> Self {
        let viewers = nodes as f64 * streams as f64;
        Self {
            nodes: vec![film.node(streams, slots); nodes],
            link: Rate::UNLIMITED,
            strategy: Strategy::default(),
            copies: 1,
            early_acceptance: Settings::default().early_acceptance,
            ahead: Settings::default().ahead,
            film,
            audience: Audience::Synthetic(Synthetic::new(400, nodes, viewers)),
            habits: Habits::default(),
            failure: None,
            outage: None,
            duration: DAY * 7,
            warm_up: DAY,
            seed: 1,
        }
    }

    /// A day, or a quarter of a run that is shorter than two days.
    pub fn usual_warm_up(duration: Duration) -> Duration {
        if duration >= DAY * 2 { DAY } else { duration / 4 }
    }

    /// The titles. A request names one by its place here.
    pub fn library(&self) -> Vec<Film> {
        self.audience.library(self.film, self.seed)
    }

    /// The requests of the whole run, in order of time. They do not depend on the cluster or the policy.
    pub fn requests(&self) -> Result<Requests<'_>, PlanError> {
        self.check()?;
        Ok(self.audience.requests(self.film, self.duration, self.seed))
    }

    /// For each title, the nodes that hold it when the run starts.
    pub fn placement(&self) -> Result<Vec<Vec<usize>>, PlanError> {
        self.check()?;
        placement::deal(&self.library(), &self.nodes, self.copies, self.seed)
    }

    /// What all nodes together can stream.
    pub fn bandwidth(&self) -> Rate {
        Rate(self.nodes.iter().fold(0, |sum, node| sum.saturating_add(node.bandwidth.0)))
    }

    pub fn storage(&self) -> Size {
        Size(self.nodes.iter().fold(0, |sum, node| sum.saturating_add(node.storage.0)))
    }

    pub fn check(&self) -> Result<(), PlanError> {
        let nodes = self.nodes.len();
        PlanError::unless((1..=MAX_NODES).contains(&nodes), "the number of nodes", "from 1 to 10000")?;
        PlanError::unless(self.copies >= 1, "the number of copies", "1 or more")?;
        PlanError::unless(self.warm_up < self.duration, "the warm-up", "shorter than the run")?;
        self.film.check()?;
        self.audience.check(self.film, self.duration)?;

        if self.audience.sites() > nodes {
            return Err(PlanError::TooFewNodes { sites: self.audience.sites() });
        }
        if let Some(Outage { node, at, lasts }) = self.outage {
            if let Some(node) = node.filter(|&node| node >= nodes) {
                return Err(PlanError::NoSuchNode { node: node + 1, nodes });
            }
            let is_counted = at >= self.warm_up && at.saturating_add(lasts) <= self.duration;
            PlanError::unless(is_counted, "the outage", "between the warm-up and the end of the run")?;
        }
        match self.failure {
            Some(Failure { node, .. }) if node >= nodes => {
                Err(PlanError::NoSuchNode { node: node + 1, nodes })
            }
            Some(Failure { at, .. }) => {
                PlanError::unless(at < self.duration, "the failure", "within the run")
            }
            None => Ok(()),
        }
    }
}
