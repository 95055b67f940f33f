//! Birk's Table 1, and the product's rule under the same conditions.

use std::time::Duration;

use matinee_model::stripe::{PIECE_BYTES, ParityUse, Shape};

use super::{Runs, scaled};
use crate::PlanError;
use crate::disks::streams::{Arrivals, Streams};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};

const DISKS: usize = 30;
/// The paper's unit of time. Its length makes no difference.
const READ: Duration = Duration::from_millis(10);
const LEAD_READS: u32 = 20;
/// The paper's bound on glitches.
const RARE: f64 = 1e-4;
const URGENT_GROUPS: f64 = 0.02;

#[derive(Clone, Copy)]
struct Case {
    parity_use: ParityUse,
    /// The data blocks in a group.
    k: u8,
    /// The streams that a disk can carry.
    streams: u32,
    has_failed: bool,
    has_urgent: bool,
    is_scattered: bool,
}

const SELECTIVE: Case = Case {
    parity_use: ParityUse::Selective,
    k: 5,
    streams: 10,
    has_failed: false,
    has_urgent: false,
    is_scattered: false,
};
const TROUBLED: Case = Case { has_failed: true, has_urgent: true, ..SELECTIVE };

/// The share of groups, the spare time, the blocks held and the buffer per stream.
type Published = [f64; 4];

/// The first `HEALTHY_ROWS` differ only in their rule.
const HEALTHY_ROWS: usize = 6;
const ROWS: [(Case, Option<Published>); 17] = [
    (Case { parity_use: ParityUse::Never, ..SELECTIVE }, Some([0.0, -35.0, 675.0, 5.75])),
    (SELECTIVE, Some([0.15, -2.0, 724.0, 2.6])),
    (Case { parity_use: ParityUse::Anywhere, ..SELECTIVE }, None),
    (Case { parity_use: ParityUse::BelowFirst, ..SELECTIVE }, Some([0.44, -2.0, 876.0, 3.1])),
    (Case { parity_use: ParityUse::BelowLongest, ..SELECTIVE }, Some([0.75, -5.0, 991.0, 3.8])),
    (Case { parity_use: ParityUse::BelowFirst, k: 1, ..SELECTIVE }, Some([0.35, 4.5, 539.0, 1.2])),
    (Case { has_urgent: true, ..SELECTIVE }, Some([0.15, -5.0, 722.0, 2.6])),
    (Case { has_failed: true, ..SELECTIVE }, Some([0.26, -2.0, 750.0, 2.7])),
    (TROUBLED, Some([0.26, -3.0, 749.0, 3.8])),
    (Case { parity_use: ParityUse::Anywhere, ..TROUBLED }, None),
    (Case { parity_use: ParityUse::Never, ..TROUBLED }, Some([0.16, -20.0, 718.0, 4.4])),
    (Case { streams: 5, ..SELECTIVE }, Some([0.13, -7.3, 450.0, 4.5])),
    (Case { streams: 5, ..TROUBLED }, Some([0.26, -13.6, 460.0, 5.7])),
    (Case { k: 4, ..SELECTIVE }, Some([0.13, -1.3, 685.0, 2.4])),
    (Case { k: 4, ..TROUBLED }, Some([0.22, -1.0, 686.0, 2.4])),
    (Case { parity_use: ParityUse::Never, is_scattered: true, ..SELECTIVE }, None),
    (Case { is_scattered: true, ..SELECTIVE }, None),
];

/// Times are in reads, and buffers in blocks.
struct Figures {
    share: f64,
    tail: f64,
    /// What one urgent request in 100 exceeds. Infinite if there are none.
    urgent: f64,
    spare: f64,
    held: f64,
    buffer: f64,
}

fn rule_name(parity_use: ParityUse) -> &'static str {
    match parity_use {
        ParityUse::Never => "never",
        ParityUse::Selective => "selective",
        ParityUse::Anywhere => "Matinee",
        ParityUse::BelowFirst => "below first",
        ParityUse::BelowLongest => "below longest",
    }
}

