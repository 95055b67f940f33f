//! The one rule of eviction: drop the part whose next use is expected last.
//!
//! If a reader is behind a part, its next use is their distance. In any case it is no later than the mean wait for a
//! new viewer plus half of the part's time into the track. Both grow with the offset, so between two readers the last byte
//! always goes first. The openings of popular titles, and the windows between viewers who are close, are what stays.
//!
//! The one exception is in [`Track::next_new_use_s`]: of titles that are seldom watched, an incomplete one goes first.

use std::collections::BinaryHeap;
use std::ops::Range;

use super::reader::Readers;
use super::track::Track;
use super::tracks::{TrackKey, Tracks};
use super::{Command, Role};
use crate::Time;

/// Once the last part of a stretch has been chosen, up to this share of its track goes without another look.
const BITE: u64 = 64;
/// The seconds by which the horizon moves out each second, until eviction pulls it back.
const HORIZON_GROWTH: f64 = 2.0;

/// The next use beyond which parts have lately had to go. It is the price of room: a part that will be used sooner is
/// worth keeping.
pub(super) struct Horizon {
    pub seconds: f64,
    updated: Time,
}

impl Default for Horizon {
    fn default() -> Self {
        Self { seconds: f64::INFINITY, updated: Time::ORIGIN }
    }
}

impl Horizon {
    /// `evicted_s` is the soonest next use that has just been evicted.
    pub fn update(&mut self, now: Time, evicted_s: Option<f64>, is_roomy: bool) {
        let elapsed = now - std::mem::replace(&mut self.updated, now);
        let grown =
            if is_roomy { f64::INFINITY } else { self.seconds + HORIZON_GROWTH * elapsed.as_secs_f64() };
        self.seconds = evicted_s.map_or(grown, |evicted_s| evicted_s.min(grown));
    }
}

/// Bytes of a track that nobody has pinned, between two readers.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Stretch {
    /// Of its last part.
    next_use_us: u64,
    track: TrackKey,
    start: u64,
    end: u64,
    /// The position of the nearest reader that will come to it.
    behind: Option<u64>,
}

impl Stretch {
    /// `None` if there are no parts in `range`.
    fn of(now: Time, key: TrackKey, track: &Track, range: Range<u64>, behind: Option<u64>) -> Option<Self> {
        let (start, end) = (range.start, track.parts_within(range).next_back()?.end);
        let distance_s = behind.map_or(f64::INFINITY, |behind| (end - behind) as f64 / track.bytes_per_s);
        let next_use_us = (distance_s.min(track.next_new_use_s(now, end)) * 1e6) as u64;
        Some(Self { next_use_us, track: key, start, end, behind })
    }
}

/// Visits what lies between the readers of a track that has just been reviewed, with the reader behind it.
fn for_each_unpinned(track: &Track, readers: &Readers, mut visit: impl FnMut(Range<u64>, Option<u64>)) {
    let (mut pinned_to, mut behind) = (0, None);
    for reader in track.readers.iter().rev().map(|&id| &readers[id]) {
        if pinned_to < reader.position {
            visit(pinned_to..reader.position, behind);
        }
        pinned_to = pinned_to.max(reader.position).max(reader.pinned_to(track));
        if !matches!(reader.role, Role::Aside | Role::PickingViewer) {
            behind = Some(reader.position);
        }
    }
    visit(pinned_to..u64::MAX, behind);
}

/// Leaves only what the track's readers are about to read.
pub(super) fn drop_unpinned(
    key: TrackKey,
    tracks: &mut Tracks,
    readers: &Readers,
    commands: &mut Vec<Command>,
) {
    let (track, mut unpinned) = (&tracks[key], Vec::new());
    for_each_unpinned(track, readers, |range, _| unpinned.extend(track.parts_within(range)));
    unpinned.into_iter().for_each(|range| tracks.remove_parts(key, range, commands));
}

/// Evicts until the parts fit in `room`, or only pinned ones are left. Returns the soonest next use that had to go.
pub(super) fn evict(
    now: Time,
    room: u64,
    tracks: &mut Tracks,
    readers: &Readers,
    commands: &mut Vec<Command>,
) -> Option<f64> {
    if tracks.part_bytes <= room {
        return None;
    }
    let mut stretches = Vec::new();
    for &key in &tracks.busy {
        let track = &tracks[key];
        for_each_unpinned(track, readers, |range, behind| {
            stretches.extend(Stretch::of(now, key, track, range, behind));
        });
    }

    let (mut busy, mut evicted_s) = (BinaryHeap::from(stretches), None::<f64>);
    while tracks.part_bytes > room {
        let idle =
            tracks.least_wanted_idle().and_then(|key| Stretch::of(now, key, &tracks[key], 0..u64::MAX, None));
        let is_busy = busy.peek() > idle.as_ref();
        let Some(stretch) = (if is_busy { busy.pop() } else { idle }) else { break };
        let Stretch { next_use_us, track: key, start, end, behind } = stretch;

        let bite = (tracks[key].size / BITE).clamp(1, tracks.part_bytes - room);
        let from = end.saturating_sub(bite).max(start);
        tracks.remove_parts(key, from..end, commands);
        if is_busy {
            busy.extend(Stretch::of(now, key, &tracks[key], start..from, behind));
        }
        evicted_s = Some(evicted_s.unwrap_or(f64::INFINITY).min(next_use_us as f64 / 1e6));
    }
    evicted_s
}
