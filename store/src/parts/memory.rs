//! The parts that are in memory: those that wait for a disk, and those that will never have one.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use matinee_model::home::TrackId;
use tokio::time::Instant;

use crate::parts::ranges::length;

/// No two chunks overlap.
#[derive(Default)]
pub struct Memory {
    chunks: BTreeMap<(TrackId, u64), Chunk>,
    bytes: u64,
    relayed_bytes: u64,
}

pub struct Chunk {
    pub data: Bytes,
    pub put_at: Instant,
}

impl Memory {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Those that may go to a disk.
    pub fn unwritten_bytes(&self) -> u64 {
        self.bytes - self.relayed_bytes
    }

    /// By track and offset.
    pub fn chunks(&self) -> impl Iterator<Item = (TrackId, u64, &Chunk)> {
        self.chunks.iter().map(|(&(track, offset), chunk)| (track, offset, chunk))
    }

    /// The start of `range`, as far as one chunk has it.
    pub fn read(&self, track: TrackId, range: Range<u64>) -> Option<Bytes> {
        let (&(_, offset), Chunk { data, .. }) =
            self.chunks.range((track, 0)..=(track, range.start)).next_back()?;
        let (start, end) = (range.start - offset, (range.end - offset).min(data.len() as u64));
        (start < end).then(|| data.slice(start as usize..end as usize))
    }

    /// What is here of `range`, a chunk at a time, from the last to the first.
    pub fn within(&self, track: TrackId, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before_end = self.chunks.range((track, 0)..(track, range.end)).rev();
        before_end
            .map(move |(&(_, offset), chunk)| {
                offset.max(range.start)..range.end.min(offset + chunk.data.len() as u64)
            })
            .take_while(|overlap| !overlap.is_empty())
    }

    /// None of its bytes may be here yet.
    pub fn insert(&mut self, track: TrackId, offset: u64, chunk: Chunk) {
        let bytes = chunk.data.len() as u64;
        if bytes > 0 {
            self.bytes += bytes;
            self.relayed_bytes += if track.is_relayed() { bytes } else { 0 };
            self.chunks.insert((track, offset), chunk);
        }
    }

    /// Returns the ranges that were here.
    pub fn remove(&mut self, track: TrackId, range: Range<u64>) -> Vec<Range<u64>> {
        let removed: Vec<_> = self.within(track, range).collect();
        for overlap in &removed {
            let found = self.chunks.range(..=(track, overlap.start)).next_back().map(|(&key, _)| key);
            let Some(((_, offset), Chunk { data, put_at })) =
                found.and_then(|key| self.chunks.remove_entry(&key))
            else {
                continue;
            };
            self.bytes -= data.len() as u64;
            self.relayed_bytes -= if track.is_relayed() { data.len() as u64 } else { 0 };

            let before = (overlap.start - offset) as usize;
            let after = before + length(overlap) as usize;
            self.insert(track, offset, Chunk { data: data.slice(..before), put_at });
            self.insert(track, overlap.end, Chunk { data: data.slice(after..), put_at });
        }
        removed
    }
}
