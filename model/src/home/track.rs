//! What a home keeps parts of.

use std::ops::Range;

use super::ReaderId;
use super::claims::Claims;
use super::ranges::Ranges;
use crate::{Rate, Time, Version};

/// For each second in which nothing new is heard of a track's demand, its next viewer is expected this much later.
const AGEING: f64 = 0.5;
/// How much a part's time into its track counts towards its next use. It is less than 1 because a long opening does
/// more than play: it lets a new viewer reach one in front, and follow them with no grant at all.
const DEPTH_WEIGHT: f64 = 0.5;
/// The share by which the next use of an incomplete track is put off, as far as its viewers come singly.
const REMNANT_PENALTY: f64 = 0.5;
/// The wait for a track's next viewer where nothing is known.
const UNKNOWN_WAIT_S: f64 = 86_400.0;

/// A run of bytes that is played from its start to its end. Its offsets count from its own start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TrackId {
    pub version: Version,
    pub kind: TrackKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TrackKind {
    /// The title as it is stored.
    Whole,
    /// The segments of one of an HLS or DASH title's renditions, one after another.
    Rendition(u32),
    /// The whole title, for one viewing that may not use the home's disks. It stays in memory and is not shared.
    Relayed(u64),
}

impl TrackId {
    pub fn whole(version: Version) -> Self {
        Self { version, kind: TrackKind::Whole }
    }

    pub fn is_relayed(self) -> bool {
        matches!(self.kind, TrackKind::Relayed(_))
    }
}

pub(super) struct Track {
    pub id: TrackId,
    pub size: u64,
    pub rate: Rate,
    /// The same as `rate`. It is infinite for parts that were found on the disks, until somebody reads them.
    pub bytes_per_s: f64,
    /// What is here, as parts or in the replica.
    pub present: Ranges,
    /// So much of its start is in a replica that is being filled, and takes no room as parts.
    pub in_replica: u64,
    /// The one who is furthest on comes first, as of the last review.
    pub readers: Vec<ReaderId>,
    /// Whether it is listed among those that have readers.
    pub is_busy: bool,
    pub claims: Claims,
    /// The mean wait for a new viewer here, and when that was estimated.
    wait_s: f64,
    estimated: Time,
    last_viewer: Option<Time>,
}

impl Track {
    pub fn new(now: Time, id: TrackId) -> Self {
        Self {
            id,
            size: u64::MAX,
            rate: Rate::UNLIMITED,
            bytes_per_s: f64::INFINITY,
            present: Ranges::default(),
            in_replica: 0,
            readers: Vec::new(),
            is_busy: false,
            claims: Claims::default(),
            wait_s: UNKNOWN_WAIT_S,
            estimated: now,
            last_viewer: None,
        }
    }

    pub fn describe(&mut self, size: u64, rate: Rate) {
        (self.size, self.rate, self.bytes_per_s) = (size, rate, rate.0.max(1) as f64 / 8.0);
    }

    /// The bytes that play in so many seconds.
    pub fn bytes_in(&self, seconds: f64) -> u64 {
        (seconds * self.bytes_per_s) as u64
    }

    /// The first byte from `offset` on that is not here, or the size.
    pub fn first_missing(&self, offset: u64) -> u64 {
        self.present.gap_from(offset).start.min(self.size)
    }

    /// What of `range` is here as parts.
    pub fn parts_within(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.present.within(range.start.max(self.in_replica)..range.end)
    }

    pub fn part_bytes_within(&self, range: Range<u64>) -> u64 {
        self.present.count_within(range.start.max(self.in_replica)..range.end)
    }

    /// How many seconds away the use of `offset` by a viewer who has not yet come is taken to be.
    pub fn next_new_use_s(&self, now: Time, offset: u64) -> f64 {
        let ageing_s = AGEING * (now.as_secs() - self.estimated.as_secs());
        DEPTH_WEIGHT * offset as f64 / self.bytes_per_s + self.wait_s + ageing_s + self.remnant_penalty_s()
    }

    /// A viewer needs a grant for a track that is not all here, unless there is someone to follow. Where viewers come
    /// more than a length apart, what is left of such a track is therefore worth less than a whole one. Counting it as
    /// later makes eviction finish one track before it spoils another.
    fn remnant_penalty_s(&self) -> f64 {
        if !self.readers.is_empty() || self.first_missing(0) == self.size {
            return 0.0;
        }
        REMNANT_PENALTY * (self.wait_s - self.size as f64 / self.bytes_per_s).max(0.0)
    }

    pub fn is_deleted(&self) -> bool {
        self.wait_s.is_infinite()
    }

    pub fn expect_viewer_in(&mut self, now: Time, wait_s: f64) {
        (self.wait_s, self.estimated) = (wait_s, now);
    }

    /// The home's own estimate, from the gaps between its viewers. The leader's is better, and replaces it.
    pub fn note_viewer(&mut self, now: Time) {
        if let Some(last) = self.last_viewer.replace(now) {
            let gap_s = (now - last).as_secs_f64();
            self.expect_viewer_in(now, (self.wait_s * gap_s.max(self.wait_s / 16.0)).sqrt().max(1e-3));
        }
    }
}
