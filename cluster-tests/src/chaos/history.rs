//! What happened in a run. Times count from its start.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use super::{NARROW_BPS, RATE_BPS};

#[derive(Debug, Default)]
pub struct History {
    pub(super) faults: Vec<Fault>,
    /// By the title's name, in order. A name is given up after a write whose outcome is unknown.
    pub(super) writes: BTreeMap<String, Vec<Write>>,
    pub(super) renames: usize,
    pub(super) reads: Vec<Read>,
    /// How far a viewer may fall behind their rate.
    pub(super) buffer: Duration,
    pub(super) crossings: Vec<Crossing>,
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
    /// A coordinator is killed, and starts again on an empty folder.
    Wipe,
    /// Of the disk with this number.
    Hang(usize),
    Vanish(usize),
    /// It vanishes, and an empty one is put in its place.
    Replace(usize),
    /// Another program takes all the room on the node's disks.
    Fill,
    /// By so many seconds, and back again.
    ClockJump(i64),
}

#[derive(Clone, Copy, Debug)]
pub struct Write {
    /// None for a delete.
    pub content: Option<blake3::Hash>,
    pub is_acknowledged: bool,
    pub route: Route,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Grpc,
    WebDav,
    S3,
}

/// What one node said of a name, just after a write of it was acknowledged.
#[derive(Clone, Debug)]
pub struct Read {
    pub name: String,
    pub node: String,
    pub during: Range<Duration>,
    pub is_stale: bool,
}

/// The packets between nodes, while the link was thin.
#[derive(Clone, Debug)]
pub struct Crossing {
    pub during: Range<Duration>,
    pub capacity_bps: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Viewing {
    /// Its name, size and rate.
    pub title: String,
    pub home: String,
    pub during: Range<Duration>,
    pub outcome: Outcome,
    /// They had all of this version both before and after.
    pub holders: Vec<String>,
    /// They may have fed it for a while.
    pub passing_holders: Vec<String>,
    /// How far it fell behind its rate. `None` for one that seeks.
    pub most_behind: Option<Duration>,
    pub home_failovers: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Whole,
    /// Other bytes, or too few with no error.
    Wrong,
    Broken(String),
}

#[derive(Clone, Copy, Debug)]
pub struct LinkSample {
    pub at: Duration,
    pub capacity_bps: u64,
    pub reserved_bps: u64,
    /// Whether grants may have come into the ledger since the last sample without being made: by a node's
    /// return, an election or a change of the link.
    pub follows_upheaval: bool,
}

/// The cluster once it has been healed and left alone.
#[derive(Debug, Default)]
pub struct Ending {
    /// What each title reads as, if it does so through every node, and its complete replicas.
    pub titles: BTreeMap<String, (Option<blake3::Hash>, usize)>,
    /// The names that the catalog lacks and some node serves.
    pub ghosts: Vec<String>,
    /// Empty unless every node is up.
    pub nodes: Vec<Stock>,
    pub reserved_bps: u64,
}

/// What a node has, beside what the catalog says that it has.
#[derive(Clone, Debug, Default)]
pub struct Stock {
    /// The files that are not on every one of its disks, with their paths.
    pub strays: Vec<PathBuf>,
    pub used_bytes: u64,
    pub listed_bytes: u64,
    pub files: usize,
    pub listed_files: usize,
    /// Disks and replicas.
    pub ailing: usize,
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
        let mut harms = BTreeMap::<String, usize>::new();
        let kind = |fault: &Fault| format!("{:?}", fault.harm).split('(').take(1).collect();
        self.faults.iter().for_each(|fault| *harms.entry(kind(fault)).or_default() += 1);
        writeln!(formatter, "{} faults: {harms:?}", self.faults.len())?;

        let by = |route| {
            self.writes
                .values()
                .flatten()
                .filter(|write| write.is_acknowledged && write.route == route)
                .count()
        };
        let routes = [Route::Grpc, Route::WebDav, Route::S3].map(|route| (route, by(route)));
        writeln!(
            formatter,
            "{} acknowledged puts, {} renames, and writes by {routes:?}",
            self.acknowledged_puts(),
            self.renames
        )?;
        writeln!(
            formatter,
            "{} reads back, of which {} had to be fresh",
            self.reads.len(),
            self.judged_reads().count()
        )?;

        let seeking = self.viewings.iter().filter(|viewing| viewing.most_behind.is_none()).count();
        let (whole, behind) =
            (self.whole_viewings(), self.judged_viewings().filter_map(|viewing| viewing.most_behind));
        writeln!(
            formatter,
            "{whole} whole viewings and {} broken, {seeking} of them with seeks",
            self.viewings.len() - whole
        )?;
        writeln!(
            formatter,
            "{} had to keep their rate, and fell {:.2?} behind at most",
            self.judged_viewings().count(),
            behind.max().unwrap_or_default()
        )?;
        writeln!(
            formatter,
            "{} failovers in mid-stream, {} of them to another source",
            self.failovers(),
            self.source_failovers
        )?;

        let share = |crossing: &Crossing| crossing.bytes as f64 / crossing.capacity_bytes();
        let most = self.crossings.iter().map(share).fold(0.0, f64::max);
        let full =
            self.link.iter().filter(|sample| sample.reserved_bps > sample.capacity_bps / 10 * 9).count();
        writeln!(
            formatter,
            "{} counts of the link's bytes, at most {most:.2} times its capacity",
            self.crossings.len()
        )?;
        writeln!(formatter, "{} samples of its grants, {full} with it full", self.link.len())?;
        write!(
            formatter,
            "{} of a node's bandwidth, {} with it full",
            self.narrow_reserved_bps.len(),
            self.full_node_samples()
        )
    }
}

impl Crossing {
    pub fn capacity_bytes(&self) -> f64 {
        self.capacity_bps as f64 / 8.0 * (self.during.end - self.during.start).as_secs_f64()
    }
}
