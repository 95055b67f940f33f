//! `plan disks`: how each layout serves an audience on one node's disks.

use std::time::Duration;

use clap::builder::PossibleValuesParser;
use matinee_model::stripe::Layout;
use matinee_model::{Rate, Share, Size, parse_duration};
use matinee_planner::DAY;
use matinee_planner::disks::{Forecast, Node};
use matinee_planner::papers::{DISK_PARTS, Effort};
use matinee_planner::report::{Block, Table};
use serde_json::{Value, json};

use super::output::{Answer, table_value};
use crate::output::{count, spinner};

const USUAL_LOAD: f64 = 0.8;

#[derive(clap::Args)]
pub struct Disks {
    /// The disks in the node
    #[arg(long, default_value_t = Node::USUAL.disks, value_name = "N")]
    disks: usize,
    /// What one disk delivers when it reads blocks at random, seeks included
    #[arg(long, default_value = "400Mbit", value_name = "RATE")]
    disk_rate: Rate,
    /// auto, parity, double-parity, mirror or segment [default: all]
    #[arg(long, value_delimiter = ',')]
    layout: Vec<Layout>,
    /// Under auto, the share of titles that are mirrored
    #[arg(long, default_value = "10%", value_name = "SHARE")]
    mirrored: Share,
    /// Under segment, the size of one; a block or less is round-robin [default: a title over the disks]
    #[arg(long, value_name = "SIZE")]
    segment: Option<Size>,
    /// The audience, as a multiple of all the disks' full rate [default: 0.8]
    #[arg(long, value_name = "X")]
    load: Option<f64>,
    /// The audience, as a number
    #[arg(long, value_name = "N", conflicts_with = "load")]
    viewers: Option<u64>,
    /// The rate of each stream
    #[arg(long, default_value = "4Mbit", value_name = "RATE")]
    rate: Rate,
    /// How long before it plays a block is asked for
    #[arg(long, default_value = "2s", value_parser = parse_duration, value_name = "TIME")]
    buffer: Duration,
    /// This many of the disks have failed
    #[arg(long, default_value_t = 0, value_name = "N")]
    failed: usize,
    /// One disk has only this share of its rate, such as 25%
    #[arg(long, value_name = "SHARE")]
    slow: Option<Share>,
    /// About how many reads to simulate for each layout
    #[arg(long, default_value_t = Node::USUAL.reads, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u64).range(10_000..=20_000_000))]
    reads: u64,
    /// The same seed gives the same result
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Print a fixed study instead: a layout's paper beside our figures, or each rule with a bad disk
    #[arg(long, value_parser = PossibleValuesParser::new(DISK_PARTS.iter().map(|part| part.name)))]
    #[arg(conflicts_with_all = [
        "disks", "disk_rate", "layout", "mirrored", "segment", "load", "viewers", "rate", "buffer", "failed",
        "slow", "reads", "seed",
    ])]
    study: Option<String>,
}

impl Disks {
    pub fn run(self) -> anyhow::Result<Answer> {
        if let Some(name) = &self.study {
            return study(name);
        }
        let node = self.node();
        let spinner = spinner("simulating");
        let mut forecasts = Vec::new();
        for layout in Layout::ALL {
            if self.layout.is_empty() || self.layout.contains(&layout) {
                spinner.set_message(format!("simulating {layout}"));
                forecasts.push((layout, Node { layout, ..node }.forecast(self.seed)?));
            }
        }

        let value = json!({
            "disks": node.disks,
            "viewers": node.viewers,
            "load": node.load(),
            "block_bytes": node.block().0,
            "layouts": forecasts.iter().map(figures).collect::<Value>(),
        });
        Ok(Answer { value, text: text(&node, &forecasts) })
    }

    fn node(&self) -> Node {
        let &Self { disks, disk_rate, mirrored, segment, rate, buffer, failed, slow, reads, .. } = self;
        let node =
            Node { disks, disk_rate, mirrored, segment, rate, buffer, failed, slow, reads, ..Node::USUAL };
        match self.viewers {
            Some(viewers) => Node { viewers, ..node },
            None => node.at_load(self.load.unwrap_or(USUAL_LOAD)),
        }
    }
}

