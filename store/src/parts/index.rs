//! Which bytes are held, and where. It does no I/O.
//!
//! A byte is held in memory or in one file, never in two places. A removal takes effect here at once, and leaves
//! the file *stale*, storing more than is held of it, until it is next updated.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use matinee_model::Version;
use matinee_model::home::{TrackId, TrackKind};
use tokio::time::Instant;

use crate::disk::Disk;
use crate::parts::file::PartFile;
use crate::parts::format::{MAX_OFFSET, Span};
use crate::parts::memory::{Chunk, Memory};
use crate::parts::ranges::{Ranges, difference, total, within};

/// Fewer bytes than this are copied, so that they do not keep a large buffer of the network's alive.
const COPY_BELOW_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId {
    pub span: Span,
    /// Its place among the store's disks.
    pub disk: usize,
}

pub struct Index {
    pub memory: Memory,
    disks: Vec<Arc<Disk>>,
    files: BTreeMap<FileId, Entry>,
    /// For each disk, the sum over its files.
    usage: Vec<Usage>,
    /// For each disk, its stale files and since when they have been.
    stale: Vec<BTreeMap<FileId, Instant>>,
    lost: BTreeMap<TrackId, Ranges>,
}

pub struct Entry {
    pub file: Arc<PartFile>,
    pub held: Ranges,
    pub usage: Usage,
    pub used_at: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub held_bytes: u64,
    /// Those held, and those removed since the last update.
    pub stored_bytes: u64,
    /// What the file system has given for them.
    pub allocated_bytes: u64,
}

/// What a file is like on its disk.
pub struct OnDisk {
    pub file: Arc<PartFile>,
    pub stored: Ranges,
    pub allocated_bytes: u64,
}

impl OnDisk {
    /// It blocks.
    pub fn measure(file: Arc<PartFile>) -> Self {
        Self { stored: file.stored(), allocated_bytes: file.allocated_bytes(), file }
    }
}

impl Index {
    pub fn new(disks: &[Arc<Disk>]) -> Self {
        Self {
            memory: Memory::default(),
            disks: disks.to_vec(),
            files: BTreeMap::new(),
            usage: vec![Usage::default(); disks.len()],
            stale: vec![BTreeMap::new(); disks.len()],
            lost: BTreeMap::new(),
        }
    }

    pub fn add_disk(&mut self, disk: &Arc<Disk>) {
        self.disks.push(disk.clone());
        self.usage.push(Usage::default());
        self.stale.push(BTreeMap::new());
    }

    pub fn usage(&self) -> &[Usage] {
        &self.usage
    }

    pub fn bytes_on_disks(&self) -> u64 {
        self.usage.iter().map(|usage| usage.held_bytes).sum()
    }

    pub fn entry(&self, id: FileId) -> Option<&Entry> {
        self.files.get(&id)
    }

    pub fn entries(&self) -> impl Iterator<Item = (FileId, &Entry)> {
        self.files.iter().map(|(&id, entry)| (id, entry))
    }

    pub fn stale_on(&self, disk: usize) -> &BTreeMap<FileId, Instant> {
        &self.stale[disk]
    }

    pub fn held(&self) -> BTreeMap<TrackId, Ranges> {
        let mut held = BTreeMap::<TrackId, Ranges>::new();
        for (id, entry) in self.entries().filter(|(_, entry)| !entry.held.is_empty()) {
            held.entry(id.span.track).or_default().extend(entry.held.iter().cloned());
        }
        for (track, offset, chunk) in self.memory.chunks() {
            held.entry(track).or_default().insert(offset..offset + chunk.data.len() as u64);
        }
        held
    }

    /// The file that holds `offset`, and where its run of bytes ends. The file counts as used.
    pub fn locate(&mut self, track: TrackId, offset: u64) -> Option<(FileId, Arc<PartFile>, u64)> {
        self.files.range_mut(file_ids(track, &(offset..offset + 1))).find_map(|(&id, entry)| {
            let end = entry.held.get(&offset)?.end;
            entry.used_at = Instant::now();
            Some((id, entry.file.clone(), end))
        })
    }

    /// Takes what is not yet held of `data` into memory.
    pub fn put(&mut self, track: TrackId, range: Range<u64>, data: &Bytes) {
        let mut present: Ranges = self.memory.within(track, range.clone()).collect();
        present.extend(self.on_disks(track, &range));

        for gap in present.gaps(&range) {
            let data = data.slice((gap.start - range.start) as usize..(gap.end - range.start) as usize);
            let data = if data.len() < COPY_BELOW_BYTES { Bytes::copy_from_slice(&data) } else { data };
            self.memory.insert(track, gap.start, Chunk { data, put_at: Instant::now() });
        }
        self.forget_loss(track, range);
    }

    pub fn remove(&mut self, track: TrackId, range: Range<u64>) {
        self.memory.remove(track, range.clone());
        let files = self.files.range(file_ids(track, &range));
        let ids: Vec<_> = files.filter(|(_, entry)| entry.held.overlaps(&range)).map(|(&id, _)| id).collect();
        for id in ids {
            self.edit(id, |entry| entry.held.remove(range.clone()));
        }
        self.forget_loss(track, range);
    }

