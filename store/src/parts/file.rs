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
//! header and a piece that do not belong together fail the checksum. Every function here that touches the file blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use matinee_model::home::{TrackId, TrackKind};
use parking_lot::RwLock;

use crate::disk::identity::identity_path;
use crate::parts::ranges::{Ranges, difference, widen, within};

/// Ends each file's name, so that files of different formats never meet.
const EXTENSION: &str = "parts1";
pub const SPAN_BYTES: u64 = 1 << 30;
/// No track is this long, and below it no sum of offsets overflows.
pub const MAX_OFFSET: u64 = 1 << 62;
/// Small, since reads and removals begin anywhere, and each checks the whole of the pieces at its ends.
pub const PIECE_BYTES: u64 = 16 * 1024;
const CHECKSUM_BYTES: usize = 4;
const SLOT_BYTES: u64 = PIECE_BYTES + CHECKSUM_BYTES as u64;
pub const HEADER_BYTES: u64 = 64 * 1024;
pub const MAX_RANGES: usize = HEADER_BYTES as usize / 8 - 1;

/// The `number`th [`SPAN_BYTES`] of a track.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub track: TrackId,
    pub number: u64,
}

/// Any number of reads may run beside one change.
pub struct PartFile {
    span: Span,
    disk: PathBuf,
    /// What the pieces' checksums cover. A read holds the lock throughout, and a change only to rewrite a piece.
    stored: RwLock<Ranges>,
}