/// As `plan papers` runs it by default.
fn study(name: &str) -> anyhow::Result<Answer> {
    let spinner = spinner("simulating");
    let progress = |piece: &str| spinner.set_message(piece.to_owned());
    let (mut tables, mut paragraphs) = (Vec::new(), Vec::new());
    for part in DISK_PARTS.iter().filter(|part| part.name == name) {
        for block in part.run(Effort { duration: DAY * 7, seeds: 3, progress: &progress })?.blocks {
            match block {
                Block::Text(text) => paragraphs.push(format!("{text}\n")),
                Block::Table(table) => {
                    paragraphs.push(format!("{}\n\n{table}", table.caption));
                    tables.push(table_value(&table));
                }
                Block::Chart(_) => {}
            }
        }
    }
    Ok(Answer { value: json!({"study": name, "tables": tables}), text: paragraphs.join("\n") })
}

fn figures((layout, forecast): &(Layout, Forecast)) -> Value {
    let service = forecast.service;
    let rounded = |figure: f64| (figure * 1e6).round() / 1e6;
    json!({
        "layout": layout.name(),
        "space": rounded(forecast.space),
        "survives": forecast.tolerance,
        "unreadable_share": forecast.unreadable_share,
        "keeps_up": service.is_some(),
        "wait_mean_s": service.map(|service| rounded(service.mean_wait)),
        "wait_p999_s": service.map(|service| rounded(service.long_wait)),
        "start_p99_s": service.map(|service| rounded(service.start_wait)),
        "buffer_needed_s": service.map(|service| rounded(service.buffer_needed)),
        "late_share": service.map(|service| service.late_share),
        "buffered_bytes": service.map(|service| service.buffered.0),
        "parity_share": service.map(|service| service.parity_share),
    })
}

fn text(node: &Node, forecasts: &[(Layout, Forecast)]) -> String {
    let columns = [
        "Layout",
        "Space",
        "Survives",
        "Mean wait",
        "99.9% wait",
        "99% start",
        "Buffer needed",
        "Late",
        "Buffered",
    ];
    let mut table = Table::new("", columns);
    let mut notes = String::new();
    for (layout, forecast) in forecasts {
        let cost = [format!("{:.2}×", forecast.space), count(forecast.tolerance as u64, "disk")];
        let service = forecast.service.map_or(vec!["–".to_owned(); 6], |service| {
            let waits = [service.mean_wait, service.long_wait, service.start_wait, service.buffer_needed];
            let rest = [share_text(service.late_share), service.buffered.to_string()];
            waits.map(time_text).into_iter().chain(rest).collect()
        });
        table.row(layout.name(), cost.into_iter().chain(service));

        if forecast.service.is_none() {
            notes += &format!("{layout}: a disk cannot keep up; lower the load or add disks.\n");
        }
        if forecast.unreadable_share > 0.0 {
            let share = share_text(forecast.unreadable_share);
            notes += &format!(
                "{layout}: {share} of blocks cannot be read here, and must come from another node.\n"
            );
        }
    }

    let left = match node.health() {
        1.0 => String::new(),
        health => format!(", and {:.0}% of what is left of it", node.load() / health * 100.0),
    };
    format!(
        "{} at {} on {} of {}: {:.0}% of the full rate{left}.\n\n{table}\n\
         The buffer needed covers all but one block in 10,000. A late block waits more than {}.\n{notes}",
        count(node.viewers, "viewer"),
        node.rate,
        count(node.disks as u64, "disk"),
        node.disk_rate,
        node.load() * 100.0,
        time_text(node.buffer.as_secs_f64()),
    )
}

fn time_text(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.1} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}

fn share_text(share: f64) -> String {
    match share {
        0.0 => "none".into(),
        ..0.0001 => "<0.01%".into(),
        _ => format!("{:.2}%", share * 100.0),
    }
}
