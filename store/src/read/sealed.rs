//! Verified bytes in a file in memory, which the kernel can hand to a socket with no copy.
//!
//! The kernel goes on using such pages after the call that sent them has returned, for as long as the viewer takes. So
//! each file is written once and then sealed against every change. It is never used again for other bytes: it is closed,
//! and the kernel frees each page when the last socket has done with it. No disk is behind it, so nothing can rot.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

/// The length of each file, and the boundary at which it is mapped. It is one huge page on most processors.
pub const SEALED_BYTES: usize = 2 * 1024 * 1024;
/// Each takes a descriptor, and viewers need those more.
const MOST_FILES: usize = 1024;
/// Linux has had it since 6.1, and not every C library names it.
const MADV_COLLAPSE: c_int = 25;

/// By the address at which each is mapped.
static FILES: RwLock<BTreeMap<usize, Arc<File>>> = RwLock::new(BTreeMap::new());

/// The sealed file that holds these very bytes, if one does, and where in it they begin.
///
/// It goes by their address, since nothing else of them survives the way through an HTTP server.
pub fn sealed_file_of(bytes: &[u8]) -> Option<(Arc<File>, u64)> {
    let address = bytes.as_ptr().addr();
    let offset = address % SEALED_BYTES;
    Some((FILES.read().get(&(address - offset))?.clone(), offset as u64))
}

/// A copy of `bytes` that [`sealed_file_of`] knows. It blocks, while the kernel looks for a huge page.
pub fn seal(bytes: &[u8; SEALED_BYTES]) -> io::Result<Bytes> {
    if FILES.read().len() >= MOST_FILES {
        return Err(io::ErrorKind::QuotaExceeded.into());
    }
    let mut file =
        File::from(memfd_create("matinee-cache", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.write_all(bytes)?;
    fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;

    let mapping = Mapping::of(&file)?;
    FILES.write().insert(mapping.start(), file.into());
    Ok(Bytes::from_owner(mapping))
}

/// Addresses for twice a file's length, with the file at the one boundary that leaves room for it.
struct Mapping {
    reserved: usize,
}

#[allow(unsafe_code, reason = "no library that we know of maps a file at a chosen boundary")]
impl Mapping {
    fn of(sealed: &File) -> io::Result<Self> {
        let checked = |address: *mut c_void| match address {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            address => Ok(address.expose_provenance()),
        };
        let (anywhere, unused) = (std::ptr::null_mut(), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: The kernel chooses addresses that nothing else has.
        let reserved = unsafe { libc::mmap(anywhere, 2 * SEALED_BYTES, libc::PROT_NONE, unused, -1, 0) };
        let mapping = Self { reserved: checked(reserved)? };

        let (start, there) =
            (std::ptr::with_exposed_provenance_mut(mapping.start()), libc::MAP_PRIVATE | libc::MAP_FIXED);
        // SAFETY: It replaces only addresses that `mapping` has reserved, and to which nothing refers yet.
        checked(unsafe { libc::mmap(start, SEALED_BYTES, libc::PROT_READ, there, sealed.as_raw_fd(), 0) })?;
        // One huge page is sent faster than 512 small ones. If the kernel has none, the small ones stay.
        // SAFETY: This advice changes where the bytes are kept, and not what they are.
        unsafe { libc::madvise(start, SEALED_BYTES, MADV_COLLAPSE) };
        Ok(mapping)
    }

    fn start(&self) -> usize {
        self.reserved.next_multiple_of(SEALED_BYTES)
    }
}

#[allow(unsafe_code, reason = "as above")]
impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: The file is mapped there until `self` is dropped, and its seals keep it from changing or shrinking.
        unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(self.start()), SEALED_BYTES) }
    }
}

#[allow(unsafe_code, reason = "as above")]
impl Drop for Mapping {
    fn drop(&mut self) {
        // This comes first, since other bytes may have these addresses as soon as they are free.
        let file = FILES.write().remove(&self.start());
        // SAFETY: They are this mapping's own, and nothing borrows from it any more.
        unsafe { libc::munmap(std::ptr::with_exposed_provenance_mut(self.reserved), 2 * SEALED_BYTES) };
        drop(file);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::fs::FileExt;
    use std::os::unix::net::UnixStream;

    use super::*;

    fn sealed(byte_at: impl Fn(usize) -> u8) -> Bytes {
        let bytes: Vec<_> = (0..SEALED_BYTES).map(byte_at).collect();
        seal(bytes[..].try_into().unwrap()).unwrap()
    }

    #[test]
    fn what_is_on_its_way_stays_as_it_was_when_its_file_has_gone_and_others_have_come() {
        let bytes = sealed(|place| (place % 251) as u8).slice(70_001..100_000);
        let (expected, (file, mut offset)) = (bytes.to_vec(), sealed_file_of(&bytes).unwrap());
        assert!(sealed_file_of(&expected).is_none());
        assert!(file.write_at(b"rot", offset).is_err() && file.set_len(0).is_err());

        let (sender, mut viewer) = UnixStream::pair().unwrap();
        assert_eq!(rustix::fs::sendfile(&sender, &*file, Some(&mut offset), bytes.len()), Ok(bytes.len()));
        let closed = Arc::downgrade(&file);
        drop((bytes, file, sender));
        assert!(closed.upgrade().is_none());
        let _others = [1, 2, 3].map(|byte| sealed(|_| byte));

        let mut received = Vec::new();
        viewer.read_to_end(&mut received).unwrap();
        assert!(received == expected);
    }
}
