//! Choosing each disk's next job for parts. It does no I/O.
//!
//! A disk has one such job at a time, so parts never crowd its queue. Bytes wait in memory for a while first: those
//! that are only passing through are gone by then, and the others have gathered into large writes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::home::TrackId;
use tokio::time::Instant;

use crate::disk::Disk;
use crate::parts::file::range_of;
use crate::parts::format::{HEADER_BYTES, PIECE_BYTES, Span};
use crate::parts::index::{FileId, Index};
use crate::parts::jobs::Job;
use crate::parts::limits::{Limits, MEMORY_BYTES, most_bytes_at_once};
use crate::parts::ranges::{Ranges, length, total};

pub const WRITE_AFTER: Duration = Duration::from_secs(2);
/// With more than this in memory, the oldest bytes are written at once.
pub const PRESSURE_BYTES: u64 = MEMORY_BYTES / 4 * 3;
/// A track is dealt to the disks in blocks of this size, and no write is larger.
pub const BLOCK_BYTES: u64 = 4 * 1024 * 1024;
/// A file is trimmed when it has been stale for this long, or has this much to give back.
const TRIM_AFTER: Duration = Duration::from_secs(2);
const TRIM_BYTES: u64 = 4 * 1024 * 1024;
/// A disk whose job has taken this long is not waited for, and is offered nothing more until it is done.
const STALLED_AFTER: Duration = Duration::from_secs(3);
/// How long a disk is given no writes or trims after one has failed.
const PAUSE: Duration = Duration::from_secs(5);
/// Some file systems are slow to show what has been freed, and evicting again at once would take too much.
const EVICT_EVERY: Duration = Duration::from_secs(2);

pub struct Writeback {
    disks: Vec<Arc<Disk>>,
    states: Vec<DiskState>,
}

#[derive(Clone, Default)]
struct DiskState {
    busy_since: Option<Instant>,
    /// What its job is taking out of memory.
    writing: Option<(TrackId, Ranges)>,
    paused_at: Option<Instant>,
    evicted_at: Option<Instant>,
    has_just_trimmed: bool,
}

/// What is in memory of one block of a track.
struct Block {
    track: TrackId,
    number: u64,
    oldest: Instant,
}

impl Writeback {
    pub fn new(disks: &[Arc<Disk>]) -> Self {
        Self { disks: disks.to_vec(), states: vec![DiskState::default(); disks.len()] }
    }

    pub fn add_disk(&mut self, disk: &Arc<Disk>) {
        self.disks.push(disk.clone());
        self.states.push(DiskState::default());
    }

    /// Whether some job is under way that can be expected to end soon.
    pub fn is_making_progress(&self) -> bool {
        (0..self.disks.len()).any(|disk| self.states[disk].busy_since.is_some() && self.answers(disk))
    }

    /// Whether that job, or one that can follow it, takes bytes out of memory.
    pub fn is_freeing_memory(&self, index: &Index, storage_bytes: u64) -> bool {
        let is_about_to = |disk: usize| self.states[disk].busy_since.is_some() && self.has_room(disk);
        self.writes().next().is_some()
            || (index.bytes_on_disks() < storage_bytes && (0..self.disks.len()).any(is_about_to))
    }

    #[cfg(test)]
    pub fn is_at_rest(&self) -> bool {
        self.states.iter().all(|state| state.busy_since.is_none())
    }

    /// Whether the disk would take bytes, given room.
    pub fn accepts_writes(&self, disk: usize) -> bool {
        self.answers(disk) && !is_within(self.states[disk].paused_at, PAUSE)
    }

    pub fn pause(&mut self, disk: usize) {
        self.states[disk].paused_at = Some(Instant::now());
    }

    pub fn finish(&mut self, disk: usize) {
        (self.states[disk].busy_since, self.states[disk].writing) = (None, None);
    }

