//! Parts: verified bytes of titles that this node does not hold whole, in memory and on the room that replicas leave.
//!
//! The caller decides what is kept. Parts are a cache: they have no parity and are never synced, and the store drops
//! them by itself if they are damaged, their disk fails or a replica needs their space. A read gives the bytes that
//! were put, or nothing.

mod file;
mod format;
mod index;
mod jobs;
mod limits;
mod memory;
mod ranges;
mod scan;
#[cfg(test)]
mod tests;
mod writeback;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use matinee_model::home::TrackId;
use matinee_model::stripe::{Class, Work};
use matinee_model::{Size, Version};
use matinee_proto::durable::FileError;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::Pace;
use crate::disk::{Disk, is_full};
use crate::parts::format::{MAX_OFFSET, PIECE_BYTES, SPAN_BYTES};
use crate::parts::jobs::{Files, Job};
use crate::parts::limits::{Limits, MEMORY_BYTES, most_bytes_at_once, room_on_disks};
use crate::parts::ranges::length;
use crate::parts::writeback::{PRESSURE_BYTES, Writeback};
use crate::space::Space;

/// The most that one read takes from a disk.
const READ_BYTES: u64 = 256 * 1024;
const READ_PATIENCE: Duration = Duration::from_secs(2);
const FLUSH_PATIENCE: Duration = Duration::from_secs(3);
/// How often bytes that have come of age and disks that have failed or stalled are looked for.
const TICK: Duration = Duration::from_millis(250);
/// How much is deleted at a time for a replica's write that has found its disk full.
const EVICTION_BYTES: u64 = 16 * 1024 * 1024;

pub struct Parts {
    files: Files,
    /// It is locked before the index.
    writeback: Mutex<Writeback>,
    space: Arc<Space>,
    /// The node's, for replicas and parts together.
    storage: Size,
    /// A job has ended, or memory has come under pressure.
    changed: Notify,
}

#[derive(Clone, Debug)]
pub struct PartBytes {
    pub data: Bytes,
    pub is_from_disk: bool,
}

/// The totals that parts may take now, with what they have already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartsRoom {
    pub disk: Size,
    pub memory: Size,
}

/// What there is to wait for. A disk that has stalled counts for nothing.
struct Progress {
    is_busy: bool,
    is_freeing_memory: bool,
}

/// Frees a disk for its next job, also if its queue was full and this one never ran.
struct Running {
    parts: Arc<Parts>,
    disk: usize,
    has_failed: bool,
}

impl Parts {
    /// It blocks.
    pub(crate) fn open(disks: &[Arc<Disk>], space: Arc<Space>, storage: Size) -> Arc<Self> {
        let files = Files { disks: Mutex::new(disks.into()), index: scan::scan(disks).into() };
        Arc::new(Self {
            files,
            writeback: Writeback::new(disks).into(),
            space,
            storage,
            changed: Notify::new(),
        })
    }

    /// Takes a further disk. The parts that it has are deleted, since nobody knows of them. It blocks.
    pub(crate) fn add_disk(&self, disk: &Arc<Disk>) {
        scan::clear(disk);
        let (mut writeback, mut index) = (self.writeback.lock(), self.files.index.lock());
        writeback.add_disk(disk);
        index.add_disk(disk);
        let disks = self.files.disks().iter().chain([disk]).cloned().collect();
        *self.files.disks.lock() = disks;
    }

    /// Holds verified bytes, which can be read at once. They may overlap what is held. It never waits for a disk.
    pub fn put(&self, track: TrackId, offset: u64, data: Bytes) {
        let Some(range) = checked(offset..offset.saturating_add(data.len() as u64)) else { return };
        let mut index = self.files.index.lock();
        let had_pressure = index.memory.unwritten_bytes() > PRESSURE_BYTES;
        index.put(track, range, &data);
        if !had_pressure && index.memory.unwritten_bytes() > PRESSURE_BYTES {
            self.changed.notify_waiters();
        }
    }

