//! The start-up delay of mirrors for popular titles and parity for the rest.

use matinee_model::stripe::Layout;

use super::{Runs, columns, scaled};
use crate::PlanError;
use crate::disks::Node;
use crate::papers::Effort;
use crate::report::{Section, Table};

const LOADS: [f64; 4] = [0.3, 0.5, 0.7, 0.9];

pub(in crate::papers) fn auto(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("Mirrors and parity together: start-up delay");
    section.text(
        "The paper is \"An Efficient Storage Mechanism to Distribute Disk Load in a VoD Server\". Its tables \
         are a worked example, and its result is a start-up delay of 2 to 7 ms that grows by 17% with load and \
         falls with more disks. It gives neither its disks' speed nor the size of a read. Here disks of \
         400 Mbit/s read a block of 512 KiB in 10.5 ms, and auto mirrors the most popular tenth of 100 titles.",
    );

    let caption = "The mean wait for the first block after a start or a seek, in milliseconds, by load.";
    let mut table = Table::new(caption, columns("Layout", LOADS).into_iter().chain(["Space".into()]));
    for (layout, disks) in [
        (Layout::Auto, 5),
        (Layout::Auto, 10),
        (Layout::Auto, 20),
        (Layout::Parity, 10),
        (Layout::Mirror, 10),
    ] {
        let name = format!("{layout}, {disks} disks");
        (effort.progress)(&name);
        let node = Node { disks, layout, reads: scaled(200_000, effort), ..Node::USUAL };
        let mut cells = Vec::new();
        for load in LOADS {
            let streams = node.at_load(load).streams()?;
            let runs = Runs::of(effort, |seed| Ok(streams.run(seed)?.starts.mean()))?;
            cells.push(runs.text(1, |seconds| seconds * 1e3));
        }
        cells.push(format!("{:.2}×", node.streams()?.space()));
        table.row(name, cells);
    }
    section.table(table);
    section.text(
        "A start goes ahead of all waiting reads, so it takes its own read and what is left of the one \
         under way. The paper's 2 to 7 ms is less than one read here, and cannot be compared without its \
         disks' speed. Ours grows by a third from the lowest load to the highest. More disks do not shorten \
         it at the same load, though they lower the load of the same audience.",
    );
    Ok(section)
}