    /// The jobs to start now, with their disks. Each must be followed by [`Self::finish`].
    ///
    /// The disks may hold `storage_bytes` of parts in all. A flush waits for nothing to come of age.
    pub fn next_jobs(&mut self, index: &Index, storage_bytes: u64, is_flush: bool) -> Vec<(usize, Job)> {
        // Trims and writes take turns, so that neither starves the other on a slow disk.
        let mut jobs = Vec::new();
        self.start_upkeep(&mut jobs, index, is_flush, |state| !state.has_just_trimmed);
        self.start_writes(&mut jobs, index, storage_bytes, is_flush);
        self.start_upkeep(&mut jobs, index, is_flush, |_| true);
        jobs
    }

    fn answers(&self, disk: usize) -> bool {
        self.disks[disk].is_ok()
            && self.states[disk].busy_since.is_none_or(|since| since.elapsed() < STALLED_AFTER)
    }

    fn has_room(&self, disk: usize) -> bool {
        self.accepts_writes(disk) && self.largest_write(disk) > 0
    }

    fn is_idle(&self, disk: usize) -> bool {
        self.disks[disk].is_ok() && self.states[disk].busy_since.is_none()
    }

    /// Those under way on disks that answer.
    fn writes(&self) -> impl Iterator<Item = &(TrackId, Ranges)> {
        (0..self.disks.len())
            .filter(|&disk| self.answers(disk))
            .filter_map(|disk| self.states[disk].writing.as_ref())
    }

    fn start(&mut self, jobs: &mut Vec<(usize, Job)>, disk: usize, job: Job) {
        let state = &mut self.states[disk];
        state.busy_since = Some(Instant::now());
        state.has_just_trimmed = matches!(job, Job::Trim(_));
        match &job {
            Job::Write(id, fresh) => {
                state.writing = Some((id.span.track, fresh.iter().map(range_of).collect()))
            }
            Job::EvictExcess => state.evicted_at = state.busy_since,
            Job::Trim(_) => {}
        }
        jobs.push((disk, job));
    }

    fn start_upkeep(
        &mut self,
        jobs: &mut Vec<(usize, Job)>,
        index: &Index,
        is_flush: bool,
        may_start: impl Fn(&DiskState) -> bool,
    ) {
        for disk in 0..self.disks.len() {
            if !self.is_idle(disk) || !may_start(&self.states[disk]) {
                continue;
            }
            let is_due = |id: FileId, since: Instant| {
                let usage = index.entry(id).map(|entry| entry.usage).unwrap_or_default();
                let is_large = usage.held_bytes == 0 || usage.stored_bytes - usage.held_bytes >= TRIM_BYTES;
                is_flush || is_large || since.elapsed() >= TRIM_AFTER
            };
            let due = index.stale_on(disk).iter().filter(|&(&id, &since)| is_due(id, since));

            if self.needs_eviction(disk) {
                self.start(jobs, disk, Job::EvictExcess);
            } else if let Some((&id, _)) = due.min_by_key(|&(_, since)| since)
                && self.accepts_writes(disk)
            {
                self.start(jobs, disk, Job::Trim(id));
            }
        }
    }

    /// As when another program has filled the file system.
    fn needs_eviction(&self, disk: usize) -> bool {
        let disk = &self.disks[disk];
        let has_evicted = |(other, state): (&Arc<Disk>, &DiskState)| {
            other.shares_file_system(disk) && is_within(state.evicted_at, EVICT_EVERY)
        };
        disk.part_bytes() > Limits::of(disk, &self.disks).tolerated
            && !self.disks.iter().zip(&self.states).any(has_evicted)
    }

