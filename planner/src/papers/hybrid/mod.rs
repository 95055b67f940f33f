//! Chou, Golubchik and Lui's evaluation, run again, and our policies under the same conditions.

mod curves;
mod link;
mod parts;
mod reliability;
mod workloads;

use std::fmt;
use std::time::Duration;

pub(super) use curves::{against_wide_striping, rotation, unequal_nodes};
pub(super) use link::{link_needed, resources};
pub(super) use parts::parts_and_leads;
pub(super) use reliability::reliability;
pub(super) use workloads::{other_workloads, overtaking};

use super::Effort;
use crate::report::Section;
use crate::workload::{Audience, Film, Shift, Synthetic};
use crate::{DAY, Scenario, Strategy};

const FILM: Film = Film::FEATURE;
const TITLES: usize = 400;
const STREAMS: u64 = 1600;
const HOUR: Duration = Duration::from_secs(3600);
const POLICIES: [Strategy; 3] = [Strategy::DEMAND, Strategy::THRESHOLD, Strategy::LRU];

/// Equal nodes that have 1,600 streams between them.
#[derive(Clone, Copy)]
struct Design {
    nodes: usize,
    slots: u64,
}

/// The hybrid designs of Table 4, each with its published link.
const TABLE_4: [(Design, u64); 6] = [
    (Design { nodes: 20, slots: 26 }, 1120),
    (Design { nodes: 20, slots: 30 }, 960),
    (Design { nodes: 10, slots: 52 }, 800),
    (Design { nodes: 5, slots: 92 }, 640),
    (Design { nodes: 2, slots: 215 }, 320),
    (Design { nodes: 2, slots: 225 }, 160),
];
/// The paper's design for wide striping.
const WIDE: Design = Design { nodes: 20, slots: 20 };

/// How popularity changes.
#[derive(Clone, Copy)]
struct Change {
    shift: Shift,
    period: Duration,
}

const DAILY: Change = Change { shift: Shift::Gradual, period: DAY };

impl Design {
    fn streams(self) -> u64 {
        STREAMS / self.nodes as u64
    }

    fn scenario(self, strategy: Strategy, change: Change, effort: Effort<'_>) -> Scenario {
        let plain = Synthetic::new(TITLES, self.nodes, STREAMS as f64);
        Scenario {
            strategy,
            audience: Audience::Synthetic(Synthetic {
                rotate: Some(change.period),
                shift: change.shift,
                ..plain
            }),
            duration: effort.duration,
            warm_up: Scenario::usual_warm_up(effort.duration),
            ..Scenario::new(FILM, self.nodes, self.streams(), self.slots)
        }
    }
}

impl fmt::Display for Design {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}×{}×{}", self.nodes, self.streams(), self.slots)
    }
}

impl fmt::Display for Change {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, every {} h", self.shift.name(), self.period.div_duration_f64(HOUR))
    }
}

pub(super) fn method(effort: Effort<'_>) -> Section {
    let mut section = Section::new("Across nodes: how to read this");
    section.text(
        "The paper is \"Striping Doesn't Scale: How to Achieve Scalability for Continuous Media Servers with \
         Replication\", by Chou, Golubchik and Lui. Its policy is threshold, and its rival is wide striping. \
         Matinee's own policy is demand, and lru is what a caching proxy would do.",
    );
    section.text(format!(
        "Unless a caption says otherwise there are 400 titles of 90 minutes, each with one required copy. \
         Their popularity follows Zipf's law and shifts gradually every 24 h. The nodes have 1,600 streams \
         in all, and Poisson arrivals offer as many. A cluster is written as nodes × streams × slots. Each \
         run lasts {:.1} h, of which the first {:.1} h are not counted.",
        effort.duration.div_duration_f64(HOUR),
        Scenario::usual_warm_up(effort.duration).div_duration_f64(HOUR),
    ));
    section.text(format!(
        "A simulated figure is the median of {} seeds. Whiskers and brackets give the 95% confidence \
         interval of their mean. Where the paper has only a chart, its finding is given in words.",
        effort.seeds
    ));
    section
}
