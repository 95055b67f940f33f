//! Buffers for large reads, used again so that they need no clearing and are still in the processor's cache.

use bytes::Bytes;
use matinee_model::stripe::PIECE_BYTES;
use parking_lot::Mutex;

/// Enough to be worth a call to the kernel, and few enough to stay in the processor's cache until they are sent.
pub const LARGE_READ_BYTES: u64 = 16 * PIECE_BYTES;
const MAX_SPARE: usize = 8;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// It may hold the bytes of an earlier read, so it must be filled whole before it is passed on.
pub struct Buffer(Vec<u8>);

impl Buffer {
    pub fn new(length: u64) -> Self {
        let spare = (length == LARGE_READ_BYTES).then(|| SPARE.lock().pop()).flatten();
        Self(spare.unwrap_or_else(|| vec![0; length as usize]))
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.0.len() as u64 == LARGE_READ_BYTES
            && let spare = &mut SPARE.lock()
            && spare.len() < MAX_SPARE
        {
            spare.push(std::mem::take(&mut self.0));
        }
    }
}
