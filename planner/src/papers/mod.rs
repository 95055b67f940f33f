//! The papers' published results beside the planner's own, as one report.
//!
//! The report is the list of [`parts`]. A part runs its own experiments and returns one section.

mod hybrid;
mod node;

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

impl Part {
    pub fn run(&self, effort: Effort<'_>) -> Result<Section, PlanError> {
        (self.run)(effort)
    }
}

const CLUSTER_PARTS: &[Part] = &[
    Part { name: "link", run: hybrid::link_needed },
    Part { name: "striping", run: hybrid::against_wide_striping },
    Part { name: "sizing", run: hybrid::resources },
    Part { name: "unequal", run: hybrid::unequal_nodes },
    Part { name: "rotation", run: hybrid::rotation },
    Part { name: "reliability", run: hybrid::reliability },
    Part { name: "overtaking", run: hybrid::overtaking },
    Part { name: "workloads", run: hybrid::other_workloads },
    Part { name: "parts", run: hybrid::parts_and_leads },
];

pub const DISK_PARTS: &[Part] = &[
    Part { name: "parity", run: node::parity },
    Part { name: "mirror", run: node::mirror },
    Part { name: "segment", run: node::segment },
    Part { name: "auto", run: node::auto },
    Part { name: "faults", run: node::faults },
];

pub fn parts() -> impl Iterator<Item = Part> {
    CLUSTER_PARTS.iter().chain(DISK_PARTS).copied()
}

pub fn report(parts: &[Part], effort: Effort<'_>) -> Result<Report, PlanError> {
    let mut sections = Vec::new();
    for (family, method) in [(CLUSTER_PARTS, hybrid::method(effort)), (DISK_PARTS, node::method(effort))] {
        let mut method = Some(method);
        for part in parts.iter().filter(|part| family.iter().any(|member| member.name == part.name)) {
            sections.extend(method.take());
            sections.push(part.run(effort)?);
        }
    }
    Ok(Report { title: "Matinee beside its papers".into(), sections })
}
