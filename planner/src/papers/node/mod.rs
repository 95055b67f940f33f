//! The four papers behind a node's layouts, run again on the product's own placement and scheduler.

mod auto;
mod faults;
mod mirror;
mod parity;
mod segment;

pub(super) use auto::auto;
pub(super) use faults::faults;
pub(super) use mirror::mirror;
pub(super) use parity::parity;
use rayon::prelude::*;
pub(super) use segment::segment;

use super::Effort;
use crate::report::Section;
use crate::{DAY, PlanError, Sample};

pub(super) fn method(effort: Effort<'_>) -> Section {
    let mut section = Section::new("Inside a node: how to read this");
    section.text(format!(
        "Blocks are placed, queued, merged and read round by the code that a node runs. The disks are made \
         up: each takes a fixed time for a block, and nothing is cached. A simulated figure is the median of \
         {} seeds, and a whisker is the 95% confidence interval of their mean. The explanations are written \
         for runs of the usual length.",
        effort.seeds
    ));
    section
}

/// These runs are counted in reads or rounds, not days. The usual week gives `usual` of them, and other
/// durations give more or fewer in proportion, within bounds.
fn scaled(usual: u64, effort: Effort<'_>) -> u64 {
    (usual as f64 * effort.duration.div_duration_f64(DAY * 7).clamp(0.002, 10.0)) as u64
}

/// What each seed gave.
struct Runs<Figures>(Vec<Figures>);

impl<Figures: Send> Runs<Figures> {
    fn of(
        effort: Effort<'_>,
        measure: impl Fn(u64) -> Result<Figures, PlanError> + Sync,
    ) -> Result<Self, PlanError> {
        (1..=effort.seeds)
            .into_par_iter()
            .map(|seed| measure(seed.into()))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    fn sample(&self, figure: impl Fn(&Figures) -> f64) -> Sample {
        self.0.iter().map(figure).collect()
    }

    /// The median, or a dash if it is infinite.
    fn text(&self, decimals: usize, figure: impl Fn(&Figures) -> f64) -> String {
        Sample::from_iter([self.sample(figure).median()]).text(decimals)
    }
}

fn columns(first: &str, rest: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    [first.to_owned()].into_iter().chain(rest.into_iter().map(|name| name.to_string())).collect()
}

fn percent(share: f64, decimals: usize) -> String {
    format!("{:.decimals$}%", share * 100.0)
}
