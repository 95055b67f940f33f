//! A replica's data file on one disk: that disk's blocks in their slots, as pieces, each followed by its
//! four-byte checksum. Only a piece at the title's end can be short.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;

use bytes::Bytes;
use matinee_model::Version;
use matinee_model::stripe::{BlockMap, PIECE_BYTES, Place, Role};
use matinee_proto::piece_checksum;
use rustix::io::retry_on_intr;

const PIECE: usize = PIECE_BYTES as usize;
const CHECKSUM_BYTES: usize = 4;
/// Each stretch of this length is started on its way to the disk, so that a sync finds little left to do.
const WRITE_OUT_BYTES: u64 = 2 * 1024 * 1024;

/// Where a place that begins on a piece's boundary begins in its file.
pub fn position(place: Place) -> u64 {
    place.disk_offset / PIECE_BYTES * (PIECE + CHECKSUM_BYTES) as u64
}

/// The length of a file that holds `bytes` of blocks.
pub fn file_length(bytes: u64) -> u64 {
    bytes + bytes.div_ceil(PIECE_BYTES) * CHECKSUM_BYTES as u64
}

fn checksums(version: Version, place: Place, data: &[u8]) -> impl Iterator<Item = [u8; CHECKSUM_BYTES]> {
    // So that parity never passes for data, or for the other parity.
    let apart = match place.role {
        Role::Data => 0,
        Role::Parity => 1 << 63,
        Role::SecondParity => 3 << 62,
    };
    let offsets = (place.offset + apart..).step_by(PIECE);
    data.chunks(PIECE)
        .zip(offsets)
        .map(move |(piece, offset)| piece_checksum(version, offset, piece).to_le_bytes())
}

/// Gives `take` the bytes that whole pieces have in their file, in order.
pub fn encode(place: Place, version: Version, data: &[u8], mut take: impl FnMut(&[u8])) {
    for (piece, checksum) in data.chunks(PIECE).zip(checksums(version, place, data)) {
        take(piece);
        take(&checksum);
    }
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
    let is_cut_short =
        || file.metadata().is_ok_and(|own| own.len() < position(place) + file_length(place.length));
    read_at_hand(place, version, data, is_cut_short, |slices, position| {
        rustix::io::preadv2(file, slices, position, flags)
    })
}

/// A bad checksum is believed. So is the file's end, but only if its length agrees, since Linux 5.9 and 5.10 may report
/// that where they would have had to wait.
#[cfg(target_os = "linux")]
fn read_at_hand(
    place: Place,
    version: Version,
    data: &mut [u8],
    is_cut_short: impl Fn() -> bool,
    read: impl Fn(&mut [IoSliceMut<'_>], u64) -> rustix::io::Result<usize>,
) -> Option<io::Result<()>> {
    let is_damage = |cause: &io::Error| match cause.kind() {
        io::ErrorKind::InvalidData => true,
        io::ErrorKind::UnexpectedEof => is_cut_short(),
        _ => false,
    };
    Some(read_with(place, version, data, read)).filter(|read| read.as_ref().err().is_none_or(is_damage))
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

/// Gives back the space of the slots of `disk` that `map` leaves vacant. It blocks.
pub fn free_vacant_slots(file: &File, map: &BlockMap, disk: usize, end: u64) -> io::Result<()> {
    let slot_bytes = file_length(map.block_bytes());
    for slot in map.vacant_slots(disk).take_while(|slot| slot * map.block_bytes() < end) {
        punch_hole(file, slot * slot_bytes..(slot + 1) * slot_bytes);
    }
    if file.metadata()?.len() > file_length(end) { file.set_len(file_length(end)) } else { Ok(()) }
}

/// Where the file system cannot, the space stays taken until the file's end is cut back to it.
#[cfg(target_os = "linux")]
pub fn punch_hole(file: &File, positions: Range<u64>) {
    use rustix::fs::FallocateFlags;

    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, flags, positions.start, positions.end - positions.start).ok();
}

#[cfg(not(target_os = "linux"))]
pub fn punch_hole(_: &File, _: Range<u64>) {}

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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_may_not_wait_and_finds_nothing_is_damage_only_if_the_file_is_short() {
        let place = Place { disk: 0, disk_offset: 0, offset: 0, length: 9, role: Role::Data };
        let finds_damage = |is_cut_short: bool, count: usize| {
            read_at_hand(place, Version(1), &mut [0; 9], || is_cut_short, |_, _| Ok(count))
                .map(|read| read.is_err())
        };
        assert_eq!(
            [finds_damage(false, 0), finds_damage(true, 0), finds_damage(false, 13)],
            [None, Some(true), Some(true)]
        );
    }
}
