//! The papers' published results beside the planner's own, as one report.
//!
//! The report is the list [`PARTS`]. A part runs its own experiments and returns one section.

mod hybrid;

use std::time::Duration;

use crate::PlanError;
use crate::report::{Progress, Report, Section};

/// How long and how often each experiment is run.
#[derive(Clone, Copy)]
pub struct Effort<'a> {
    pub duration: Duration,
    pub seeds: u32,
    pub progress: Progress<'a>,
}

#[derive(Clone, Copy)]
pub struct Part {
    /// What `--only` calls it.
    pub name: &'static str,
    run: fn(Effort<'_>) -> Result<Section, PlanError>,
}

pub const PARTS: &[Part] = &[
    Part { name: "link", run: hybrid::link_needed },
    Part { name: "striping", run: hybrid::against_wide_striping },
    Part { name: "sizing", run: hybrid::resources },
    Part { name: "unequal", run: hybrid::unequal_nodes },
    Part { name: "rotation", run: hybrid::rotation },
    Part { name: "reliability", run: hybrid::reliability },
    Part { name: "overtaking", run: hybrid::overtaking },
    Part { name: "workloads", run: hybrid::other_workloads },
];

pub fn report(parts: &[Part], effort: Effort<'_>) -> Result<Report, PlanError> {
    let mut sections = vec![hybrid::method(effort)];
    for part in parts {
        sections.push((part.run)(effort)?);
    }
    Ok(Report { title: "Matinee beside its papers".into(), sections })
}
