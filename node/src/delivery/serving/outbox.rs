//! The part of an upload that has come in here and that one of its holders has not yet fetched.

use std::ops::Range;

use bytes::Bytes;
use matinee_model::Version;
use matinee_proto::Failure;
use parking_lot::Mutex;

use super::chunks::Chunks;

pub struct Outbox {
    pub version: Version,
    chunks: Mutex<Chunks>,
}

impl Outbox {
    pub fn new(version: Version) -> Self {
        Self { version, chunks: Mutex::default() }
    }

    pub fn put(&self, offset: u64, data: Bytes) {
        self.chunks.lock().insert(offset, data);
    }

    /// The holder has everything before `offset`.
    pub fn forget_before(&self, offset: u64) {
        self.chunks.lock().forget_before(offset);
    }

    pub(super) fn read(&self, extent: Range<u64>) -> Result<Bytes, Failure> {
        self.chunks
            .lock()
            .get(extent)
            .ok_or_else(|| Failure::Invalid("that part of the upload is not here".into()))
    }
}
