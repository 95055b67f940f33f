//! Alemany and Thathachar's Figures 1 to 3.

use super::{Runs, columns, percent, scaled};
use crate::PlanError;
use crate::disks::rounds::{BLOCKS, CAPACITY, NewsServer, Placement, READS_PER_ROUND};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};

const VIEWERS: [usize; 6] = [125, 150, 175, 200, 225, 250];
/// As many as the paper's counts of blocks imply.
const ROUNDS: u64 = 1500;
/// Figure 1, as blocks missed over blocks requested, for one to three copies.
const FIGURE_1: [[f64; 6]; 3] = [
    [
        5051.0 / 175_709.0,
        10_190.0 / 210_953.0,
        18_398.0 / 246_026.0,
        28_562.0 / 281_292.0,
        42_557.0 / 316_337.0,
        58_290.0 / 351_423.0,
    ],
    [0.0, 0.0, 0.0, 0.0, 0.0, 9.0 / 351_343.0],
    [0.0; 6],
];
/// For two to nine copies.
const FIGURE_3: [usize; 8] = [8, 56, 96, 123, 143, 157, 168, 177];

pub(in crate::papers) fn mirror(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("Mirrors: Alemany and Thathachar's Figures 1 to 3");
    section.text(format!(
        "The paper is \"Random Striping for News on Demand Servers\", by Alemany and Thathachar. Fifty disks \
         each read 5 blocks a round, for viewers of 100 clips of 30 blocks under Zipf's law. A block that is \
         not read in its round is missed. A run is {} rounds. \"Shuffled\" is the paper's placement, which may \
         put two copies on one disk, and \"mirror\" is Matinee's. Both go through Matinee's scheduler.",
        scaled(ROUNDS, effort)
    ));
    misses(&mut section, effort)?;
    start_delays(&mut section, effort)?;
    guarantees(&mut section);
    Ok(section)
}

fn share_text(share: f64) -> String {
    match share {
        0.0 => "0".into(),
        ..0.00001 => "<0.001%".into(),
        ..0.01 => percent(share, 3),
        _ => percent(share, 1),
    }
}

fn misses(section: &mut Section, effort: Effort<'_>) -> Result<(), PlanError> {
    let cases = [
        (1, Placement::Shuffled, false),
        (1, Placement::Shuffled, true),
        (2, Placement::Shuffled, false),
        (2, Placement::Dealt, false),
        (2, Placement::Dealt, true),
        (3, Placement::Dealt, false),
        (3, Placement::Dealt, true),
    ];
    let mut table = Table::new("Figure 1: the share of blocks that are missed.", columns("Viewers", VIEWERS));
    let mut series = vec![Series::exact("published", FIGURE_1[0].map(|share| share * 100.0))];

    for cases in cases.chunk_by(|one, other| one.0 == other.0) {
        let index = usize::from(cases[0].0) - 1;
        let count = ["One copy", "Two copies", "Three copies"][index];
        table.row(format!("{count}: published"), FIGURE_1[index].map(share_text));
        for &(copies, placement, merges) in cases {
            let layout = if placement == Placement::Dealt { "mirror" } else { "shuffled" };
            let name = format!("{layout}{}", if merges { ", merged" } else { "" });
            (effort.progress)(&format!("{count}: {name}"));

            let mut samples = Vec::new();
            for viewers in VIEWERS {
                let server = NewsServer { placement, copies, viewers, rounds: scaled(ROUNDS, effort) };
                samples.push(Runs::of(effort, |seed| server.missed(merges, seed))?.sample(|&share| share));
            }
            table.row(format!("{count}: {name}"), samples.iter().map(|sample| share_text(sample.median())));
            if copies == 1 {
                series.push(Series::new(name, samples.iter().map(|sample| sample.scaled(100.0))));
            }
        }
    }

    section.chart(Chart {
        name: "mirror-misses".into(),
        caption: "Figure 1: blocks that are missed with one copy.".into(),
        x_label: "viewers",
        y_label: "% of blocks",
        across: Across::Steps(VIEWERS.map(|viewers| viewers.to_string()).into()),
        series,
    });
    section.table(table);
    section.text(
        "A footnote in the paper merges two requests for one block, but its figures are near ours only \
         without merging, which more than halves the misses. Unmerged, ours are up to two points higher. \
         The paper gives no exponent for Zipf's law, and here it is 1. A node always merges. Keeping a \
         block's copies on different disks, and dealing them evenly, misses less than the paper's shuffle.",
    );
    Ok(())
}