impl Case {
    fn name(self) -> String {
        let parts = [
            (true, if self.k == 1 { "mirrored" } else { rule_name(self.parity_use) }),
            (self.k == 4, "k = 4"),
            (self.streams == 5, "5 streams"),
            (self.has_failed, "failed"),
            (self.has_urgent, "urgent"),
            (self.is_scattered, "scattered"),
        ];
        parts.into_iter().filter_map(|(applies, part)| applies.then_some(part)).collect::<Vec<_>>().join(", ")
    }

    fn measure(self, reads: u64, seed: u64) -> Result<Figures, PlanError> {
        let capacity = DISKS as f64 * f64::from(self.streams);
        let load = if self.has_failed { 0.9 } else { 0.95 };
        // The load is exact even where it is not a whole number of streams.
        let viewers = (load * capacity).round();
        let streams = Streams {
            read_times: (0..DISKS).map(|disk| (disk > 0 || !self.has_failed).then_some(READ)).collect(),
            shapes: vec![if self.k == 1 { Shape::Mirror(2) } else { Shape::Parity(self.k) }; 100],
            is_scattered: self.is_scattered,
            skew: 0.0,
            // No longer than the run can use, since dealing takes time too.
            title_blocks: (reads / 100).next_multiple_of(60).min(6000),
            block_bytes: PIECE_BYTES,
            segment_blocks: 1,
            viewers: viewers as usize,
            arrivals: Arrivals::InTurn,
            block_time: READ.mul_f64(viewers / (load * DISKS as f64)),
            lead: READ * LEAD_READS,
            patience: Duration::MAX,
            urgent: if self.has_urgent { URGENT_GROUPS / f64::from(self.k) } else { 0.0 },
            parity_use: self.parity_use,
            staggers: false,
            matches: false,
            reads,
        };

        let mut measures = streams.run(seed)?;
        let in_reads = |seconds: f64| seconds / READ.as_secs_f64();
        let spare = f64::from(LEAD_READS) - in_reads(measures.blocks.exceeded_by(RARE));
        let held = measures.held.exceeded_by(RARE);
        Ok(Figures {
            share: measures.parity_share(),
            tail: in_reads(measures.reads.exceeded_by(RARE)),
            urgent: if self.has_urgent { in_reads(measures.starts.exceeded_by(0.01)) } else { f64::INFINITY },
            spare,
            held,
            buffer: held / capacity - spare / f64::from(self.streams),
        })
    }
}

