//! Finding the parts that the disks hold at start-up. It reads each file's header.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::disk::Disk;
use crate::parts::file::{PartFile, folder_in};
use crate::parts::format::Span;
use crate::parts::index::{FileId, Index, OnDisk};

pub fn scan(disks: &[Arc<Disk>]) -> Index {
    let (mut index, now) = (Index::new(disks), Instant::now());
    std::thread::scope(|scope| {
        let start = |disk| std::thread::Builder::new().spawn_scoped(scope, move || list(disk));
        let threads: Vec<_> = disks.iter().map(|disk| start(disk)).collect();
        for (disk, thread) in threads.into_iter().enumerate() {
            let found =
                thread.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(|| list(&disks[disk]));
            for (span, file, age) in found {
                index.note_found(FileId { span, disk }, file, now.checked_sub(age).unwrap_or(now));
            }
        }
    });

    // The first look took the parts' space for somebody else's.
    disks.iter().for_each(|disk| drop(disk.measure()));
    index
}

/// Deletes the files that a scan would find.
pub fn clear(disk: &Disk) {
    list(disk)
        .into_iter()
        .for_each(|(span, ..)| drop(fs::remove_file(PartFile::new(&disk.path, span).path())));
}

/// Each file of parts, with the time since it last changed.
fn list(disk: &Disk) -> Vec<(Span, OnDisk, Duration)> {
    let Ok(entries) = fs::read_dir(folder_in(&disk.path)) else { return Vec::new() };
    let (mut found, mut unused) = (Vec::new(), 0);
    for entry in entries.map_while(Result::ok) {
        match examine(disk, &entry) {
            Some(file) => found.push(file),
            None => unused += 1,
        }
    }
    if unused > 0 {
        let path = folder_in(&disk.path);
        tracing::warn!(
            ?path,
            files = unused,
            "some files are unknown or cannot be read, and are left untouched"
        );
    }
    found
}

fn examine(disk: &Disk, entry: &fs::DirEntry) -> Option<(Span, OnDisk, Duration)> {
    let span = Span::named(entry.file_name().to_str()?)?;
    let metadata = entry.metadata().ok().filter(|metadata| metadata.is_file())?;
    let age = metadata.modified().ok().and_then(|time| time.elapsed().ok()).unwrap_or_default();
    Some((span, OnDisk::measure(PartFile::open(&disk.path, span).ok()?.into()), age))
}
