//! Plays seeds until enough faults have struck or an invariant is violated, or replays one seed.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use matinee_simulator::{Counts, Violation, run};

/// How much of the trace is shown before a violation.
const LAST_LINES: usize = 60;

/// Runs Matinee's decisions as a cluster on a simulated clock, with faults, and checks its invariants.
#[derive(Parser)]
struct Options {
    /// Play seeds until this many faults have struck.
    #[arg(long, default_value_t = 100_000)]
    faults: u64,
    /// The seed to begin with.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Go on after a violation, and print one line for each.
    #[arg(long)]
    keep_going: bool,
    /// Replay this seed alone, and print its whole trace.
    #[arg(long, conflicts_with_all = ["faults", "from", "keep_going"])]
    seed: Option<u64>,
    /// The simulated seconds of each run in which viewers and faults come.
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u64).range(20..=86_400))]
    length: u64,
}

fn main() -> ExitCode {
    let (options, out) = (Options::parse(), &mut io::stdout().lock());
    let is_sound = match options.seed {
        Some(seed) => replay(out, seed, &options),
        None => sweep(out, &options),
    };
    if is_sound.unwrap_or(false) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn replay(out: &mut impl Write, seed: u64, options: &Options) -> io::Result<bool> {
    let outcome = run(seed, Duration::from_secs(options.length), true);
    outcome.trace.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    match &outcome.violation {
        Some(violation) => print_violation(out, seed, violation)?,
        None => print_counts(out, &outcome.counts)?,
    }
    Ok(outcome.violation.is_none())
}

fn sweep(out: &mut impl Write, options: &Options) -> io::Result<bool> {
    let length = Duration::from_secs(options.length);
    let (mut counts, mut seeds, mut violations) = (Counts::default(), 0, 0);
    while counts.all_faults() < options.faults {
        let seed = options.from.wrapping_add(seeds);
        let outcome = run(seed, length, false);
        counts.add(&outcome.counts);
        seeds += 1;
        let Some(violation) = outcome.violation else { continue };
        violations += 1;
        if options.keep_going {
            print_violation(out, seed, &violation)?;
            continue;
        }

        let mut trace = run(seed, length, true).trace;
        trace.retain(|line| line.node.zip(violation.line.node).is_none_or(|(node, struck)| node == struck));
        trace[trace.len().saturating_sub(LAST_LINES)..]
            .iter()
            .try_for_each(|line| writeln!(out, "{line}"))?;
        print_violation(out, seed, &violation)?;
        writeln!(out, "Replay it with `--seed {seed} --length {}`.", options.length)?;
        return Ok(false);
    }
    print_counts(out, &counts)?;
    writeln!(out, "{seeds} seeds, {violations} violations")?;
    Ok(violations == 0)
}

fn print_violation(out: &mut impl Write, seed: u64, violation: &Violation) -> io::Result<()> {
    writeln!(out, "{}: seed {seed} fails the check `{}`", violation.line, violation.check)
}

fn print_counts(out: &mut impl Write, counts: &Counts) -> io::Result<()> {
    writeln!(out, "{:9} faults in {:.1} simulated hours", counts.all_faults(), counts.simulated_s / 3600.0)?;
    counts.faults.iter().try_for_each(|(name, count)| writeln!(out, "{count:9}   {name}"))?;
    counts.acts.iter().try_for_each(|(name, count)| writeln!(out, "{count:9} {name}"))?;
    writeln!(out, "{:9.0} MB crossed the link", counts.crossed_bytes as f64 / 1e6)?;
    writeln!(out, "{:9.0} s watched of titles that the home lacked", counts.watched_s)?;
    writeln!(out, "{:9.0}   of them held to the rate", counts.owed_s)?;
    writeln!(out, "{:9.0}   of those on a line that had shrunk", counts.owed_in_fade_s)
}