pub(in crate::papers) fn parity(effort: Effort<'_>) -> Result<Section, PlanError> {
    let reads = scaled(1_000_000, effort);
    let mut section = Section::new("Parity: Birk's Table 1");
    section.text(format!(
        "The paper is \"Random RAIDs with Selective Exploitation of Redundancy for High Performance Video \
         Servers\", by Birk. There are 30 disks that carry 10 streams each, and groups of k = 5 data blocks. \
         The load is 0.95, or 0.9 with a failed disk. A block is asked for 20 reads before it plays, and \
         \"urgent\" puts the first block of 2% of groups ahead of all others. A run is {reads} reads."
    ));
    section.text(
        "The rules say when a group's parity is read in place of its most congested block. Selective: if the \
         first block's queue is over 8 and the parity's is at least 4 shorter. Matinee: the same test on the \
         longest queue of the group. Below first and below longest: whenever the parity's queue is shorter \
         than that one. Every rule, even never, reads round a failed disk.",
    );

    let mut results = Vec::new();
    for (case, _) in ROWS {
        (effort.progress)(&format!("parity: {}", case.name()));
        results.push(Runs::of(effort, |seed| case.measure(reads, seed))?);
    }
    section.chart(Chart {
        name: "parity-tail".into(),
        caption: "The time, in reads, that one read in 10,000 exceeds, on healthy disks.".into(),
        x_label: "when parity is read",
        y_label: "reads",
        across: Across::Groups(ROWS[..HEALTHY_ROWS].iter().map(|(case, _)| case.name()).collect()),
        series: vec![Series::new(
            "ours",
            results[..HEALTHY_ROWS].iter().map(|runs| runs.sample(|run| run.tail)),
        )],
    });
    section.table(waits(&results));
    section.text(
        "The shares are within 0.05 of the paper's. It finds that selective use halves the tail. Here it \
         falls a little short of that, because the tail without it is already short: Matinee deals one \
         permutation of the disks after another, which loads them evenly. In the scattered rows each group \
         draws its disks independently. The tail without parity is then nearly twice as long, and selective \
         use cuts it to under a third. The paper describes permutations too, but its spare time of −35 \
         means a tail of 55, between the two.",
    );
    section.table(buffers(&results));
    section.text(
        "The buffer is the paper's sum: the blocks held over the streams that the disks could carry, less \
         the spare time in blocks. Ours are smaller. A block counts here until it begins to play, and \
         counting it to its end would add up to one block per stream; the paper does not say which it does. \
         Its blocks are also later under every rule, for a cause that we have not found. As in the paper, \
         selective use needs less than reading parity never or below the longest queue. It ties with below \
         first, where the paper has it ahead.",
    );
    section.text(
        "The paper marks its row for never with urgent requests as having no failed disk, but the row's \
         load and share are those of one, so it is run with one. Its 3.8 for a failed disk with urgent \
         requests comes to 2.8 by its own columns.",
    );
    Ok(section)
}

fn published_text(published: Option<Published>, column: usize) -> String {
    published.map_or("–".into(), |figures| figures[column].to_string())
}

fn waits(results: &[Runs<Figures>]) -> Table {
    let mut table = Table::new(
        "The share of groups whose parity is read, and the time in reads that is exceeded by one read in \
         10,000 (the tail) and by one urgent request in 100.",
        ["Case", "Share: published", "ours", "Tail", "Urgent"],
    );
    for ((case, published), runs) in ROWS.into_iter().zip(results) {
        let ours =
            [runs.text(2, |run| run.share), runs.text(1, |run| run.tail), runs.text(1, |run| run.urgent)];
        table.row(case.name(), [published_text(published, 0)].into_iter().chain(ours));
    }
    table
}

fn buffers(results: &[Runs<Figures>]) -> Table {
    let mut table = Table::new(
        "At odds of one in 10,000: the reads to spare before a block plays, the blocks held in all, and the \
         buffer in blocks per stream that covers both.",
        ["Case", "Spare: published", "ours", "Held: published", "ours", "Buffer: published", "ours"],
    );
    for ((case, published), runs) in ROWS.into_iter().zip(results) {
        let ours =
            [runs.text(1, |run| run.spare), runs.text(0, |run| run.held), runs.text(1, |run| run.buffer)];
        let pairs =
            ours.into_iter().zip(1..).flat_map(|(ours, column)| [published_text(published, column), ours]);
        table.row(case.name(), pairs);
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_of_groups_are_birks() {
        for (case, published) in [3, 4, 5, 8].map(|row| ROWS[row]) {
            let share = case.measure(15_000, 1).unwrap().share;
            assert!((share - published.unwrap()[0]).abs() < 0.05, "{}: {share}", case.name());
        }
    }

    #[test]
    fn selective_use_shortens_the_tail_and_urgent_requests_wait_for_no_queue() {
        let case = Case { is_scattered: true, has_urgent: true, ..SELECTIVE };
        let [never, selective] = [Case { parity_use: ParityUse::Never, ..case }, case]
            .map(|case| case.measure(40_000, 1).unwrap());
        assert!(selective.tail < never.tail / 2.0, "{} and {}", selective.tail, never.tail);
        assert!((selective.share - 0.15).abs() < 0.05, "{}", selective.share);
        assert!(never.urgent < 3.0);
    }
}