    pub fn remove_version(&mut self, version: Version) {
        let first = FileId { span: Span::at(TrackId { version, kind: TrackKind::Whole }, 0), disk: 0 };
        let on_disks = self.files.range(first..).map(|(id, _)| id.span.track);
        let elsewhere = self.memory.chunks().map(|(track, ..)| track).chain(self.lost.keys().copied());

        let mut tracks: BTreeSet<_> = on_disks.take_while(|track| track.version == version).collect();
        tracks.extend(elsewhere.filter(|track| track.version == version));
        tracks.into_iter().for_each(|track| self.remove(track, 0..MAX_OFFSET));
    }

    /// Gives up what a file holds of `range`, and reports it.
    pub fn lose(&mut self, id: FileId, range: Range<u64>) {
        let lost = self.edit(id, |entry| {
            let lost: Vec<_> = within(&entry.held, range.clone()).collect();
            entry.held.remove(range);
            lost
        });
        self.note_loss(id.span.track, lost.unwrap_or_default());
    }

    /// Gives up all that is on a disk. Its files stay stale, to be deleted if it returns, and until then their
    /// space is not counted as that of parts, which could be had back.
    pub fn lose_disk(&mut self, disk: usize) {
        let ids: Vec<_> = self.files.keys().copied().filter(|id| id.disk == disk).collect();
        for id in ids {
            self.lose(id, id.span.range());
            self.edit(id, |entry| entry.usage.allocated_bytes = 0);
        }
    }

    pub fn take_lost(&mut self) -> BTreeMap<TrackId, Ranges> {
        std::mem::take(&mut self.lost)
    }

    /// Enters a file that was there at the start. Bytes that another disk has too are held only once.
    pub fn note_found(&mut self, id: FileId, found: OnDisk, used_at: Instant) {
        let held = difference(&found.stored, &self.on_disks(id.span.track, &id.span.range()).collect());
        self.enter(id, &found, held, used_at);
    }

    /// Takes note of a file's update, which was to add `written`. What was removed meanwhile stays removed.
    pub fn note_updated(&mut self, id: FileId, now: OnDisk, written: &Ranges) {
        let (track, entry) = (id.span.track, self.files.get(&id));
        let used_at = entry.filter(|_| written.is_empty()).map_or_else(Instant::now, |entry| entry.used_at);
        let mut wanted = entry.map(|entry| entry.held.clone()).unwrap_or_default();
        for range in written.iter() {
            wanted.extend(self.memory.remove(track, range.clone()));
        }

        let lost = difference(&wanted, &now.stored);
        self.stale[id.disk].remove(&id);
        self.enter(id, &now, difference(&wanted, &lost), used_at);
        self.note_loss(track, lost.into_iter().collect());
    }

    /// The file has been deleted, or is beyond reach.
    pub fn note_gone(&mut self, id: FileId) {
        self.lose(id, id.span.range());
        self.edit(id, |entry| entry.usage = Usage::default());
        self.files.remove(&id);
        self.stale[id.disk].remove(&id);
    }

    fn on_disks(&self, track: TrackId, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.files.range(file_ids(track, range)).flat_map(|(_, entry)| within(&entry.held, range.clone()))
    }

    fn enter(&mut self, id: FileId, on_disk: &OnDisk, held: Ranges, used_at: Instant) {
        let empty =
            || Entry { file: on_disk.file.clone(), held: Ranges::new(), usage: Usage::default(), used_at };
        self.files.entry(id).or_insert_with(empty);
        self.edit(id, |entry| {
            (entry.held, entry.used_at) = (held, used_at);
            entry.usage.stored_bytes = total(&on_disk.stored);
            entry.usage.allocated_bytes = on_disk.allocated_bytes;
        });
    }

    /// Every change of an entry goes through here, which keeps the sums and the list of stale files true.
    fn edit<T>(&mut self, id: FileId, edit: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        let entry = self.files.get_mut(&id)?;
        let before = entry.usage;
        let result = edit(entry);
        entry.usage.held_bytes = total(&entry.held);

        let (sum, after) = (&mut self.usage[id.disk], entry.usage);
        sum.held_bytes = sum.held_bytes + after.held_bytes - before.held_bytes;
        sum.stored_bytes = sum.stored_bytes + after.stored_bytes - before.stored_bytes;
        sum.allocated_bytes = sum.allocated_bytes + after.allocated_bytes - before.allocated_bytes;
        let growth = after.allocated_bytes.wrapping_sub(before.allocated_bytes);
        self.disks[id.disk].file_system.part_bytes.fetch_add(growth, Ordering::SeqCst);

        if after.held_bytes < after.stored_bytes || after.held_bytes == 0 {
            self.stale[id.disk].entry(id).or_insert_with(Instant::now);
        }
        Some(result)
    }

    fn note_loss(&mut self, track: TrackId, ranges: Vec<Range<u64>>) {
        if !ranges.is_empty() {
            self.lost.entry(track).or_default().extend(ranges);
        }
    }

    /// A loss that a later put or removal has overtaken must not be reported, or its caller would undo the put.
    fn forget_loss(&mut self, track: TrackId, range: Range<u64>) {
        if let Some(lost) = self.lost.get_mut(&track) {
            lost.remove(range);
        }
    }
}

/// The files that may have some of `range`, which is not empty.
fn file_ids(track: TrackId, range: &Range<u64>) -> Range<FileId> {
    let (first, last) = (Span::at(track, range.start), Span::at(track, range.end - 1));
    FileId { span: first, disk: 0 }..FileId { span: last, disk: usize::MAX }
}
