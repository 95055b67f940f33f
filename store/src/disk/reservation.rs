//! Setting room aside for blocks that are about to be written.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Disk;

/// Room on one disk, which nothing else may count on.
pub struct Reservation {
    disk: Arc<Disk>,
    bytes: u64,
}

impl Reservation {
    pub fn new((disk, bytes): (&Arc<Disk>, u64)) -> Self {
        disk.reserved_bytes.fetch_add(bytes, Ordering::SeqCst);
        Self { disk: disk.clone(), bytes }
    }

    pub fn spend(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.disk.reserved_bytes.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.spend(self.bytes);
    }
}
