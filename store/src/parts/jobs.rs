//! What the disks' threads do for parts: reading, writing, trimming, and giving way to replicas. Each job carries its
//! outcome through to the index, so nobody need wait for it.
//!
//! All of it blocks. The changes on one file system take turns, so that the free space that one of them has measured
//! is not taken by another.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::disk::Disk;
use crate::parts::file::{PartFile, range_of};
use crate::parts::format::{HEADER_BYTES, PIECE_BYTES};
use crate::parts::index::{FileId, Index, OnDisk};
use crate::parts::limits::{Limits, reserved_bytes};
use crate::parts::ranges::{Ranges, length, total, widen};

/// The least that is cut off a file at once to make room.
const LEAST_CUT_BYTES: u64 = 1024 * 1024;
/// Damage is seldom alone, and each find costs a viewer a wait, so this much goes with a bad piece.
const DAMAGE_BYTES: u64 = 1024 * 1024;

pub enum Job {
    /// The bytes are in order, with their offsets.
    Write(FileId, Vec<(u64, Bytes)>),
    Trim(FileId),
    EvictExcess,
}

impl Job {
    /// What the disk's queue charges for it.
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Write(_, fresh) => fresh.iter().map(|(_, data)| data.len() as u64).sum(),
            Self::Trim(_) | Self::EvictExcess => 0,
        }
    }
}

pub struct Files {
    /// It only grows, so a disk keeps its number.
    pub disks: Mutex<Arc<[Arc<Disk>]>>,
    pub index: Mutex<Index>,
}

impl Files {
    pub fn disks(&self) -> Arc<[Arc<Disk>]> {
        self.disks.lock().clone()
    }

    pub fn perform(&self, disk: usize, job: Job) -> io::Result<()> {
        match job {
            Job::Write(id, fresh) => self.write(id, &fresh),
            Job::Trim(id) => self.trim(id),
            Job::EvictExcess => self.evict_excess(&self.disks()[disk]),
        }
    }

    /// The start of `range`. What turns out to be unreadable is given up.
    pub fn read(&self, id: FileId, file: &PartFile, range: Range<u64>) -> Option<Bytes> {
        let piece = range.start - range.start % PIECE_BYTES;
        let cause = match file.read(range) {
            Ok(data) => return data,
            Err(cause) if is_out_of_descriptors(&cause) => return None,
            Err(cause) => cause,
        };
        tracing::warn!(path = ?file.path(), %cause, "some parts cannot be read, and are given up");
        let lost = match cause.kind() {
            ErrorKind::InvalidData => piece..piece + DAMAGE_BYTES,
            _ => id.span.range(),
        };
        self.index.lock().lose(id, lost);
        None
    }

    /// Moves `fresh` from memory to a file. If that fails it stays in memory.
    fn write(&self, id: FileId, fresh: &[(u64, Bytes)]) -> io::Result<()> {
        let disk = &*self.disks()[id.disk];
        let _turn = disk.file_system.part_changes.lock();
        let free_bytes = disk.measure().map_err(io::Error::other)?;

        // The space is counted as that of parts before it is taken, so that it never seems to be somebody else's, and
        // before the reservations are read, so either this write sees a new reservation or its maker sees this write.
        let pieces: Ranges = fresh.iter().map(|part| widen(&range_of(part), PIECE_BYTES)).collect();
        let (bytes, part_bytes) = (total(&pieces) + HEADER_BYTES, &disk.file_system.part_bytes);
        let after_bytes = part_bytes.fetch_add(bytes, Ordering::SeqCst) + bytes;
        let result = if after_bytes > Limits::new(free_bytes, reserved_bytes(disk, &self.disks())).writable {
            Err(ErrorKind::StorageFull.into())
        } else {
            self.update(id, fresh)
        };
        part_bytes.fetch_sub(bytes, Ordering::SeqCst);
        result
    }

    /// Gives back the space of what has been removed from a file.
    fn trim(&self, id: FileId) -> io::Result<()> {
        let disk = &self.disks()[id.disk];
        let _turn = disk.file_system.part_changes.lock();
        self.update(id, &[])
    }