pub fn folder_in(disk: &Path) -> PathBuf {
    disk.join("parts")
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

    fn name(self) -> String {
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
    fn slot_position(self, offset: u64) -> u64 {
        HEADER_BYTES + (offset - self.range().start) / PIECE_BYTES * SLOT_BYTES
    }

    pub fn position(self, offset: u64) -> u64 {
        self.slot_position(offset) + CHECKSUM_BYTES as u64 + offset % PIECE_BYTES
    }

    /// The length of a file that ends with the last of `ranges`.
    fn end_position(self, ranges: impl Iterator<Item = Range<u64>>) -> u64 {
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
    fn piece_checksum(self, piece: u64, stored: &Ranges, slot: &[u8]) -> Option<[u8; CHECKSUM_BYTES]> {
        let (mut digest, data) = (self.digest(), slot.get(CHECKSUM_BYTES..)?);
        for range in within(stored, piece..piece + PIECE_BYTES) {
            digest.update(&range.start.to_le_bytes());
            digest.update(&range.end.to_le_bytes());
            digest.update(data.get((range.start - piece) as usize..(range.end - piece) as usize)?);
        }
        Some((digest.finalize() as u32).to_le_bytes())
    }

    fn verify(self, piece: u64, stored: &Ranges, slot: &[u8]) -> io::Result<()> {
        match self.piece_checksum(piece, stored, slot) {
            None => Err(cut_short()),
            Some(checksum) if slot.starts_with(&checksum) => Ok(()),
            Some(_) => Err(io::Error::new(ErrorKind::InvalidData, "a part does not match its checksum")),
        }
    }
}

impl PartFile {
    /// A file that holds nothing. It comes into being with its first bytes.
    pub fn new(disk: &Path, span: Span) -> Self {
        Self { span, disk: disk.into(), stored: RwLock::default() }
    }

    /// Reads the header alone. A file whose header is damaged holds nothing.
    pub fn open(disk: &Path, span: Span) -> io::Result<Self> {
        let mut this = Self::new(disk, span);
        let file = File::open(this.path())?;
        let mut stored = read_header(&file, span)?.unwrap_or_default();

        let length = file.metadata()?.len();
        if length < span.end_position(stored.iter().cloned()) {
            let whole_pieces = length.saturating_sub(HEADER_BYTES) / SLOT_BYTES;
            stored.remove(span.range().start + whole_pieces * PIECE_BYTES..MAX_OFFSET);
        }
        *this.stored.get_mut() = stored;
        Ok(this)
    }

    pub fn path(&self) -> PathBuf {
        folder_in(&self.disk).join(self.span.name())
    }

    pub fn stored(&self) -> Ranges {
        self.stored.read().clone()
    }

    /// What it takes of its file system.
    pub fn allocated_bytes(&self) -> u64 {
        self.path().metadata().map_or(0, |metadata| metadata.blocks() * 512)
    }

    /// The start of `range`, as far as it is stored and sound. `None` if its first byte is no longer stored.
    pub fn read(&self, range: Range<u64>) -> io::Result<Option<Bytes>> {
        let stored = self.stored.read();
        let Some(run) = stored.get(&range.start) else { return Ok(None) };
        let end = range.end.min(run.end);
        let pieces = widen(&(range.start..end), PIECE_BYTES);

        let position = self.span.slot_position(pieces.start);
        let mut buffer =
            vec![0; (self.span.end_position(within(&stored, pieces.clone())) - position) as usize];
        let filled = read_up_to(&File::open(self.path())?, &mut buffer, position)?;

        // Each piece is verified, and then moved down over the checksums, so that the bytes end up side by side.
        let mut sound_bytes = 0;
        for (index, piece) in pieces.clone().step_by(PIECE_BYTES as usize).enumerate() {
            let start = index * SLOT_BYTES as usize;
            let slot = start.min(filled)..(start + SLOT_BYTES as usize).min(filled);
            match self.span.verify(piece, &stored, &buffer[slot.clone()]) {
                Ok(()) => buffer.copy_within(slot.start + CHECKSUM_BYTES..slot.end, sound_bytes),
                Err(cause) if index == 0 => return Err(cause),
                Err(_) => break,
            }
            sound_bytes += slot.len() - CHECKSUM_BYTES;
        }
        let wanted = (range.start - pieces.start) as usize..sound_bytes.min((end - pieces.start) as usize);
        Ok(Some(Bytes::from(buffer).slice(wanted)))
    }

    /// Makes the file hold what it has of `keep`, and `fresh`, which is in order. The rest of its space is given back.
    ///
    /// It may end up with less, if a piece turns out to be damaged or the header is full. After an error the file must
    /// be deleted.
    pub fn update(&self, keep: &Ranges, fresh: &[(u64, Bytes)]) -> io::Result<()> {
        let old = self.stored();
        let dropped = difference(&old, keep);
        let kept = difference(&old, &dropped);
        if kept.is_empty() && fresh.is_empty() {
            return self.delete();
        }
        let file = self.open_to_write(&old)?;

        // A piece of which something is kept, and something else comes or goes, needs a new checksum.
        let is_kept = |piece: u64| kept.overlaps(&(piece..piece + PIECE_BYTES));
        let mut to_write: Ranges = fresh.iter().map(|part| widen(&range_of(part), PIECE_BYTES)).collect();
        for range in dropped.iter() {
            let pieces = widen(range, PIECE_BYTES);
            let ends = [pieces.start, pieces.end - PIECE_BYTES];
            to_write.extend(
                ends.into_iter().filter(|&piece| is_kept(piece)).map(|piece| piece..piece + PIECE_BYTES),
            );
        }
        for gap in whole_pieces(&kept).gaps(&self.span.range()) {
            self.stored.write().remove(gap);
        }

        let pieces: Vec<_> =
            to_write.iter().flat_map(|run| run.clone().step_by(PIECE_BYTES as usize)).collect();
        for run in pieces.chunk_by(|&one, &next| one + PIECE_BYTES == next && !is_kept(one) && !is_kept(next))
        {
            self.write_pieces(&file, run[0]..run[0] + run.len() as u64 * PIECE_BYTES, &kept, fresh)?;
        }

        let beyond_header = self.stored.read().iter().nth(MAX_RANGES).map(|range| range.start);
        if let Some(offset) = beyond_header {
            self.stored.write().remove(offset - offset % PIECE_BYTES..MAX_OFFSET);
        }
        let stored = self.stored();
        write_header(&file, self.span, &stored)?;
        self.free_space(&file, &stored, &dropped)
    }

    pub fn delete(&self) -> io::Result<()> {
        self.stored.write().clear();
        match fs::remove_file(self.path()) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn open_to_write(&self, stored: &Ranges) -> io::Result<File> {
        if stored.is_empty() {
            // The mount point of a disk that has just been unmounted must stay empty.
            identity_path(&self.disk).metadata()?;
            fs::create_dir_all(folder_in(&self.disk))?;
            return File::options().read(true).write(true).create(true).truncate(true).open(self.path());
        }
        let file = File::options().read(true).write(true).open(self.path())?;
        if file.metadata()?.len() < self.span.end_position(stored.iter().cloned()) {
            return Err(cut_short());
        }
        Ok(file)
    }

    /// Writes either pieces of which nothing is kept, or a single piece.
    fn write_pieces(
        &self,
        file: &File,
        pieces: Range<u64>,
        kept: &Ranges,
        fresh: &[(u64, Bytes)],
    ) -> io::Result<()> {
        let (span, position) = (self.span, self.span.slot_position(pieces.start));
        let mut slots = vec![0; (span.slot_position(pieces.end) - position) as usize];

        let mut contents: Ranges = within(kept, pieces.clone()).collect();
        let is_rewrite = !contents.is_empty();
        if is_rewrite {
            // Without this check, damage would be given a valid checksum.
            let filled = read_up_to(file, &mut slots, position)?;
            if span.verify(pieces.start, &self.stored.read(), &slots[..filled]).is_err() {
                contents.clear();
            }
        }

        let first = fresh.partition_point(|part| range_of(part).end <= pieces.start);
        for part @ (offset, data) in fresh[first..].iter().take_while(|(offset, _)| *offset < pieces.end) {
            let range = pieces.start.max(*offset)..pieces.end.min(range_of(part).end);
            for piece in widen(&range, PIECE_BYTES).step_by(PIECE_BYTES as usize) {
                let (start, end) = (range.start.max(piece), range.end.min(piece + PIECE_BYTES));
                let bytes = &data[(start - offset) as usize..(end - offset) as usize];
                slots[(span.position(start) - position) as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            contents.insert(range);
        }
        for (piece, slot) in
            pieces.clone().step_by(PIECE_BYTES as usize).zip(slots.chunks_mut(SLOT_BYTES as usize))
        {
            let checksum = span.piece_checksum(piece, &contents, slot).ok_or_else(cut_short)?;
            slot[..CHECKSUM_BYTES].copy_from_slice(&checksum);
        }
        slots.truncate(span.end_position(contents.iter().cloned()).saturating_sub(position) as usize);

        // Nobody reads new pieces yet, so readers need not wait for them.
        let lock = is_rewrite.then(|| self.stored.write());
        file.write_all_at(&slots, position)?;
        let mut stored = lock.unwrap_or_else(|| self.stored.write());
        stored.remove(pieces);
        stored.extend(contents);
        Ok(())
    }

    /// Each hole reaches to the pieces on either side, or the blocks that straddle two removals would stay.
    fn free_space(&self, file: &File, stored: &Ranges, dropped: &Ranges) -> io::Result<()> {
        for gap in whole_pieces(stored).gaps(&self.span.range()).filter(|gap| dropped.overlaps(gap)) {
            let positions = self.span.slot_position(gap.start)..self.span.slot_position(gap.end);
            if gap.end == self.span.range().end {
                file.set_len(self.span.end_position(stored.iter().cloned()))?;
            } else {
                punch_hole(file, positions);
            }
        }
        Ok(())
    }
}

pub fn range_of((offset, data): &(u64, Bytes)) -> Range<u64> {
    *offset..offset + data.len() as u64
}

fn whole_pieces(ranges: &Ranges) -> Ranges {
    ranges.iter().map(|range| widen(range, PIECE_BYTES)).collect()
}

fn write_header(file: &File, span: Span, stored: &Ranges) -> io::Result<()> {
    let offsets =
        stored.iter().flat_map(|range| [range.start, range.end]).map(|offset| offset - span.range().start);
    let numbers = std::iter::once(stored.len() as u64).chain(offsets);
    let body: Vec<_> = numbers.flat_map(|number| (number as u32).to_le_bytes()).collect();
    file.write_all_at(&[&span.header_checksum(&body), &body[..]].concat(), 0)
}

/// `None` if it is damaged.
fn read_header(file: &File, span: Span) -> io::Result<Option<Ranges>> {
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

/// Fills `buffer` as far as the file goes, and says how far that is.
fn read_up_to(file: &File, buffer: &mut [u8], position: u64) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], position + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(filled)
}

fn cut_short() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the file has been cut short")
}

/// Where the file system cannot, the space stays taken, and counted, until the file's end is cut back to it.
#[cfg(target_os = "linux")]
fn punch_hole(file: &File, positions: Range<u64>) {
    use rustix::fs::FallocateFlags;

    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, flags, positions.start, positions.end - positions.start).ok();
}

#[cfg(not(target_os = "linux"))]
fn punch_hole(_: &File, _: Range<u64>) {}
