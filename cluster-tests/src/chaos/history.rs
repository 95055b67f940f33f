//! What happened in a run. Times count from its start.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use super::{NARROW_BPS, RATE_BPS};

#[derive(Debug, Default)]
pub struct History {
    pub(super) faults: Vec<Fault>,
    /// By the title's name, in order. A name is given up after a write whose outcome is unknown.
    pub(super) writes: BTreeMap<String, Vec<Write>>,
    /// The names that a node did not show as written, just after the write was acknowledged.
    pub(super) stale_reads: Vec<String>,
    pub(super) viewings: Vec<Viewing>,
    pub(super) link: Vec<LinkSample>,
    /// Samples of what the narrow node had granted of its bandwidth.
    pub(super) narrow_reserved_bps: Vec<u64>,
    /// The servers that ended by themselves.
    pub(super) fallen: Vec<String>,
    pub(super) source_failovers: usize,
    pub(super) ending: Ending,
}

#[derive(Clone, Debug)]
pub struct Fault {
    pub victim: String,
    pub harm: Harm,
    pub during: Range<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Harm {
    Kill,
    Freeze,
    /// Nothing flows on these ways, each from one process to another.
    Cut(Vec<(String, String)>),
}

#[derive(Clone, Copy, Debug)]
pub struct Write {
    /// None for a delete.
    pub content: Option<blake3::Hash>,
    pub is_acknowledged: bool,
}

#[derive(Clone, Debug)]
pub struct Viewing {
    pub home: String,
    pub during: Range<Duration>,
    pub outcome: Outcome,
    pub home_failovers: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Whole,
    /// Other bytes, or too few with no error.
    Wrong,
    /// `holders` had all of this version both before and after.
    Broken {
        cause: String,
        holders: Vec<String>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct LinkSample {
    pub capacity_bps: u64,
    pub reserved_bps: u64,
    /// Whether grants may have come into the ledger since the last sample without being made: by a node's
    /// return, an election or a change of the link.
    pub follows_upheaval: bool,
}

/// The cluster once it has been healed and left alone.
#[derive(Debug, Default)]
pub struct Ending {
    /// What each title reads as, and its complete replicas.
    pub titles: BTreeMap<String, (Option<blake3::Hash>, usize)>,
    /// Empty unless every node is up.
    pub nodes: Vec<Stock>,
    pub reserved_bps: u64,
}

/// What a node has, beside what the catalog says that it has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stock {
    pub used_bytes: u64,
    pub listed_bytes: u64,
    pub files: usize,
    pub listed_files: usize,
}

impl History {
    pub fn acknowledged_puts(&self) -> usize {
        self.writes
            .values()
            .flatten()
            .filter(|write| write.is_acknowledged && write.content.is_some())
            .count()
    }

    pub fn whole_viewings(&self) -> usize {
        self.viewings.iter().filter(|viewing| viewing.outcome == Outcome::Whole).count()
    }

    /// The samples in which the narrow node had no room for another stream.
    pub fn full_node_samples(&self) -> usize {
        self.narrow_reserved_bps.iter().filter(|&&reserved| reserved + RATE_BPS > NARROW_BPS).count()
    }

    /// To another source or another home.
    pub fn failovers(&self) -> usize {
        self.source_failovers
            + self.viewings.iter().map(|viewing| viewing.home_failovers as usize).sum::<usize>()
    }
}

impl fmt::Display for History {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let full =
            self.link.iter().filter(|sample| sample.reserved_bps > sample.capacity_bps / 10 * 9).count();
        write!(
            formatter,
            "{} faults, {} acknowledged puts, {} whole viewings and {} broken, {} failovers in mid-stream ({} to \
             another source), {} samples of the link ({full} with it full), {} of a node's bandwidth ({} with it \
             full), {} titles at the end",
            self.faults.len(),
            self.acknowledged_puts(),
            self.whole_viewings(),
            self.viewings.len() - self.whole_viewings(),
            self.failovers(),
            self.source_failovers,
            self.link.len(),
            self.narrow_reserved_bps.len(),
            self.full_node_samples(),
            self.ending.titles.len(),
        )
    }
}
