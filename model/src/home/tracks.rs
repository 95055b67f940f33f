//! All of a home's tracks, and the count of the room that their parts take.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Index, IndexMut, Range};

use slab::Slab;

use super::Command;
use super::track::{Track, TrackId, TrackKind};
use crate::{Time, Version};

/// A track's place here, for as long as it has readers or parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TrackKey(usize);

#[derive(Default)]
pub(super) struct Tracks {
    all: Slab<Track>,
    keys: BTreeMap<TrackId, TrackKey>,
    /// Those that have readers.
    pub busy: Vec<TrackKey>,
    /// The others, by the next use of their last byte. All age alike, so the order lasts.
    idle: BTreeSet<(i64, TrackKey)>,
    pub part_bytes: u64,
}

impl Tracks {
    pub fn key_of(&self, id: TrackId) -> Option<TrackKey> {
        self.keys.get(&id).copied()
    }

    /// A new track is forgotten again by [`Self::change`], unless that gives it readers or parts.
    pub fn find_or_add(&mut self, now: Time, id: TrackId) -> TrackKey {
        *self.keys.entry(id).or_insert_with(|| TrackKey(self.all.insert(Track::new(now, id))))
    }

    pub fn of_version(&self, version: Version) -> Vec<TrackKey> {
        let tracks = self.keys.range(TrackId::whole(version)..);
        tracks.take_while(|(id, _)| id.version == version).map(|(_, &key)| key).collect()
    }

    /// The next title after `version` that has a track, starting over at the end.
    pub fn version_after(&self, version: Version) -> Option<Version> {
        let last = TrackId { version, kind: TrackKind::Relayed(u64::MAX) };
        let later = self.keys.range((Bound::Excluded(last), Bound::Unbounded));
        later.chain(&self.keys).next().map(|(id, _)| id.version)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Track> {
        self.keys.values().map(|&key| &self[key])
    }

    /// The track without readers whose last byte is expected to be used last.
    pub fn least_wanted_idle(&self) -> Option<TrackKey> {
        self.idle.last().map(|&(_, key)| key)
    }

    /// For a change that may touch an idle track, or make one idle or busy.
    pub fn change<T>(&mut self, key: TrackKey, change: impl FnOnce(&mut Track) -> T) -> T {
        let was_busy = self[key].is_busy;
        if !was_busy {
            self.idle.remove(&self.idle_entry(key));
        }
        let outcome = change(&mut self[key]);

        let track = &mut self.all[key.0];
        track.is_busy = !track.readers.is_empty();
        match (was_busy, track.is_busy) {
            (true, true) => {}
            (false, true) => self.busy.push(key),
            (_, false) => {
                if was_busy {
                    self.busy.retain(|&other| other != key);
                    // Whoever comes next finds the replica by itself, if it is still there.
                    track.present.remove(0..std::mem::take(&mut track.in_replica));
                }
                if track.present.is_empty() {
                    self.keys.remove(&self.all.remove(key.0).id);
                } else {
                    self.idle.insert(self.idle_entry(key));
                }
            }
        }
        outcome
    }

    pub fn add_parts(&mut self, key: TrackKey, range: Range<u64>) {
        self.part_bytes += self.change(key, |track| track.present.insert(range));
    }

    /// Stops counting on the parts in `range`. Returns whether there were any.
    pub fn lose_parts(&mut self, key: TrackKey, range: Range<u64>) -> bool {
        let bytes =
            self.change(key, |track| track.present.remove(range.start.max(track.in_replica)..range.end));
        self.part_bytes -= bytes;
        bytes > 0
    }

    /// The same, and has the store let go of them.
    pub fn remove_parts(&mut self, key: TrackKey, range: Range<u64>, commands: &mut Vec<Command>) {
        let id = self[key].id;
        if self.lose_parts(key, range.clone()) {
            commands.push(Command::Remove(id, range));
        }
    }

    fn idle_entry(&self, key: TrackKey) -> (i64, TrackKey) {
        let track = &self[key];
        ((track.next_new_use_s(Time::ORIGIN, track.present.end()) * 1e6) as i64, key)
    }
}

impl Index<TrackKey> for Tracks {
    type Output = Track;

    fn index(&self, key: TrackKey) -> &Track {
        &self.all[key.0]
    }
}

/// For a track that has readers, and keeps some.
impl IndexMut<TrackKey> for Tracks {
    fn index_mut(&mut self, key: TrackKey) -> &mut Track {
        &mut self.all[key.0]
    }
}