fn start_delays(section: &mut Section, effort: Effort<'_>) -> Result<(), PlanError> {
    let cases = [
        ("1 copy", Placement::RoundRobin, 1),
        ("2 copies", Placement::RoundRobin, 2),
        ("3 copies", Placement::RoundRobin, 3),
        ("4 copies", Placement::RoundRobin, 4),
        ("1 copy, dealt as segment", Placement::Dealt, 1),
    ];
    let caption = "Figure 2: the rounds within which 90% and 95% of viewers start under round-robin.";
    let mut table = Table::new(caption, columns("Viewers", VIEWERS));
    let mut series = Vec::new();
    for (name, placement, copies) in cases {
        (effort.progress)(&format!("round-robin: {name}"));
        let (mut cells, mut samples) = (Vec::new(), Vec::new());
        for viewers in VIEWERS {
            let server = NewsServer { placement, copies, viewers, rounds: scaled(ROUNDS, effort) };
            let runs = Runs::of(effort, |seed| {
                server.start_delays(seed).map(|mut delays| [0.1, 0.05].map(|share| delays.exceeded_by(share)))
            })?;
            cells.push(format!("{}, {}", runs.text(0, |run| run[0]), runs.text(0, |run| run[1])));
            samples.push(runs.sample(|run| run[1]));
        }
        table.row(name, cells);
        series.push(Series::new(name, samples));
    }

    section.chart(Chart {
        name: "round-robin-delay".into(),
        caption: "Figure 2: the start-up delay that 5% of viewers exceed under round-robin.".into(),
        x_label: "viewers",
        y_label: "rounds of one second",
        across: Across::Steps(VIEWERS.map(|viewers| viewers.to_string()).into()),
        series,
    });
    section.table(table);
    section.text(
        "The paper has only a chart. It finds long delays with one or two copies, and five seconds or more \
         even with three or four. Ours are about that at the full 250 viewers, and far shorter below. \
         Random striping never delays a start: it reads the first block at once, or misses it. The last row \
         is Matinee's segment with segments of one block, where each clip begins on the disk after the last \
         one's end and not on a random one.",
    );
    Ok(())
}

/// The most viewers for whom equation 1 holds, with `exponent` of e and `limit` on its right.
fn guaranteed(copies: usize, exponent: f64, limit: f64) -> usize {
    let holds = |&viewers: &usize| {
        let load = viewers as f64 / CAPACITY as f64;
        let odds = load.powf(copies as f64 - 1.0 / READS_PER_ROUND as f64) * exponent.exp();
        odds * (BLOCKS as f64 / viewers as f64) < limit
    };
    (1..=CAPACITY).rfind(holds).unwrap_or(0)
}

fn as_printed(copies: usize) -> usize {
    guaranteed(copies, 1.0 / READS_PER_ROUND as f64 + 1.0, 0.25)
}

fn fitted(copies: usize) -> usize {
    guaranteed(copies, 1.0 / READS_PER_ROUND as f64, 1.0)
}

fn guarantees(section: &mut Section) {
    let caption = "Figure 3: the viewers who can be served with no miss, whatever they ask for.";
    let mut table = Table::new(caption, columns("Copies", 2..=9));
    table.row("published", FIGURE_3.map(|viewers| viewers.to_string()));
    table.row("equation 1 as printed", (2..=9).map(|copies| as_printed(copies).to_string()));
    table.row("our fit", (2..=9).map(|copies| fitted(copies).to_string()));
    section.table(table);
    section.text(
        "Equation 1 as printed does not give Figure 3. Leaving out a factor of 4e does, to within one viewer: \
         (S/250)^(d − 1/5) · e^(1/5) · 3000/S < 1, for S viewers and d copies. That is a fit to the figure. \
         The paper's proof does not cover it.",
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fit_gives_figure_3_within_one_and_the_printed_equation_does_not() {
        assert!((2..=9).zip(FIGURE_3).all(|(copies, published)| fitted(copies).abs_diff(published) <= 1));
        assert_eq!((2..=9).map(as_printed).collect::<Vec<_>>(), [0, 14, 40, 65, 86, 104, 118, 130]);
    }

    #[test]
    fn one_copy_misses_as_published_merging_helps_and_more_copies_miss_next_to_nothing() {
        let missed = |placement, copies, merges, rounds| {
            NewsServer { placement, copies, viewers: 250, rounds }.missed(merges, 1).unwrap()
        };
        let single = missed(Placement::Shuffled, 1, false, 60);
        assert!((single - FIGURE_1[0][5]).abs() < 0.03, "{single}");
        assert!(missed(Placement::Shuffled, 1, true, 60) < single * 0.7);
        assert!(missed(Placement::Dealt, 2, false, 20) <= 0.002);
        assert_eq!(missed(Placement::Dealt, 3, false, 10), 0.0);
    }

    #[test]
    fn round_robin_delays_starts_only_when_it_is_busy() {
        let delay = |viewers| {
            let server = NewsServer { placement: Placement::RoundRobin, copies: 1, viewers, rounds: 60 };
            server.start_delays(1).unwrap().exceeded_by(0.05)
        };
        assert_eq!(delay(25), 1.0);
        assert!(delay(250) > 5.0);
    }
}