    /// Returns once the bytes that wait for the disks fit the memory's budget, or no disk is taking them.
    /// It is safe to cancel.
    pub async fn wait_for_memory(self: &Arc<Self>) {
        while self.files.index.lock().memory.unwritten_bytes() > MEMORY_BYTES {
            let changed = self.changed.notified();
            if !self.start_jobs(false).is_freeing_memory {
                return;
            }
            timeout(TICK, changed).await.ok();
        }
    }

    /// The next verified bytes of `range`: at least one, and from a disk at most 256 KiB. It is safe to cancel.
    ///
    /// `None` if the first byte is not held, is damaged, or its disk fails or does not answer in two seconds. After a
    /// mere delay the bytes are still held, so only [`Self::take_lost`] says that they have gone.
    pub async fn read(self: &Arc<Self>, track: TrackId, range: Range<u64>, pace: Pace) -> Option<PartBytes> {
        let range = checked(range)?;
        let (id, file, held_end) = {
            let mut index = self.files.index.lock();
            if let Some(data) = index.memory.read(track, range.clone()) {
                return Some(PartBytes { data, is_from_disk: false });
            }
            index.locate(track, range.start)?
        };
        let disk = Some(self.files.disks()[id.disk].clone()).filter(|disk| disk.is_readable())?;
        let most_end = range.start - range.start % PIECE_BYTES + READ_BYTES.min(most_bytes_at_once(&disk));
        let range = range.start..range.end.min(held_end).min(most_end);

        // Nothing is read ahead, so a stream's bytes are due at once.
        let due = disk.queues.due_now(match pace {
            Pace::Stream(_) => Class::Stream,
            Pace::Idle(class) => class,
        });
        let (work, parts) =
            (Work { due, disks: vec![disk.index], bytes: length(&range), read: None }, self.clone());
        let read = disk.queues.read(work, move |_| parts.files.read(id, &file, range));
        let data = timeout(READ_PATIENCE, read).await.ok()?.ok()??;
        Some(PartBytes { data, is_from_disk: true })
    }

    /// No later read sees these bytes. Their space on the disks is free within a few seconds.
    pub fn remove(&self, track: TrackId, range: Range<u64>) {
        if let Some(range) = checked(range) {
            self.files.index.lock().remove(track, range);
        }
    }

    /// The same for all of a title's tracks.
    pub fn remove_version(&self, version: Version) {
        self.files.index.lock().remove_version(version);
    }

    /// All that is held, in order. Before the first put, that is what was found on the disks.
    pub fn held(&self) -> Vec<(TrackId, Vec<Range<u64>>)> {
        let held = self.files.index.lock().held();
        held.into_iter().map(|(track, ranges)| (track, ranges.into_iter().collect())).collect()
    }

    /// What the store has dropped by itself since the last call, unless it has been put or removed since.
    pub fn take_lost(&self) -> Vec<(TrackId, Range<u64>)> {
        let lost = self.files.index.lock().take_lost();
        lost.into_iter()
            .flat_map(|(track, ranges)| ranges.into_iter().map(move |range| (track, range)))
            .collect()
    }

    /// Brings the files up to date, as far as room and three seconds allow. It is safe to cancel.
    pub async fn flush(self: &Arc<Self>) {
        let flushed = async {
            loop {
                let changed = self.changed.notified();
                if !self.start_jobs(true).is_busy {
                    return;
                }
                timeout(TICK, changed).await.ok();
            }
        };
        timeout(FLUSH_PATIENCE, flushed).await.ok();
    }

    /// The caller must remove parts when this falls: the store does so only when a file system is short of space.
    pub fn room(&self) -> PartsRoom {
        let storage_bytes = self.storage_bytes();
        let (writeback, index) = (self.writeback.lock(), self.files.index.lock());
        let on_disks =
            room_on_disks(&self.files.disks(), index.usage(), |disk| writeback.accepts_writes(disk));
        PartsRoom { disk: Size(on_disks.min(storage_bytes)), memory: Size(MEMORY_BYTES) }
    }

