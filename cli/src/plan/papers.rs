//! `plan papers`: the published results beside ours, as a page and its charts.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use matinee_planner::papers::{self, Effort, Part};
use matinee_planner::report::Block;
use serde_json::json;

use super::options::days;
use super::output::{Answer, prepare_folder, table_value, write};
use crate::output::spinner;

#[derive(clap::Args)]
pub struct Papers {
    /// The folder for index.html, and for each chart as a file of its own
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// Run only these parts of the report
    #[arg(long, value_delimiter = ',', value_name = "PART")]
    #[arg(value_parser = PossibleValuesParser::new(papers::parts().map(|part| part.name)))]
    only: Vec<String>,
    /// Days to simulate in each run; the studies of disks are longer or shorter in proportion
    #[arg(long, default_value = "7", value_parser = days, value_name = "N")]
    days: Duration,
    /// Seeds for each figure
    #[arg(long, default_value_t = 3, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    seeds: u32,
}

impl Papers {
    pub fn run(self) -> anyhow::Result<Answer> {
        prepare_folder(&self.output)?;
        let is_wanted = |part: &Part| self.only.is_empty() || self.only.iter().any(|name| name == part.name);
        let parts: Vec<_> = papers::parts().filter(is_wanted).collect();
        let report = {
            let spinner = spinner("simulating");
            let progress = |piece: &str| spinner.set_message(piece.to_owned());
            papers::report(&parts, Effort { duration: self.days, seeds: self.seeds, progress: &progress })?
        };

        let page = self.output.join("index.html");
        write(&page, &report.to_html()?)?;
        let mut tables = Vec::new();
        for block in report.blocks() {
            match block {
                Block::Chart(chart) => {
                    write(&self.output.join(format!("{}.svg", chart.name)), &chart.to_svg()?)?
                }
                Block::Table(table) => tables.push(table_value(table)),
                Block::Text(_) => {}
            }
        }
        let page = page.display().to_string();
        Ok(Answer { value: json!({"report": page, "tables": tables}), text: page })
    }
}
