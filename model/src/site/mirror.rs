//! Finding out how a node's mirror differs from the catalog, at a cost that goes with the difference.
//!
//! The leader keeps no log of changes for this, and so nothing for a node that is away, however long. Each title has a
//! *fingerprint*, and versions are random, so their leading digits split the titles evenly into *spans*. The node sends
//! the sums of the fingerprints in a span's sixteen parts, and the leader names the parts whose sums are not its own.
//! Where few titles are left, the node sends their fingerprints, and the leader the titles that it lacks.
//!
//! The catalog may change meanwhile. Changes and findings reach the node in one ordered stream, and each is true when
//! it is sent, so the later word always wins and nothing that was deleted comes back.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::Version;

pub const PARTS: usize = 16;
/// With no more titles than this in a span, their fingerprints cost about as little as its sums.
const MOST_LISTED: usize = 32;
/// A span of which the node lacks more than this is split, so that no finding is large.
const MOST_SENT: usize = 64;
/// The spans that are asked about at once.
pub const QUESTIONS: usize = 64;
/// The sums of spans of this depth are kept up to date, so that no question walks the whole library.
const KEPT_DEPTH: u32 = 3;
const DIGITS: u32 = 32;

/// The versions that begin with the same `depth` hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    first: Version,
    depth: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Summary {
    Sums([u64; PARTS]),
    Fingerprints(Vec<u64>),
}

/// How the catalog differs from one summary.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Finding {
    /// A bit for each part of the span that needs a closer look.
    pub differing_parts: u16,
    /// The titles that the node lacks.
    pub lacking: Vec<Version>,
    /// The fingerprints that the node has and the catalog does not.
    pub surplus: Vec<u64>,
}

/// Those of the catalog, or of a mirror.
#[derive(Clone, Debug)]
pub struct Fingerprints {
    all: BTreeMap<Version, u64>,
    sums: Vec<u64>,
}

/// The node's side, from the whole catalog down to the last span that differs.
#[derive(Debug)]
pub struct Comparison {
    /// The last are being asked about.
    open: Vec<Span>,
}

impl Span {
    const ALL: Self = Self { first: Version(0), depth: 0 };

    /// `None` if there is no such span.
    pub fn new(first: Version, depth: u32) -> Option<Self> {
        Some(Self { first, depth }).filter(|span| depth < DIGITS && first.0 & span.free_bits() == 0)
    }

    pub fn first(self) -> Version {
        self.first
    }

    pub fn depth(self) -> u32 {
        self.depth
    }

    fn free_bits(self) -> u128 {
        u128::MAX.checked_shr(4 * self.depth).unwrap_or(0)
    }

    fn versions(self) -> RangeInclusive<Version> {
        self.first..=Version(self.first.0 | self.free_bits())
    }

    fn part(self, index: usize) -> Self {
        let depth = self.depth + 1;
        Self { first: Version(self.first.0 | (index as u128) << (4 * (DIGITS - depth))), depth }
    }
}

impl Default for Fingerprints {
    fn default() -> Self {
        Self { all: BTreeMap::new(), sums: vec![0; PARTS.pow(KEPT_DEPTH)] }
    }
}

impl Fingerprints {
    pub fn get(&self, version: Version) -> Option<u64> {
        self.all.get(&version).copied()
    }

    /// `None` takes the title out. Returns whether that is a change.
    pub fn set(&mut self, version: Version, fingerprint: Option<u64>) -> bool {
        let before = match fingerprint {
            Some(fingerprint) => self.all.insert(version, fingerprint),
            None => self.all.remove(&version),
        };
        let sum = &mut self.sums[place_of_sum(version)];
        *sum = sum.wrapping_sub(before.unwrap_or(0)).wrapping_add(fingerprint.unwrap_or(0));
        before != fingerprint
    }

    /// The leader's answer to what a node has in `span`.
    pub fn compare(&self, span: Span, summary: &Summary) -> Finding {
        let parts_unlike = |sums: &[u64; PARTS]| {
            let differing = (0..PARTS).filter(|&index| self.sum(span.part(index)) != sums[index]);
            differing.fold(0, |bits, index| bits | 1 << index)
        };
        let listed = match summary {
            Summary::Sums(sums) => {
                return Finding { differing_parts: parts_unlike(sums), ..Finding::default() };
            }
            Summary::Fingerprints(listed) => listed,
        };

        let own: Vec<_> = self.all.range(span.versions()).take(MOST_LISTED + MOST_SENT + 1).collect();
        if own.len() > MOST_LISTED + MOST_SENT {
            return Finding { differing_parts: u16::MAX, ..Finding::default() };
        }
        let lacking = own.iter().filter(|(_, print)| !listed.contains(print)).map(|&(&version, _)| version);
        let surplus = listed.iter().filter(|&print| own.iter().all(|&(_, other)| other != print));
        Finding { differing_parts: 0, lacking: lacking.collect(), surplus: surplus.copied().collect() }
    }

    fn summary(&self, span: Span) -> Summary {
        let listed: Vec<_> =
            self.all.range(span.versions()).take(MOST_LISTED + 1).map(|(_, &own)| own).collect();
        match listed.len() > MOST_LISTED {
            true => Summary::Sums(std::array::from_fn(|index| self.sum(span.part(index)))),
            false => Summary::Fingerprints(listed),
        }
    }

    fn sum(&self, span: Span) -> u64 {
        let (versions, add) = (span.versions(), |sum: u64, more: &u64| sum.wrapping_add(*more));
        match span.depth <= KEPT_DEPTH {
            true => {
                self.sums[place_of_sum(*versions.start())..=place_of_sum(*versions.end())].iter().fold(0, add)
            }
            false => self.all.range(versions).map(|(_, print)| print).fold(0, add),
        }
    }
}

fn place_of_sum(version: Version) -> usize {
    (version.0 >> (4 * (DIGITS - KEPT_DEPTH))) as usize
}

impl Default for Comparison {
    fn default() -> Self {
        Self { open: vec![Span::ALL] }
    }
}

impl Comparison {
    /// What to ask next. Nothing, once the mirror is the same as the catalog.
    pub fn questions(&self, own: &Fingerprints) -> Vec<(Span, Summary)> {
        self.open.iter().rev().take(QUESTIONS).map(|&span| (span, own.summary(span))).collect()
    }

    /// Takes the findings on the first so many of the questions, and returns the titles that must go. Those that the
    /// node lacks are the caller's to add, afterwards.
    pub fn take(&mut self, findings: &[Finding], own: &Fingerprints) -> Vec<Version> {
        let answered = self.open.split_off(self.open.len().saturating_sub(findings.len()));
        let mut gone = Vec::new();
        for (span, finding) in answered.into_iter().rev().zip(findings) {
            let differing = (0..PARTS).filter(|index| finding.differing_parts & 1 << index != 0);
            self.open.extend(differing.map(|index| span.part(index)).filter(|part| part.depth < DIGITS));
            if !finding.surplus.is_empty() {
                let surplus =
                    own.all.range(span.versions()).filter(|(_, print)| finding.surplus.contains(print));
                gone.extend(surplus.map(|(&version, _)| version));
            }
        }
        gone
    }
}
