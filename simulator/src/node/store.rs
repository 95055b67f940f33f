//! What is really on a node's disks. It changes only as a store's would, so it shows when a home is mistaken.

use std::collections::BTreeMap;
use std::ops::Range;

use matinee_model::Version;
use matinee_model::cluster::ReplicaState;
use matinee_model::home::{Ranges, TrackId, TrackKind};
use matinee_model::site::Meter;

use super::mirror::Mirror;

#[derive(Clone, Copy, Debug)]
pub struct Replica {
    pub size: u64,
    pub written_bytes: u64,
    pub state: ReplicaState,
    pub is_closed: bool,
    /// It is being filled for a pin, so it outlasts a stop or a crash.
    pub can_resume: bool,
}

impl Replica {
    pub fn complete(size: u64) -> Self {
        Self { size, written_bytes: size, state: ReplicaState::Complete, is_closed: false, can_resume: false }
    }

    pub fn is_complete(&self) -> bool {
        self.state == ReplicaState::Complete
    }
}

#[derive(Default)]
pub struct Store {
    pub replicas: BTreeMap<Version, Replica>,
    pub mirror: Mirror,
    pub meter: Meter,
    parts: BTreeMap<TrackId, Ranges>,
    part_bytes: u64,
}

impl Store {
    pub fn put(&mut self, track: TrackId, range: Range<u64>) {
        if !range.is_empty() {
            self.part_bytes += self.parts.entry(track).or_default().insert(range);
        }
    }

    pub fn remove(&mut self, track: TrackId, range: Range<u64>) {
        let Some(parts) = self.parts.get_mut(&track) else { return };
        self.part_bytes -= parts.remove(range);
        if parts.is_empty() {
            self.parts.remove(&track);
        }
    }

    pub fn parts_within(&self, track: TrackId, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.parts.get(&track).into_iter().flat_map(move |parts| parts.within(range.clone()))
    }

    pub fn parts(&self) -> impl Iterator<Item = (TrackId, Range<u64>)> {
        self.parts.iter().flat_map(|(&track, parts)| parts.within(0..u64::MAX).map(move |part| (track, part)))
    }

    pub fn part_bytes(&self) -> u64 {
        self.part_bytes
    }

    /// A replica takes its whole size from the start.
    pub fn replica_bytes(&self) -> u64 {
        self.replicas.values().map(|replica| replica.size).sum()
    }

    pub fn has_complete(&self, version: Version) -> bool {
        self.replicas.get(&version).is_some_and(Replica::is_complete)
    }

    /// Whether `range` can be read: before `in_replica` from the replica, and from there on from parts.
    pub fn has(&self, track: TrackId, range: Range<u64>, in_replica: u64) -> bool {
        let replica = self.replicas.get(&track.version).filter(|_| track.kind == TrackKind::Whole);
        let from_parts = range.start.max(in_replica)..range.end;
        in_replica <= replica.map_or(0, |replica| replica.written_bytes)
            && (from_parts.is_empty()
                || self.parts_within(track, from_parts.clone()).next() == Some(from_parts))
    }
}
