//! How much of a file system parts may take.
//!
//! Of what replicas and other programs leave, a margin stays free. The three limits lie within it, so that whoever
//! keeps to the first never meets the others, and a title that fits between the first and the last takes its room
//! from the parts that the home chooses, not from those that the store does.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::disk::Disk;

const MARGIN_SHARE: u64 = 10;
const LEAST_MARGIN_BYTES: u64 = 8 * 1024 * 1024;
const MOST_MARGIN_BYTES: u64 = 32 * 1024 * 1024 * 1024;
/// A replica takes a little more than it is promised, for checksums and the file system's own records.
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
        Self::new(disk.free_bytes.load(Ordering::SeqCst), promised_bytes(disk, disks))
    }

    /// `free_bytes` includes those of parts.
    pub fn new(free_bytes: u64, promised_bytes: u64) -> Self {
        let left = free_bytes.saturating_sub(promised_bytes).saturating_sub(promised_bytes / OVERHEAD_SHARE);
        let margin = (left / MARGIN_SHARE).clamp(LEAST_MARGIN_BYTES, MOST_MARGIN_BYTES);
        Self {
            offered: left.saturating_sub(margin),
            writable: left.saturating_sub(margin / 2),
            tolerated: left.saturating_sub(margin / 4),
        }
    }
}

/// What replicas have yet to write to the file system of `disk`.
pub fn promised_bytes(disk: &Disk, disks: &[Arc<Disk>]) -> u64 {
    let sharers = disks.iter().filter(|other| other.shares_file_system(disk));
    sharers.map(|other| other.promised_bytes.load(Ordering::SeqCst)).sum()
}
