//! `matinee plan`: answers from the simulation, with no cluster running.

mod benchmark;
mod disks;
mod link;
mod options;
mod output;
mod papers;
mod simulate;
mod size;
#[cfg(test)]
mod tests;

use matinee_planner::PlanError;
use output::Answer;

use crate::exit::wrong_usage;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Simulate a cluster, and report how many viewers it accepts
    Simulate(simulate::Simulate),
    /// Simulate a cluster under every policy
    Compare(simulate::Compare),
    /// Find the smallest link that meets a target
    Link(link::Link),
    /// Show the trade of storage against link for a library and an audience, in real units
    Size(size::Size),
    /// Compare the layouts on one node's disks: waits, buffer and space
    Disks(disks::Disks),
    /// Write the papers' published results beside ours, as an HTML report
    Papers(papers::Papers),
    /// Time the simulation on small and large clusters
    Benchmark(benchmark::Benchmark),
}

pub fn run(command: Command, json: bool) -> anyhow::Result<()> {
    let Answer { value, text } = answer(command)?;
    crate::output::print(json, &value, &text)
}

fn answer(command: Command) -> anyhow::Result<Answer> {
    let outcome = match command {
        Command::Simulate(command) => command.run(),
        Command::Compare(command) => command.run(),
        Command::Link(command) => command.run(),
        Command::Size(command) => command.run(),
        Command::Disks(command) => command.run(),
        Command::Papers(command) => command.run(),
        Command::Benchmark(command) => command.run(),
    };
    // A scenario comes from the flags, so one that cannot be planned is wrong usage.
    outcome.map_err(|error| if error.is::<PlanError>() { wrong_usage(error) } else { error })
}
