//! The flags that describe a scenario, which the planning commands share.

mod audience;
mod nodes;
mod values;

use std::time::Duration;

use audience::AudienceOptions;
use matinee_model::cluster::{Capacity, Settings};
use matinee_model::{Rate, Share, Size, parse_duration};
use matinee_planner::workload::{Audience, Film};
use matinee_planner::{Failure, Outage, Scenario, Search, Strategy, Target};
pub use nodes::{NodeOptions, StorageOptions};
pub use values::{LinkValue, days};

use super::wrong_usage;

/// A cluster with its storage given, as every command but `size` takes it.
#[derive(clap::Args)]
pub struct ClusterOptions {
    #[command(flatten)]
    storage: StorageOptions,
    /// Complete replicas that each title must have
    #[arg(long, default_value_t = 1, value_name = "N", help_heading = "Nodes")]
    copies: u8,
    #[command(flatten)]
    pub workload: WorkloadOptions,
}

impl ClusterOptions {
    pub fn scenario(&self) -> anyhow::Result<Scenario> {
        if !self.workload.nodes.has_bandwidth() {
            return Err(wrong_usage(
                "a node's bandwidth is missing; give --streams 80, or --bandwidth 320Mbit",
            ));
        }
        self.workload.scenario(&self.storage.sizes(self.workload.film()), self.copies)
    }
}

#[derive(clap::Args)]
pub struct WorkloadOptions {
    #[command(flatten)]
    pub nodes: NodeOptions,
    #[command(flatten)]
    pub audience: AudienceOptions,
    #[command(flatten)]
    pub run: RunOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The run")]
pub struct RunOptions {
    /// Days to simulate, warm-up included [default: 7, or the whole log]
    #[arg(long, value_parser = days, value_name = "N")]
    days: Option<Duration>,
    /// The same as a time, such as 90s
    #[arg(long, value_parser = parse_duration, value_name = "TIME", conflicts_with = "days")]
    duration: Option<Duration>,
    /// The start of the run, which is not counted [default: 1d, or a quarter of a run under 2d]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    warm_up: Option<Duration>,
    /// How much of a copy must be there before it takes viewers [default: 13.3%]
    #[arg(long, value_name = "SHARE")]
    early_acceptance: Option<Share>,
    /// The most that a home fetches ahead of a viewer; 0s for none [default: 10m]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    ahead: Option<Duration>,
    /// Cut the link for this long, and report what that costs
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    outage: Option<Duration>,
    /// Cut only this node's line; the number is from 1
    #[arg(long, value_name = "NODE", value_parser = values::node_number, requires = "outage")]
    outage_node: Option<usize>,
    /// When it is cut [default: halfway]
    #[arg(long, value_parser = parse_duration, value_name = "TIME", requires = "outage")]
    outage_at: Option<Duration>,
    /// The number of a node that fails, from 1
    #[arg(long, value_name = "NODE", value_parser = values::node_number)]
    fail: Option<usize>,
    /// When it fails [default: halfway]
    #[arg(long, value_parser = parse_duration, value_name = "TIME", requires = "fail")]
    fail_at: Option<Duration>,
    /// How long it stays down [default: to the end]
    #[arg(long, value_parser = parse_duration, value_name = "TIME", requires = "fail")]
    fail_for: Option<Duration>,
    /// The same seed gives the same result
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Run this many seeds, from --seed on, and report medians
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub seeds: Option<u32>,
}

impl WorkloadOptions {
    pub fn film(&self) -> Film {
        self.audience.film()
    }

    pub fn seeds(&self) -> u32 {
        self.run.seeds.unwrap_or(1)
    }

    /// `storage` has one size for all nodes, or one for each. The link is unlimited.
    pub fn scenario(&self, storage: &[Size], copies: u8) -> anyhow::Result<Scenario> {
        let (film, run) = (self.film(), &self.run);
        let log = self.audience.read_log()?;
        let nodes: Vec<Capacity> =
            self.nodes.capacities(film, storage, log.as_ref().map(|log| log.sites.len()))?;

        let asked = run.days.or(run.duration);
        let duration = match &log {
            // The last request must fall within the run.
            Some(log) => (log.span() + Duration::from_nanos(1)).min(asked.unwrap_or(Duration::MAX)),
            None => asked.unwrap_or(matinee_planner::DAY * 7),
        };
        let audience = match log {
            Some(log) => Audience::Logged(log.into()),
            None => Audience::Synthetic(self.audience.synthetic(&nodes, duration)?),
        };
        let failure = run.fail.map(|node| Failure {
            node,
            at: run.fail_at.unwrap_or(duration / 2),
            lasts: run.fail_for.unwrap_or(duration),
        });
        let outage = run.outage.map(|lasts| Outage {
            node: run.outage_node,
            at: run.outage_at.unwrap_or(duration / 2),
            lasts,
        });

        let scenario = Scenario {
            nodes,
            link: Rate::UNLIMITED,
            strategy: Strategy::default(),
            copies,
            early_acceptance: run.early_acceptance.unwrap_or(Settings::default().early_acceptance),
            ahead: run.ahead.unwrap_or(Settings::default().ahead),
            film,
            audience,
            habits: self.audience.habits(),
            failure,
            outage,
            duration,
            warm_up: run.warm_up.unwrap_or(Scenario::usual_warm_up(duration)),
            seed: run.seed,
        };
        scenario.check()?;
        Ok(scenario)
    }
}

#[derive(clap::Args)]
pub struct SearchOptions {
    /// demand, threshold, lru, static, or wide for striping over all nodes
    #[arg(long, default_value_t, value_name = "POLICY")]
    pub policy: Strategy,
    /// The acceptance to reach, as a share of what one pooled server would accept [default: 95%]
    #[arg(long, value_name = "SHARE")]
    target: Option<Share>,
    /// The acceptance to reach, as a share of all requests
    #[arg(long, value_name = "SHARE", conflicts_with = "target")]
    acceptance: Option<Share>,
    /// Try links in multiples of this, in streams or as a rate [default: 1% of the audience]
    #[arg(long, value_name = "LINK")]
    step: Option<LinkValue>,
}

impl SearchOptions {
    pub fn search(&self, film: Film) -> Search {
        let target = self.target.map(Target::OfBound).or(self.acceptance.map(Target::Acceptance));
        Search { target: target.unwrap_or_default(), step: self.step.map(|step| step.rate(film)) }
    }
}