    /// Deletes the parts that the file system of `disk` has no room for, given what replicas have reserved.
    pub fn evict_excess(&self, disk: &Disk) -> io::Result<()> {
        let _turn = disk.file_system.part_changes.lock();
        // The reservations are read first: a replica's write in between is then counted twice, and never not at all.
        let reserved_bytes = reserved_bytes(disk, &self.disks());
        let limits = Limits::new(disk.measure().map_err(io::Error::other)?, reserved_bytes);
        self.evict_down_to(disk, limits.tolerated);
        Ok(())
    }

    /// Deletes `bytes` of parts from the file system of `disk`, and says whether there were any.
    pub fn evict(&self, disk: &Disk, bytes: u64) -> bool {
        let _turn = disk.file_system.part_changes.lock();
        let before = disk.part_bytes();
        self.evict_down_to(disk, before.saturating_sub(bytes));
        disk.part_bytes() < before
    }

    /// What has been removed already goes first, and then the ends of the files that were used longest ago.
    fn evict_down_to(&self, disk: &Disk, limit_bytes: u64) {
        let excess = || disk.part_bytes().saturating_sub(limit_bytes);
        if excess() == 0 {
            return;
        }
        let (mut stale, mut by_use) = (Vec::new(), Vec::new());
        {
            let index = self.index.lock();
            let is_here = |id: &FileId| self.disks()[id.disk].shares_file_system(disk);
            for (id, entry) in
                index.entries().filter(|(id, entry)| is_here(id) && entry.usage.allocated_bytes > 0)
            {
                stale.extend(index.stale_on(id.disk).contains_key(&id).then_some(id));
                by_use.push((entry.used_at, id));
            }
        }
        by_use.sort_unstable();

        // An update that fails deletes its file, which makes room too.
        for id in stale.into_iter().take_while(|_| excess() > 0) {
            self.update(id, &[]).ok();
        }
        for (_, id) in by_use {
            while excess() > 0 && self.lose_end(id, excess().max(LEAST_CUT_BYTES)) {
                self.update(id, &[]).ok();
            }
        }
    }

    /// Gives up the last `bytes` that a file holds, and says whether the file still exists.
    fn lose_end(&self, id: FileId, mut bytes: u64) -> bool {
        let mut index = self.index.lock();
        let Some(entry) = index.entry(id) else { return false };
        let mut start = id.span.range().start;
        for range in entry.held.iter().rev() {
            if length(range) >= bytes {
                start = range.end - bytes;
                break;
            }
            bytes -= length(range);
        }
        index.lose(id, start - start % PIECE_BYTES..id.span.range().end);
        true
    }

    /// Makes a file hold what the index says that it does, and `fresh`. The caller has the file system's turn.
    fn update(&self, id: FileId, fresh: &[(u64, Bytes)]) -> io::Result<()> {
        let known = self.index.lock().entry(id).map(|entry| (entry.file.clone(), entry.held.clone()));
        let (file, keep) = known
            .unwrap_or_else(|| (PartFile::new(&self.disks()[id.disk].path, id.span).into(), Ranges::new()));

        let result = file.update(&keep, fresh);
        if let Err(cause) = &result {
            if is_out_of_descriptors(cause) {
                return result;
            }
            tracing::warn!(path = ?file.path(), %cause, "a file of parts cannot be changed, and is given up");
            file.delete().ok();
        }
        if result.is_err() || (keep.is_empty() && fresh.is_empty()) {
            self.index.lock().note_gone(id);
        } else {
            let (now, written) = (OnDisk::measure(file), fresh.iter().map(range_of).collect());
            self.index.lock().note_updated(id, now, &written);
        }
        result
    }
}

/// It says nothing of the file, which was never opened.
fn is_out_of_descriptors(cause: &io::Error) -> bool {
    matches!(Errno::from_io_error(cause), Some(Errno::MFILE | Errno::NFILE))
}