    /// All that is held, in memory and on the disks.
    pub fn bytes(&self) -> Size {
        let index = self.files.index.lock();
        Size(index.memory.bytes() + index.bytes_on_disks())
    }

    /// Writes and trims in the background. Never returns.
    pub(crate) async fn keep_up(self: &Arc<Self>) {
        loop {
            let changed = self.changed.notified();
            self.start_jobs(false);
            timeout(TICK, changed).await.ok();
        }
    }

    /// Deletes the parts whose space has just been reserved for a replica.
    pub(crate) async fn make_way(self: &Arc<Self>) {
        let disks = &self.files.disks();
        let working = disks.iter().filter(|disk| disk.is_ok());
        let one_of_each: BTreeMap<_, _> = working.map(|disk| (disk.file_system.device, disk)).collect();

        // A measurement that was made while a file was being deleted may be too high by that file.
        let may_be_short = |disk: &&Arc<Disk>| {
            disk.part_bytes() > Limits::of(disk, disks).tolerated.saturating_sub(2 * SPAN_BYTES)
        };
        let evictions = one_of_each.into_values().filter(may_be_short).map(|disk| {
            let parts = self.clone();
            disk.run(Class::Bulk, 0, move |disk| Ok(parts.files.evict_excess(disk)))
        });
        join_all(evictions).await;
    }

    /// Does a replica's `write`, again and again while it finds the disk full and parts can be deleted. It blocks.
    ///
    /// This is for what [`Self::make_way`] cannot foresee: a quota, or another program that takes the space.
    pub(crate) fn displacing<T>(
        &self,
        disk: &Disk,
        write: impl Fn() -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        loop {
            match write() {
                Err(cause) if is_full(&cause) && self.give_way(disk) => {}
                result => return result,
            }
        }
    }

    fn give_way(&self, disk: &Disk) -> bool {
        for (number, other) in self.files.disks().iter().enumerate() {
            if other.shares_file_system(disk) {
                self.writeback.lock().pause(number);
            }
        }
        self.files.evict(disk, EVICTION_BYTES)
    }

    /// The node's storage, less what replicas have and have reserved.
    fn storage_bytes(&self) -> u64 {
        self.storage.0.saturating_sub(self.space.used_bytes())
    }

    /// Gives each idle disk its next job.
    fn start_jobs(self: &Arc<Self>, is_flush: bool) -> Progress {
        let storage_bytes = self.storage_bytes();
        let mut writeback = self.writeback.lock();
        let mut index = self.files.index.lock();
        for (number, disk) in self.files.disks().iter().enumerate() {
            let usage = index.usage()[number];
            if !disk.is_ok() && usage.held_bytes + usage.allocated_bytes > 0 {
                index.lose_disk(number);
            }
        }
        let jobs = writeback.next_jobs(&index, storage_bytes, is_flush);
        let progress = Progress {
            is_busy: writeback.is_making_progress(),
            is_freeing_memory: writeback.is_freeing_memory(&index, storage_bytes),
        };
        drop((index, writeback));

        for (number, job) in jobs {
            let bytes = job.bytes();
            let running = Running { parts: self.clone(), disk: number, has_failed: true };
            let disk = &self.files.disks()[number];
            drop(
                disk.queues
                    .run(disk.index, disk.queues.due_now(Class::Bulk), bytes, move || running.perform(job)),
            );
        }
        progress
    }
}

impl Running {
    fn perform(mut self, job: Job) {
        self.has_failed = self.parts.files.perform(self.disk, job).is_err();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let mut writeback = self.parts.writeback.lock();
        writeback.finish(self.disk);
        if self.has_failed {
            writeback.pause(self.disk);
        }
        self.parts.changed.notify_waiters();
    }
}

/// What a track can have of `range`, unless that is nothing.
fn checked(range: Range<u64>) -> Option<Range<u64>> {
    Some(range.start..range.end.min(MAX_OFFSET)).filter(|range| !range.is_empty())
}
