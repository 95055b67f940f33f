//! `plan benchmark`: the processor time that a simulation takes, by policy and size.

use std::time::Duration;

use matinee_planner::report::Table;
use matinee_planner::{Strategy, benchmark};
use serde_json::json;

use super::options::days;
use super::output::Answer;
use crate::output::spinner;

#[derive(clap::Args)]
pub struct Benchmark {
    /// The policies to time
    #[arg(long, value_delimiter = ',', default_value = "demand,threshold,lru")]
    policy: Vec<Strategy>,
    /// Days to simulate at each size
    #[arg(long, default_value = "7", value_parser = days, value_name = "N")]
    days: Duration,
}

impl Benchmark {
    pub fn run(self) -> anyhow::Result<Answer> {
        let timings = {
            let spinner = spinner("timing");
            benchmark::run(&self.policy, self.days, &|piece| spinner.set_message(piece.to_owned()))?
        };

        let mut table =
            Table::new("", ["policy", "nodes", "titles", "requests", "processor time", "per request"]);
        let mut values = Vec::new();
        for timing in timings {
            let (seconds, each) = (timing.processor_time.as_secs_f64(), timing.microseconds_per_request());
            let counts = [timing.nodes, timing.titles, timing.requests].map(|count| count.to_string());
            let times = [format!("{seconds:.2} s"), format!("{each:.2} µs")];
            table.row(timing.strategy.name(), counts.into_iter().chain(times));
            values.push(json!({
                "policy": timing.strategy.name(),
                "nodes": timing.nodes,
                "titles": timing.titles,
                "requests": timing.requests,
                "processor_s": seconds,
                "per_request_us": each,
            }));
        }
        Ok(Answer { value: values.into(), text: table.to_string() })
    }
}
