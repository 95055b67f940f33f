//! `matinee set`, `drain` and `quorum`.

use std::time::Duration;

use anyhow::Context;
use matinee_client::{Client, NodeState, Setting};
use matinee_model::policy::PolicyKind;
use matinee_model::{MemberName, Rate, Share, parse_duration};
use serde_json::json;
use tokio::time::Instant;

use crate::{Options, output, serve};

/// How long a drain may make no progress before the operator is told why that may be.
const STALL: Duration = Duration::from_secs(30);

#[derive(clap::Subcommand)]
pub enum Set {
    /// What all video between the nodes shares; streams that are running keep their rate
    Link { rate: Rate },
    /// demand, threshold, lru or static
    Policy { policy: PolicyKind },
    /// Complete replicas to keep of each title
    Copies {
        #[arg(value_parser = serve::copies())]
        count: u8,
    },
    /// How much of a copy must be there before it takes viewers, such as 15%
    EarlyAcceptance { share: Share },
    /// How long a node may be down before its titles are copied elsewhere
    RepairAfter {
        #[arg(value_parser = parse_duration)]
        time: Duration,
    },
    /// The most that a home fetches ahead of a viewer, such as 10m; 0s for nothing
    Ahead {
        #[arg(value_parser = parse_duration)]
        time: Duration,
    },
}

#[derive(clap::Args)]
pub struct Drain {
    node: MemberName,
    /// Start, and do not wait until the node is empty
    #[arg(long, group = "step")]
    no_wait: bool,
    /// Put the node back in service
    #[arg(long, group = "step")]
    cancel: bool,
    /// Take a node that has been stopped out of the cluster for good
    #[arg(long, group = "step")]
    forget: bool,
}

#[derive(clap::Subcommand)]
pub enum Quorum {
    /// Make a voter of a coordinator that is running on an empty folder
    Add {
        #[arg(value_parser = serve::member, value_name = "NAME=ADDRESS")]
        member: (MemberName, String),
    },
    /// Take a coordinator out of the voters
    Remove { name: MemberName },
}

impl Set {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (setting, value, text) = match self {
            Self::Link { rate } => {
                (Setting::Link(rate.limit()), json!({"link_bps": rate.limit()}), format!("link {rate}"))
            }
            Self::Policy { policy } => (
                Setting::Policy(policy.to_string()),
                json!({"policy": policy.name()}),
                format!("policy {policy}"),
            ),
            Self::Copies { count } => {
                (Setting::Copies(count.into()), json!({"copies": count}), format!("copies {count}"))
            }
            Self::EarlyAcceptance { share } => (
                Setting::EarlyAcceptance(share.0),
                json!({"early_acceptance": share.0}),
                format!("early-acceptance {share}"),
            ),
            Self::RepairAfter { time } => (
                Setting::RepairAfter(time),
                json!({"repair_after_s": time.as_secs_f64()}),
                format!("repair-after {}", humantime::format_duration(time)),
            ),
            Self::Ahead { time } => (
                Setting::Ahead(time),
                json!({"ahead_s": time.as_secs_f64()}),
                format!("ahead {}", humantime::format_duration(time)),
            ),
        };
        options.client()?.set(setting).await?;
        output::print(options.json, &value, &format!("set {text}"))
    }
}

impl Drain {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (client, node) = (options.client()?, self.node.as_str());
        let state = if self.cancel {
            client.cancel_drain(node).await.map(|()| "back in service")?
        } else if self.forget {
            client.forget(node).await.map(|()| "forgotten")?
        } else if self.no_wait {
            client.drain(node).await.map(|()| "draining")?
        } else {
            client.drain(node).await?;
            wait_until_empty(&client, node).await.map(|()| "empty")?
        };
        output::print(options.json, &json!({"node": node}), &format!("{node} is {state}"))
    }
}

async fn wait_until_empty(client: &Client, name: &str) -> anyhow::Result<()> {
    let spinner = output::spinner("draining");
    let (mut least, mut stalls_at) = (u64::MAX, None);
    loop {
        let status = client.status().await?;
        let node =
            status.nodes.iter().find(|node| node.name == name).context("the node has been forgotten")?;
        match node.state {
            _ if status.leader.is_none() => {}
            _ if node.replicas == 0 && node.streams == 0 => return Ok(()),
            NodeState::Up => anyhow::bail!("the drain of {name} has been cancelled"),
            _ => spinner.set_message(format!(
                "draining {name}: {} and {} to go",
                output::count(node.replicas, "replica"),
                output::count(node.streams.into(), "stream")
            )),
        }

        if node.replicas < least || status.nodes.iter().any(|node| node.copies_in > 0) {
            (least, stalls_at) = (node.replicas, Some(Instant::now() + STALL));
        }
        if stalls_at.take_if(|time| Instant::now() > *time).is_some() {
            spinner.suspend(|| {
                output::note(
                    "warning: the drain waits for room, for capacity, or for a node that is down; see `matinee status`",
                )
            });
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

impl Quorum {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let client = options.client()?;
        let (name, news) = match &self {
            Self::Add { member: (name, address) } => {
                (name, client.add_coordinator(name.as_str(), address).await.map(|()| "votes")?)
            }
            Self::Remove { name } => (
                name,
                client
                    .remove_coordinator(name.as_str())
                    .await
                    .map(|()| "no longer votes, and can be stopped")?,
            ),
        };
        output::print(options.json, &json!({"coordinator": name.as_str()}), &format!("{name} {news}"))
    }
}
