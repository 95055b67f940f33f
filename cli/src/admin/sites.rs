//! `matinee pin`, `unpin`, `pins` and `line`.

use std::time::Duration;

use jiff::{Timestamp, Zoned};
use matinee_client::{At, LineRules};
use matinee_model::{MemberName, Size};
use serde_json::json;

use super::deadline;
use crate::Options;
use crate::exit::wrong_usage;
use crate::output::{self, columns};

#[derive(clap::Args)]
pub struct Pin {
    /// Every title whose name begins with this, now or later; "" is all of them
    prefix: String,
    /// The nodes that are to keep them, or all
    #[arg(long, required = true, value_delimiter = ',', value_name = "NODE")]
    at: Vec<MemberName>,
    /// When they should be there, such as 36h, 06:00, "monday 08:00" or a date; the earliest are fetched first
    #[arg(long, value_parser = |text: &str| deadline::read(text, &Zoned::now()), value_name = "TIME")]
    by: Option<Timestamp>,
}

#[derive(clap::Args)]
pub struct Unpin {
    prefix: String,
    /// The nodes that need no longer keep them [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NODE")]
    at: Vec<MemberName>,
}

#[derive(clap::Args)]
#[command(after_help = "With no flag it shows the rules. The value none takes one away.")]
pub struct Line {
    node: MemberName,
    /// What the site may receive: a rate, or rates by the hour such as 08:00=4Mbit,23:00=20Mbit
    #[arg(long, value_name = "TIMETABLE")]
    downlink: Option<String>,
    /// What it may send
    #[arg(long, value_name = "TIMETABLE")]
    uplink: Option<String>,
    /// When pins and the policy's copies may use the line, such as 23:00-06:00
    #[arg(long, value_name = "WINDOW")]
    fill: Option<String>,
    /// All that may cross in both directions, such as 50GB/day or 1TB/month
    #[arg(long)]
    quota: Option<String>,
    /// The zone of those times, such as Europe/Oslo [default: the node's own]
    #[arg(long)]
    zone: Option<String>,
}

impl Pin {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let made =
            options.client()?.pin(&self.prefix, at(&self.at)?, self.by.map(Timestamp::as_second)).await?;
        made.warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
        output::print(options.json, &made.pins, &table(&made.pins))
    }
}

impl Unpin {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        options.client()?.unpin(&self.prefix, at(&self.at)?).await?;
        output::print(options.json, &json!({"prefix": self.prefix}), &format!("unpinned {:?}", self.prefix))
    }
}

pub async fn pins(options: &Options) -> anyhow::Result<()> {
    let pins = options.client()?.pins().await?;
    output::print(options.json, &pins, &table(&pins))
}

impl Line {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let mut changes = LineRules::default();
        (changes.downlink, changes.uplink, changes.fill) = (self.downlink, self.uplink, self.fill);
        (changes.quota, changes.zone) = (self.quota, self.zone);
        let rules = options.client()?.set_line(self.node.as_str(), changes).await?;

        let row = |label: &str, rule: &Option<String>, usual: &str| {
            [label.into(), rule.as_deref().unwrap_or(usual).into()]
        };
        let rows = [
            row("downlink", &rules.downlink, "none"),
            row("uplink", &rules.uplink, "none"),
            row("fill", &rules.fill, "at any time"),
            row("quota", &rules.quota, "none"),
            row("zone", &rules.zone, "the node's own"),
        ];
        output::print(options.json, &rules, &columns(&rows))
    }
}

fn at(nodes: &[MemberName]) -> anyhow::Result<At> {
    match nodes.iter().filter(|node| node.as_str() == "all").count() {
        all if all == nodes.len() => Ok(At::All),
        0 => Ok(At::Nodes(nodes.iter().map(ToString::to_string).collect())),
        _ => Err(wrong_usage("--at is either some nodes or all")),
    }
}

fn table(pins: &[matinee_client::Pin]) -> String {
    let row = |pin: &matinee_client::Pin| {
        let eta = pin.eta_s.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let percent = (100 * u128::from(pin.present_bytes)).checked_div(pin.size_bytes.into()).unwrap_or(100);
        [
            pin.node.clone(),
            pin.titles.to_string(),
            format!("{percent}% of {}", Size(pin.size_bytes)),
            eta.map_or("not known".into(), |eta| {
                if eta.is_zero() { "now".into() } else { format!("in {}", output::roughly(eta)) }
            }),
            pin.by_unix_s.map_or("-".into(), output::date),
            format!("{:?}", pin.prefix),
        ]
    };
    let heading = ["node", "titles", "present", "complete", "due", "prefix"].map(String::from);
    let rows: Vec<_> = [heading].into_iter().chain(pins.iter().map(row)).collect();
    if pins.is_empty() { String::new() } else { columns(&rows) }
}
