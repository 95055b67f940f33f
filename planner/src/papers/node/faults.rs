//! Beyond the papers: each use of redundancy on eight disks, of which one is slow or has failed.

use matinee_model::stripe::{Layout, ParityUse};
use matinee_model::{Rate, Share};

use super::{Runs, columns, percent, scaled};
use crate::PlanError;
use crate::disks::Node;
use crate::disks::streams::Streams;
use crate::papers::Effort;
use crate::report::{Section, Table};

struct Rule {
    name: &'static str,
    layout: Layout,
    parity_use: ParityUse,
    staggers: bool,
    matches: bool,
}

const PRODUCT: Rule = Rule {
    name: "parity, Matinee",
    layout: Layout::Parity,
    parity_use: ParityUse::Anywhere,
    staggers: false,
    matches: true,
};
const RULES: [Rule; 9] = [
    Rule { name: "parity, never", parity_use: ParityUse::Never, ..PRODUCT },
    Rule { name: "parity, selective", parity_use: ParityUse::Selective, ..PRODUCT },
    PRODUCT,
    Rule { name: "parity, Matinee, staggered", staggers: true, ..PRODUCT },
    Rule { name: "parity, below first", parity_use: ParityUse::BelowFirst, ..PRODUCT },
    Rule { name: "parity, below longest", parity_use: ParityUse::BelowLongest, ..PRODUCT },
    Rule {
        name: "mirror, first copy only",
        layout: Layout::Mirror,
        parity_use: ParityUse::Never,
        matches: false,
        ..PRODUCT
    },
    Rule { name: "mirror, Matinee", layout: Layout::Mirror, ..PRODUCT },
    Rule { name: "auto, Matinee", layout: Layout::Auto, ..PRODUCT },
];
/// The name, the load, the failed disks and the speed of a slow one.
const STATES: [(&str, f64, usize, Option<Share>); 3] = [
    ("Healthy, load 0.9", 0.9, 0, None),
    ("One at 25%, load 0.7", 0.7, 0, Some(Share(0.25))),
    ("One failed, load 0.7", 0.7, 1, None),
];

pub(in crate::papers) fn faults(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("A slow or failed disk");
    section.text(
        "None of the papers measures a disk that stays slow. Here there are eight disks, and viewers of \
         4 Mbit/s who ask for each block of 512 KiB two seconds before it plays. Load is a share of the \
         eight disks' full rate. A dash means that some disk cannot keep up.",
    );
    for disk_rate in [Rate::mbit(40), Rate::mbit(400)] {
        section.table(waits(disk_rate, effort)?);
    }
    section.text(
        "Birk's rules that look only at a group's first block leave a slow disk more than it can read. \
         Matinee's looks at the whole group, and counts a slow disk as behind even while it is idle. On \
         healthy, quick disks at a high load it has a longer tail than never reading parity, because it \
         asks for seconds of play at once, all due with the group's first block. In the staggered row each \
         of those reads is due only when it is first needed.",
    );
    Ok(section)
}

fn waits(disk_rate: Rate, effort: Effort<'_>) -> Result<Table, PlanError> {
    let caption = format!(
        "Disks of {disk_rate}: the wait in milliseconds that one block in 1,000 exceeds, and in brackets the \
         share of blocks that are late."
    );
    let mut table = Table::new(caption, columns("Layout and rule", STATES.map(|(name, ..)| name)));
    for Rule { name, layout, parity_use, staggers, matches } in RULES {
        (effort.progress)(&format!("disks of {disk_rate}: {name}"));
        let mut cells = Vec::new();
        for (_, load, failed, slow) in STATES {
            let reads = scaled(300_000, effort);
            let node = Node { disks: 8, disk_rate, failed, slow, layout, reads, ..Node::USUAL }.at_load(load);
            let streams = Streams { parity_use, staggers, matches, ..node.streams()? };
            let runs = Runs::of(effort, |seed| Ok(node.forecast_for(&streams, seed)?.service))?;

            let wait = runs.text(0, |run| run.map_or(f64::INFINITY, |service| service.long_wait * 1e3));
            let late = runs.sample(|run| run.map_or(f64::INFINITY, |service| service.late_share)).median();
            let has_late = late > 0.0 && late.is_finite();
            cells.push(if has_late { format!("{wait} [{}]", percent(late, 3)) } else { wait });
        }
        table.row(name, cells);
    }
    Ok(table)
}
