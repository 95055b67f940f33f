//! `plan size`: how much disk and link a library and an audience need.

use std::path::{Path, PathBuf};
use std::time::Duration;

use matinee_model::cluster::Settings;
use matinee_model::stripe::Layout;
use matinee_model::{Share, parse_duration};
use matinee_planner::Scenario;
use matinee_planner::sizing::{Choice, Disks, Sizing};
use serde_json::{Value, json};

use super::options::{SearchOptions, WorkloadOptions};
use super::output::{Answer, prepare_folder, write};
use crate::output::spinner;

/// A report needs several seeds for its confidence intervals.
const SEEDS_FOR_A_REPORT: u32 = 3;

#[derive(clap::Args)]
pub struct Size {
    /// Also write the answer as an HTML page with a chart
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Complete replicas that each title must have
    #[arg(long, default_value_t = Settings::default().copies, value_name = "N")]
    copies: u8,
    #[command(flatten)]
    search: SearchOptions,
    #[command(flatten)]
    disks: DiskOptions,
    #[command(flatten)]
    workload: WorkloadOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Disks")]
struct DiskOptions {
    /// The disks in each node
    #[arg(long, default_value_t = 4, value_name = "N")]
    disks: u32,
    /// auto, parity, double-parity, mirror or segment
    #[arg(long, default_value = "auto")]
    layout: Layout,
    /// Under auto, leave room to mirror this share of a node's titles
    #[arg(long, default_value = "10%", value_name = "SHARE")]
    mirrored: Share,
    /// The share of disks that fail in a year
    #[arg(long, default_value = "2%", value_name = "SHARE")]
    disk_failures: Share,
    /// The time from a disk's failure until its replacement is rebuilt
    #[arg(long, default_value = "24h", value_parser = parse_duration, value_name = "TIME")]
    rebuild: Duration,
}

impl Size {
    pub fn run(self) -> anyhow::Result<Answer> {
        let sizing = self.sizing()?;
        self.output.as_deref().and_then(Path::parent).map(prepare_folder).transpose()?;
        let choices = {
            let spinner = spinner("searching");
            sizing.choices(&|piece| spinner.set_message(piece.to_owned()))?
        };

        if let Some(path) = &self.output {
            let log = self.workload.audience.trace.as_deref().and_then(Path::file_name);
            let source = log.map(|name| format!("Requests: the log {}.", name.display()));
            write(path, &sizing.report(&choices, source).to_html()?)?;
        }
        let value = json!({
            "nodes": sizing.scenario.nodes.len(),
            "copies": self.copies,
            "policy": sizing.scenario.strategy.name(),
            "layout": self.disks.layout.name(),
            "choices": choices.iter().map(figures).collect::<Value>(),
        });
        let table = sizing.table(&choices);
        let text = format!("{}\n\n{table}\n{}", sizing.summary(&choices).join("\n"), table.caption);
        Ok(Answer { value, text })
    }

    fn sizing(&self) -> anyhow::Result<Sizing> {
        let scenario = self.workload.scenario(&[matinee_model::Size::UNLIMITED], self.copies)?;
        let DiskOptions { disks: count, layout, mirrored, disk_failures: yearly_failures, rebuild } =
            self.disks;
        Ok(Sizing {
            search: self.search.search(scenario.film),
            scenario: Scenario { strategy: self.search.policy, ..scenario },
            disks: Disks { count, layout, mirrored, yearly_failures, rebuild },
            seeds: self.workload.run.seeds.unwrap_or(if self.output.is_some() {
                SEEDS_FOR_A_REPORT
            } else {
                1
            }),
        })
    }
}

fn figures(choice: &Choice) -> Value {
    json!({
        "storage_bytes": choice.storage.0,
        "disk_bytes": choice.disk_space.0,
        "link_bps": choice.needed.link().map(|link| link.0),
        "acceptance": choice.needed.acceptance,
        "target": choice.needed.target,
        "given_title_loss_years": choice.durability.map(|times| times.given_title_years),
        "any_title_loss_years": choice.durability.map(|times| times.any_title_years),
    })
}