    fn start_writes(
        &mut self,
        jobs: &mut Vec<(usize, Job)>,
        index: &Index,
        storage_bytes: u64,
        is_flush: bool,
    ) {
        let writing_bytes: u64 = self.writes().map(|(_, ranges)| total(ranges)).sum();
        let mut spare_bytes = storage_bytes.saturating_sub(index.bytes_on_disks() + writing_bytes);
        let mut waiting_bytes = index.memory.unwritten_bytes().saturating_sub(writing_bytes);
        if spare_bytes == 0 || waiting_bytes == 0 {
            return;
        }
        let takers: Vec<_> = (0..self.disks.len()).filter(|&disk| self.has_room(disk)).collect();

        for block in blocks_by_age(index) {
            let is_urgent = is_flush || waiting_bytes > PRESSURE_BYTES;
            let is_due = is_urgent || block.oldest.elapsed() >= WRITE_AFTER;
            if !is_due || spare_bytes == 0 || !takers.iter().any(|&disk| self.is_idle(disk)) {
                break;
            }

            // A track's blocks go round the disks. In a hurry, a busy disk's block goes to the next that is idle.
            let turn = (block.track.version.0 as u64).wrapping_add(block.number) % takers.len() as u64;
            let choices =
                takers.iter().cycle().skip(turn as usize).take(if is_urgent { takers.len() } else { 1 });
            let Some(disk) = choices.copied().find(|&disk| self.is_idle(disk)) else { continue };

            let fresh = self.gather(index, &block, self.largest_write(disk).min(spare_bytes));
            let Some(&(offset, _)) = fresh.first() else { continue };
            let bytes: u64 = fresh.iter().map(|(_, data)| data.len() as u64).sum();
            (spare_bytes, waiting_bytes) = (spare_bytes - bytes, waiting_bytes.saturating_sub(bytes));
            self.start(jobs, disk, Job::Write(FileId { span: Span::at(block.track, offset), disk }, fresh));
        }
    }

    fn largest_write(&self, disk: usize) -> u64 {
        let disk = &self.disks[disk];
        let room = Limits::of(disk, &self.disks).writable.saturating_sub(disk.part_bytes());
        room.saturating_sub(HEADER_BYTES + 2 * PIECE_BYTES).min(most_bytes_at_once(disk))
    }

    /// The first `most_bytes` that are in memory of a block, apart from those that another disk is writing.
    ///
    /// Those of a stalled disk are written again. Whichever write ends first takes them out of memory, and the other
    /// leaves its file stale.
    fn gather(&self, index: &Index, block: &Block, mut most_bytes: u64) -> Vec<(u64, Bytes)> {
        let range = block.number * BLOCK_BYTES..(block.number + 1) * BLOCK_BYTES;
        let mut unwritten: Ranges = index.memory.within(block.track, range).collect();
        for (_, ranges) in self.writes().filter(|(track, _)| *track == block.track) {
            ranges.iter().for_each(|range| unwritten.remove(range.clone()));
        }

        let mut fresh = Vec::new();
        for Range { mut start, end } in unwritten {
            let end = end.min(start + most_bytes);
            most_bytes -= length(&(start..end));
            while let Some(data) = index.memory.read(block.track, start..end) {
                let offset = start;
                start += data.len() as u64;
                fresh.push((offset, data));
            }
        }
        fresh
    }
}

/// The blocks that have bytes to be written, those that have waited longest first.
fn blocks_by_age(index: &Index) -> Vec<Block> {
    let mut oldest = BTreeMap::new();
    for (track, offset, chunk) in index.memory.chunks().filter(|(track, ..)| !track.is_relayed()) {
        for number in offset / BLOCK_BYTES..=(offset + chunk.data.len() as u64 - 1) / BLOCK_BYTES {
            let put_at = oldest.entry((track, number)).or_insert(chunk.put_at);
            *put_at = chunk.put_at.min(*put_at);
        }
    }
    let mut blocks: Vec<_> =
        oldest.into_iter().map(|((track, number), oldest)| Block { track, number, oldest }).collect();
    blocks.sort_by_key(|block| block.oldest);
    blocks
}

fn is_within(since: Option<Instant>, span: Duration) -> bool {
    since.is_some_and(|since| since.elapsed() < span)
}
