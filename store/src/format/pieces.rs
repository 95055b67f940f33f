//! A replica's data file on one disk: that disk's blocks in order, as pieces, each followed by its
//! four-byte checksum. Only a file's last piece can be short.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};

use bytes::Bytes;
use matinee_model::Version;
use matinee_model::stripe::{PIECE_BYTES, Place};
use matinee_proto::piece_checksum;
use rustix::io::retry_on_intr;

const PIECE: usize = PIECE_BYTES as usize;
const CHECKSUM_BYTES: usize = 4;
/// Each stretch of this length is started on its way to the disk, so that a sync finds little left to do.
const WRITE_OUT_BYTES: u64 = 2 * 1024 * 1024;
/// Added to the offset under a parity piece's checksum, so that it never passes for data.
const PARITY_OFFSET: u64 = 1 << 63;

/// Where a place that begins on a piece's boundary begins in its file.
fn position(place: Place) -> u64 {
    place.disk_offset / PIECE_BYTES * (PIECE + CHECKSUM_BYTES) as u64
}

/// The length of a file that holds `bytes` of blocks.
pub fn file_length(bytes: u64) -> u64 {
    bytes + bytes.div_ceil(PIECE_BYTES) * CHECKSUM_BYTES as u64
}

fn checksums(version: Version, place: Place, data: &[u8]) -> impl Iterator<Item = [u8; CHECKSUM_BYTES]> {
    let offsets = (place.offset + if place.is_parity { PARITY_OFFSET } else { 0 }..).step_by(PIECE);
    data.chunks(PIECE)
        .zip(offsets)
        .map(move |(piece, offset)| piece_checksum(version, offset, piece).to_le_bytes())
}

/// Writes whole pieces. It blocks.
pub fn write(file: &File, place: Place, version: Version, data: &[u8]) -> io::Result<()> {
    let checksums: Vec<_> = checksums(version, place, data).collect();
    let pairs = data.chunks(PIECE).zip(&checksums);
    let mut slices: Vec<_> =
        pairs.flat_map(|(piece, checksum)| [IoSlice::new(piece), IoSlice::new(checksum)]).collect();

    let (mut unwritten, mut position) = (&mut slices[..], position(place));
    while !unwritten.is_empty() {
        let count = retry_on_intr(|| rustix::io::pwritev(file, unwritten, position))?;
        IoSlice::advance_slices(&mut unwritten, count);
        position += count as u64;
    }

    let stretch = place.disk_offset / WRITE_OUT_BYTES * WRITE_OUT_BYTES;
    if place.disk_offset + place.length >= stretch + WRITE_OUT_BYTES {
        forget_cached(file, Place { disk_offset: stretch, length: WRITE_OUT_BYTES, ..place });
    }
    Ok(())
}

/// Reads and verifies whole pieces. It blocks.
pub fn read(file: &File, place: Place, version: Version) -> io::Result<Bytes> {
    let mut data = vec![0; place.length as usize];
    read_with(place, version, &mut data, |slices, position| rustix::io::preadv(file, slices, position))?;
    Ok(data.into())
}

/// The same if all of it is in the page cache, and otherwise `None`. It never blocks.
#[cfg(target_os = "linux")]
pub fn read_cached(file: &File, place: Place, version: Version, data: &mut [u8]) -> Option<io::Result<()>> {
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    let read = read_with(place, version, data, |slices, position| {
        rustix::io::preadv2(file, slices, position, flags)
    });
    Some(read).filter(|read| !read.as_ref().is_err_and(|cause| cause.raw_os_error().is_some()))
}

#[cfg(not(target_os = "linux"))]
pub fn read_cached(_: &File, _: Place, _: Version, _: &mut [u8]) -> Option<io::Result<()>> {
    None
}

/// Has the next read of `place` come from the disk itself. What is not yet on the disk stays in memory, and
/// starts to be written. It blocks.
#[cfg(target_os = "linux")]
pub fn forget_cached(file: &File, place: Place) {
    let length = file_length(place.length);
    rustix::fs::fadvise(file, position(place), length.try_into().ok(), rustix::fs::Advice::DontNeed).ok();
}

#[cfg(not(target_os = "linux"))]
pub fn forget_cached(_: &File, _: Place) {}

fn read_with(
    place: Place,
    version: Version,
    data: &mut [u8],
    read: impl Fn(&mut [IoSliceMut<'_>], u64) -> rustix::io::Result<usize>,
) -> io::Result<()> {
    let mut stored = vec![[0; CHECKSUM_BYTES]; data.len().div_ceil(PIECE)];

    // One call puts the pieces side by side, and their checksums apart.
    let pairs = data.chunks_mut(PIECE).zip(&mut stored);
    let mut slices: Vec<_> =
        pairs.flat_map(|(piece, checksum)| [IoSliceMut::new(piece), IoSliceMut::new(checksum)]).collect();
    let (mut unfilled, mut position) = (&mut slices[..], position(place));
    while !unfilled.is_empty() {
        match retry_on_intr(|| read(unfilled, position))? {
            0 => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file has been cut short")),
            count => {
                IoSliceMut::advance_slices(&mut unfilled, count);
                position += count as u64;
            }
        }
    }

    if !checksums(version, place, data).eq(stored) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a block does not match its checksum"));
    }
    Ok(())
}
