//! Reading and changing one file of parts, in the format of `format.rs`.
//!
//! No damaged byte is returned, or given a fresh checksum. A file is open only for the length of a call, and every
//! call that touches it blocks.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::RwLock;

use crate::disk::identity::identity_path;
use crate::format::pieces::punch_hole;
use crate::parts::format::{
    CHECKSUM_BYTES, HEADER_BYTES, MAX_OFFSET, MAX_RANGES, PIECE_BYTES, SLOT_BYTES, Span, cut_short,
    read_header, write_header,
};
use crate::parts::ranges::{Ranges, difference, widen, within};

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
    /// It may end up with less, if a piece turns out to be damaged or the header is full. After an error the file
    /// must be deleted, unless it could not even be opened.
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
            if !folder_in(&self.disk).is_dir() {
                fs::create_dir(folder_in(&self.disk))?;
            }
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
