//! The file in which one disk keeps its parts of one span of a track.
//!
//! It is sparse, and each byte has a fixed place, so parts come and go in any order and nothing is ever moved:
//!
//! ```text
//! header, at 0:       checksum, count, and that many (start, end) from the span's start; all are u32, little-endian
//! piece n, at HEADER_BYTES + n * SLOT_BYTES:   checksum, and PIECE_BYTES of the track
//! ```
//!
//! A piece may be only partly there. Its checksum covers the track, and the offsets and bytes of exactly the ranges
//! that the header lists in it. Nothing is synced, so a power cut may leave any mixture of old and new pages, but a
//! header and a piece that do not belong together fail the checksum.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crc_fast::{CrcAlgorithm, Digest};
use matinee_model::home::{TrackId, TrackKind};

use crate::parts::ranges::{Ranges, within};

/// Ends each file's name, so that files of different formats never meet.
const EXTENSION: &str = "parts1";
pub const SPAN_BYTES: u64 = 1 << 30;
/// No track is this long, and below it no sum of offsets overflows.
pub const MAX_OFFSET: u64 = 1 << 62;
/// Small, since reads and removals begin anywhere, and each checks the whole of the pieces at its ends.
pub const PIECE_BYTES: u64 = 16 * 1024;
pub const CHECKSUM_BYTES: usize = 4;
pub const SLOT_BYTES: u64 = PIECE_BYTES + CHECKSUM_BYTES as u64;
pub const HEADER_BYTES: u64 = 64 * 1024;
pub const MAX_RANGES: usize = HEADER_BYTES as usize / 8 - 1;

/// The `number`th [`SPAN_BYTES`] of a track.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub track: TrackId,
    pub number: u64,
}

impl Span {
    pub fn at(track: TrackId, offset: u64) -> Self {
        Self { track, number: offset / SPAN_BYTES }
    }

    /// The span whose file has exactly this name.
    pub fn named(name: &str) -> Option<Self> {
        let [version, kind, number, _] = name.split('.').collect::<Vec<_>>()[..] else { return None };
        let kind = match kind {
            "whole" => TrackKind::Whole,
            rendition => TrackKind::Rendition(rendition.parse().ok()?),
        };
        let span =
            Self { track: TrackId { version: version.parse().ok()?, kind }, number: number.parse().ok()? };
        (span.number < MAX_OFFSET / SPAN_BYTES && span.name() == name).then_some(span)
    }

    pub fn name(self) -> String {
        let Self { track: TrackId { version, kind }, number } = self;
        match kind {
            TrackKind::Rendition(rendition) => format!("{version}.{rendition}.{number}.{EXTENSION}"),
            TrackKind::Whole | TrackKind::Relayed(_) => format!("{version}.whole.{number}.{EXTENSION}"),
        }
    }

    pub fn range(self) -> Range<u64> {
        self.number * SPAN_BYTES..(self.number + 1) * SPAN_BYTES
    }

    /// Where in the file the piece with `offset` begins, with its checksum.
    pub fn slot_position(self, offset: u64) -> u64 {
        HEADER_BYTES + (offset - self.range().start) / PIECE_BYTES * SLOT_BYTES
    }

    pub fn position(self, offset: u64) -> u64 {
        self.slot_position(offset) + CHECKSUM_BYTES as u64 + offset % PIECE_BYTES
    }

    /// The length of a file that ends with the last of `ranges`.
    pub fn end_position(self, ranges: impl Iterator<Item = Range<u64>>) -> u64 {
        ranges.last().map_or(0, |range| self.position(range.end - 1) + 1)
    }

    fn digest(self) -> Digest {
        let rendition = match self.track.kind {
            TrackKind::Rendition(rendition) => rendition.into(),
            TrackKind::Whole | TrackKind::Relayed(_) => u64::MAX,
        };
        let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
        digest.update(&self.track.version.0.to_le_bytes());
        digest.update(&rendition.to_le_bytes());
        digest.update(&self.number.to_le_bytes());
        digest
    }

    fn header_checksum(self, count_and_ranges: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let mut digest = self.digest();
        digest.update(count_and_ranges);
        (digest.finalize() as u32).to_le_bytes()
    }

    /// The checksum of what `stored` has of the piece at `piece`, or `None` if `slot` is too short for that.
    pub fn piece_checksum(self, piece: u64, stored: &Ranges, slot: &[u8]) -> Option<[u8; CHECKSUM_BYTES]> {
        let (mut digest, data) = (self.digest(), slot.get(CHECKSUM_BYTES..)?);
        for range in within(stored, piece..piece + PIECE_BYTES) {
            digest.update(&range.start.to_le_bytes());
            digest.update(&range.end.to_le_bytes());
            digest.update(data.get((range.start - piece) as usize..(range.end - piece) as usize)?);
        }
        Some((digest.finalize() as u32).to_le_bytes())
    }

    pub fn verify(self, piece: u64, stored: &Ranges, slot: &[u8]) -> io::Result<()> {
        match self.piece_checksum(piece, stored, slot) {
            None => Err(cut_short()),
            Some(checksum) if slot.starts_with(&checksum) => Ok(()),
            Some(_) => Err(io::Error::new(ErrorKind::InvalidData, "a part does not match its checksum")),
        }
    }
}

pub fn write_header(file: &File, span: Span, stored: &Ranges) -> io::Result<()> {
    let offsets =
        stored.iter().flat_map(|range| [range.start, range.end]).map(|offset| offset - span.range().start);
    let numbers = std::iter::once(stored.len() as u64).chain(offsets);
    let body: Vec<_> = numbers.flat_map(|number| (number as u32).to_le_bytes()).collect();
    file.write_all_at(&[&span.header_checksum(&body), &body[..]].concat(), 0)
}

/// `None` if it is damaged.
pub fn read_header(file: &File, span: Span) -> io::Result<Option<Ranges>> {
    let mut header = Vec::with_capacity(8);
    file.take(8).read_to_end(&mut header)?;
    let [_, count] = header.as_chunks().0 else { return Ok(None) };
    let list_bytes = 8 * u64::from(u32::from_le_bytes(*count)).min(MAX_RANGES as u64);
    header.reserve(list_bytes as usize);
    file.take(list_bytes).read_to_end(&mut header)?;
    if !header.starts_with(&span.header_checksum(&header[CHECKSUM_BYTES..])) {
        return Ok(None);
    }

    let offset = |bytes: [u8; 4]| span.range().start + u64::from(u32::from_le_bytes(bytes));
    let pairs = header[8..].as_chunks().0.as_chunks().0;
    let ranges = pairs.iter().map(|&[start, end]| offset(start)..offset(end));
    Ok(ranges.map(|range| (!range.is_empty() && range.end <= span.range().end).then_some(range)).collect())
}

pub fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the file has been cut short")
}
