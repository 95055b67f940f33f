//! A replica's data file on one disk: that disk's blocks in order, as pieces, each followed by its
//! four-byte checksum. Only the title's last piece is short.
//!
//! Both functions block.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use matinee_model::Version;
use matinee_model::stripe::{Extent, PIECE_BYTES};
use matinee_proto::piece_checksum;

const PIECE: usize = PIECE_BYTES as usize;
const CHECKSUM_BYTES: usize = 4;

/// Where an extent that begins on a piece's boundary begins in its file.
fn position(extent: Extent) -> u64 {
    extent.disk_offset / PIECE_BYTES * (PIECE + CHECKSUM_BYTES) as u64
}

fn checksums(version: Version, offset: u64, data: &[u8]) -> impl Iterator<Item = [u8; CHECKSUM_BYTES]> {
    let offsets = (offset..).step_by(PIECE);
    data.chunks(PIECE)
        .zip(offsets)
        .map(move |(piece, offset)| piece_checksum(version, offset, piece).to_le_bytes())
}

/// Writes whole pieces, which begin at `offset` of the title.
pub fn write(file: &File, extent: Extent, version: Version, offset: u64, data: &[u8]) -> io::Result<()> {
    let mut stored = Vec::with_capacity(data.len() + data.len().div_ceil(PIECE) * CHECKSUM_BYTES);
    for (piece, checksum) in data.chunks(PIECE).zip(checksums(version, offset, data)) {
        stored.extend_from_slice(piece);
        stored.extend_from_slice(&checksum);
    }
    file.write_all_at(&stored, position(extent))
}

/// Reads and verifies whole pieces, which begin at `offset` of the title.
pub fn read(file: &File, extent: Extent, version: Version, offset: u64) -> io::Result<Bytes> {
    let mut data = vec![0; extent.length as usize];
    let mut stored = vec![[0; CHECKSUM_BYTES]; data.len().div_ceil(PIECE)];

    // One call puts the pieces side by side, and their checksums apart.
    let pairs = data.chunks_mut(PIECE).zip(&mut stored);
    let mut slices: Vec<_> =
        pairs.flat_map(|(piece, checksum)| [IoSliceMut::new(piece), IoSliceMut::new(checksum)]).collect();
    let (mut unfilled, mut position) = (&mut slices[..], position(extent));
    while !unfilled.is_empty() {
        match rustix::io::retry_on_intr(|| rustix::io::preadv(file, unfilled, position))? {
            0 => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file has been cut short")),
            count => {
                IoSliceMut::advance_slices(&mut unfilled, count);
                position += count as u64;
            }
        }
    }

    if !checksums(version, offset, &data).eq(stored) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a block does not match its checksum"));
    }
    Ok(data.into())
}
