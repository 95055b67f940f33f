//! Section 5.5: equations 5 to 7, exactly as printed. The product's own layouts are in `sizing`.

use super::TABLE_4;
use super::link::{columns, names};
use crate::PlanError;
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};
use crate::sizing::years_text;

/// The paper gives none of these, and its Figure 10 does not depend on them.
const DISKS: f64 = 200.0;
const GROUP: f64 = 5.0;
const DISK_LIFE_H: f64 = 500_000.0;
const REPAIR_H: f64 = 24.0;
const HOURS_PER_YEAR: f64 = 8766.0;

fn equation_5() -> f64 {
    DISK_LIFE_H.powi(2) / (DISKS * (GROUP - 1.0) * REPAIR_H)
}

fn equation_6(nodes: f64) -> f64 {
    nodes * DISK_LIFE_H.powi(2) / (DISKS * (GROUP - 1.0) * REPAIR_H)
}

fn equation_7(nodes: f64, copies: i32) -> f64 {
    DISK_LIFE_H.powi(2 * copies) / REPAIR_H.powi(2 * copies - 1)
        * (nodes / (DISKS * (GROUP - 1.0))).powi(copies)
}

pub(in crate::papers) fn reliability(_: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("5.5 Reliability (equations 5 to 7, Figure 10)");
    section.text(format!(
        "These are the paper's formulas for the mean time to lose one given title, with figures of our own: \
         {DISKS} disks in parity groups of {GROUP}, each lasting {DISK_LIFE_H} h and repaired in {REPAIR_H} h. \
         The paper finds replication safer than wide striping even with one copy. That holds for a given \
         title: the time until some title is lost is that of equation 5 in both designs. Matinee lays out its \
         disks otherwise, and \"matinee plan size\" has the figures for that."
    ));

    let nodes = TABLE_4.map(|(design, _)| design.nodes as f64);
    let mut table = Table::new("Mean time to lose one given title.", columns("Design"));
    let mut row =
        |name, hours: [f64; 6]| table.row(name, hours.map(|hours| years_text(hours / HOURS_PER_YEAR)));
    row("wide (equation 5)", nodes.map(|_| equation_5()));
    row("one copy (equation 6)", nodes.map(equation_6));
    row("two copies (equation 7)", nodes.map(|nodes| equation_7(nodes, 2)));

    section.chart(Chart {
        name: "reliability".into(),
        caption: "Figure 10: mean time to lose a title that has one copy, as a multiple of wide striping's."
            .into(),
        x_label: "nodes × streams per node × titles per node",
        y_label: "multiple of wide striping",
        across: Across::Groups(names()),
        series: vec![Series::exact(
            "equation 6 over equation 5",
            nodes.map(|nodes| equation_6(nodes) / equation_5()),
        )],
    });
    section.table(table);
    Ok(section)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equation_7_with_one_copy_is_equation_6() {
        assert!((equation_7(20.0, 1) / equation_6(20.0) - 1.0).abs() < 1e-12);
    }
}
