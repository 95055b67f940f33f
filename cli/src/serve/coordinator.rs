//! `matinee coordinator`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use matinee_coordinator::Config;
use matinee_model::cluster::Settings;
use matinee_model::policy::PolicyKind;
use matinee_model::{MemberName, Rate, Share, parse_duration};
use matinee_proto::peer::Credentials;

use super::ServerOptions;
use super::node::reachable;
use crate::exit::wrong_usage;
use crate::output::note;

#[derive(clap::Args)]
#[command(after_help = crate::config::HELP)]
pub struct Coordinator {
    /// The coordinator's name, which its folder remembers
    #[arg(long)]
    name: MemberName,
    /// Where it keeps the log and the catalog
    #[arg(long)]
    dir: PathBuf,
    /// Where to listen for nodes and other coordinators
    #[arg(long, default_value = "0.0.0.0:7500", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// A coordinator, as in c1=10.0.0.1:7500; repeat it for each, this one too [default: this one alone]
    #[arg(long, value_delimiter = ',', value_parser = member, value_name = "NAME=ADDRESS")]
    member: Vec<(MemberName, String)>,
    /// Start nothing, but have the coordinator that runs with these settings go on from its own log, after a
    /// majority has lost its folders for good. Changes that only they knew of are lost
    #[arg(long, conflicts_with = "check")]
    give_up_majority: bool,
    /// The log entries between snapshots
    #[arg(long, default_value_t = 2048, hide = true, value_parser = clap::value_parser!(u64).range(8..))]
    snapshot_every: u64,
    #[command(flatten)]
    server: ServerOptions,
    #[command(flatten)]
    settings: FirstSettings,
}

#[derive(clap::Args)]
#[command(next_help_heading = "What a new cluster starts with; afterwards, use `matinee set`")]
struct FirstSettings {
    /// What all video between the nodes shares
    #[arg(long, default_value_t = Settings::default().link, value_name = "RATE")]
    link: Rate,
    /// demand, threshold, lru or static
    #[arg(long, default_value_t)]
    policy: PolicyKind,
    /// Complete replicas to keep of each title
    #[arg(long, default_value_t = Settings::default().copies, value_parser = copies(), value_name = "N")]
    copies: u8,
    /// How much of a copy must be there before it takes viewers [default: 13.3%]
    #[arg(long, value_name = "SHARE")]
    early_acceptance: Option<Share>,
    /// How long a node may be down before its titles are copied elsewhere [default: 60s]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    repair_after: Option<Duration>,
    /// The most that a home fetches ahead of a viewer; 0s for nothing [default: 10m]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    ahead: Option<Duration>,
}

impl Coordinator {
    pub async fn run(self) -> anyhow::Result<()> {
        let (first, usual) = (&self.settings, Settings::default());
        let settings = Settings {
            link: first.link,
            policy: first.policy,
            copies: first.copies,
            early_acceptance: first.early_acceptance.unwrap_or(usual.early_acceptance),
            repair_after: first.repair_after.unwrap_or(usual.repair_after),
            ahead: first.ahead.unwrap_or(usual.ahead),
        };
        let (members, credentials) = (self.members()?, self.server.credentials()?);
        members
            .values()
            .try_for_each(|address| credentials.channel(address).map(drop))
            .map_err(wrong_usage)?;

        let address = super::own_address(self.listen).to_string();
        if self.give_up_majority {
            return give_up_majority(&credentials, &address, &self.name).await;
        }
        if self.server.check {
            return matinee_coordinator::check(&credentials, &address)
                .await
                .context("the coordinator is not ready");
        }

        let Self { name, dir, listen, snapshot_every, server, .. } = self;
        let config = Config { name, dir, listen, members, credentials, settings, snapshot_every };
        Ok(matinee_coordinator::run(config, server.prepare()?).await?)
    }

    fn members(&self) -> anyhow::Result<BTreeMap<MemberName, String>> {
        if self.member.is_empty() {
            return Ok([(self.name.clone(), reachable(self.listen))].into());
        }
        let members: BTreeMap<_, _> = self.member.iter().cloned().collect();
        if members.len() < self.member.len() {
            return Err(wrong_usage("two of the members have the same name"));
        }
        if !members.contains_key(&self.name) {
            return Err(wrong_usage(format!(
                "{0} is not among the members; add --member {0}=HOST:PORT",
                self.name
            )));
        }
        Ok(members)
    }
}

async fn give_up_majority(credentials: &Credentials, address: &str, name: &MemberName) -> anyhow::Result<()> {
    let absent = matinee_coordinator::give_up_majority(credentials, address, name)
        .await
        .with_context(|| format!("cannot have {name} at {address} give up the majority"))?;
    note(format_args!(
        "the coordinators go on from the log of {name}; check the settings with `matinee status`"
    ));
    for member in absent {
        note(format_args!("{member} did not answer; empty its folder before it is started again"));
    }
    Ok(())
}

pub fn member(text: &str) -> anyhow::Result<(MemberName, String)> {
    let Some((name, address)) = text.split_once('=') else { anyhow::bail!("write it like c1=10.0.0.1:7500") };
    Ok((name.trim().parse()?, address.trim().into()))
}

pub fn copies() -> impl clap::builder::TypedValueParser<Value = u8> {
    clap::value_parser!(u8).range(1..)
}
