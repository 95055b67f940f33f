//! How much parts may take: of memory, of a slow disk's time, and of a file system.
//!
//! Of what replicas and other programs leave, a margin stays free. The three limits lie within it, so that whoever
//! keeps to the first never meets the others, and a title that fits between the first and the last takes its room
//! from the parts that the home chooses, not from those that the store does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::disk::Disk;
use crate::parts::format::PIECE_BYTES;
use crate::parts::index::Usage;

/// It does not follow `--cache`, since a node with no cache and no storage must still relay.
pub const MEMORY_BYTES: u64 = 64 * 1024 * 1024;
/// A disk that `--disk-rate` slows does one thing at a time, so no job may keep its viewers waiting long.
const LONGEST_JOB: Duration = Duration::from_millis(100);
const MARGIN_SHARE: u64 = 10;
const LEAST_MARGIN_BYTES: u64 = 8 * 1024 * 1024;
const MOST_MARGIN_BYTES: u64 = 32 * 1024 * 1024 * 1024;
/// A replica takes a little more than it reserves, for checksums and the file system's own records.
const OVERHEAD_SHARE: u64 = 256;

/// For all the parts on one file system, in bytes.
pub struct Limits {
    /// What the home is told that it may fill.
    pub offered: u64,
    /// Nothing is written beyond this.
    pub writable: u64,
    /// Beyond this the store deletes parts by itself.
    pub tolerated: u64,
}

impl Limits {
    /// For the file system of `disk`, as that last measured it. `disks` are all of the store's.
    pub fn of(disk: &Disk, disks: &[Arc<Disk>]) -> Self {
        Self::new(disk.free_bytes.load(Ordering::SeqCst), reserved_bytes(disk, disks))
    }

    /// `free_bytes` includes those of parts.
    pub fn new(free_bytes: u64, reserved_bytes: u64) -> Self {
        let left = free_bytes.saturating_sub(reserved_bytes).saturating_sub(reserved_bytes / OVERHEAD_SHARE);
        let margin = (left / MARGIN_SHARE).clamp(LEAST_MARGIN_BYTES, MOST_MARGIN_BYTES);
        Self {
            offered: left.saturating_sub(margin),
            writable: left.saturating_sub(margin / 2),
            tolerated: left.saturating_sub(margin / 4),
        }
    }
}

/// What replicas have yet to write to the file system of `disk`.
pub fn reserved_bytes(disk: &Disk, disks: &[Arc<Disk>]) -> u64 {
    let sharers = disks.iter().filter(|other| other.shares_file_system(disk));
    sharers.map(|other| other.reserved_bytes.load(Ordering::SeqCst)).sum()
}

/// The bytes of parts that the working disks may hold in all.
pub fn room_on_disks(disks: &[Arc<Disk>], usage: &[Usage], accepts_writes: impl Fn(usize) -> bool) -> u64 {
    #[derive(Default)]
    struct Sums {
        offered_bytes: Option<u64>,
        held_bytes: u64,
        overhead_bytes: u64,
    }

    let mut file_systems = BTreeMap::<u64, Sums>::new();
    for (number, disk) in disks.iter().enumerate().filter(|(_, disk)| disk.is_ok()) {
        let (sums, usage) = (file_systems.entry(disk.file_system.device).or_default(), usage[number]);
        sums.held_bytes += usage.held_bytes;
        // What has been removed and not yet trimmed is no overhead, or each removal would call for another.
        sums.overhead_bytes += usage.allocated_bytes.saturating_sub(usage.stored_bytes);
        if sums.offered_bytes.is_none() && accepts_writes(number) {
            sums.offered_bytes = Some(Limits::of(disk, disks).offered);
        }
    }

    // A file system that takes no writes has room only for what it has, or memory would fill in its place.
    let room_on = |sums: &Sums| {
        sums.offered_bytes.map_or(sums.held_bytes, |offered| offered.saturating_sub(sums.overhead_bytes))
    };
    file_systems.values().map(room_on).fold(0, u64::saturating_add)
}

/// For one read or write.
pub fn most_bytes_at_once(disk: &Disk) -> u64 {
    let rate = disk.queues.rate(disk.index);
    rate.limit().map_or(u64::MAX, |_| rate.bytes_in(LONGEST_JOB).max(PIECE_BYTES))
}
