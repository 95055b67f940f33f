//! How fast the planner and the policies run, in processor time, and how that grows with the cluster.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::report::Progress;
use crate::workload::{Audience, Film, Synthetic};
use crate::{PlanError, Scenario, Strategy, simulate};

/// Nodes and titles. The first is the paper's cluster, and each of the others has ten times the nodes or
/// the titles of another.
const SIZES: [(usize, usize); 6] =
    [(20, 400), (20, 4000), (200, 4000), (20, 10_000), (20, 100_000), (200, 100_000)];
const STREAMS: u64 = 80;
/// As on 20×80×26 with a link of 1120: storage for 1.3 libraries, and a link for 70% of the streams.
const STORAGE: f64 = 1.3;
const LINK: f64 = 0.7;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub strategy: Strategy,
    pub nodes: usize,
    pub titles: usize,
    /// Those of the warm-up too.
    pub requests: usize,
    /// Setting up the library included.
    pub processor_time: Duration,
}

impl Timing {
    pub fn microseconds_per_request(&self) -> f64 {
        self.processor_time.as_secs_f64() * 1e6 / self.requests.max(1) as f64
    }
}

/// Runs `duration` at each size, one at a time.
pub fn run(
    strategies: &[Strategy],
    duration: Duration,
    progress: Progress<'_>,
) -> Result<Vec<Timing>, PlanError> {
    let mut timings = Vec::new();
    for &strategy in strategies {
        for (nodes, titles) in SIZES {
            progress(&format!("{strategy} on {nodes} nodes with {titles} titles"));
            let (film, streams) = (Film::FEATURE, nodes as f64 * STREAMS as f64);
            let scenario = Scenario {
                strategy,
                link: film.streams((streams * LINK).round() as u64),
                audience: Audience::Synthetic(Synthetic::new(titles, nodes, streams)),
                duration,
                warm_up: Scenario::usual_warm_up(duration),
                ..Scenario::new(film, nodes, STREAMS, (STORAGE * titles as f64 / nodes as f64).round() as u64)
            };

            let start = thread_time();
            simulate(&scenario)?;
            let processor_time = thread_time().saturating_sub(start);
            timings.push(Timing {
                strategy,
                nodes,
                titles,
                requests: scenario.requests()?.count(),
                processor_time,
            });
        }
    }
    Ok(timings)
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
