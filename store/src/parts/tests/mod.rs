mod damage;
mod naive;
mod room;
mod writing;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Instant;

use matinee_model::Rate;
use matinee_model::home::TrackKind;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::file::folder_in;
use super::format::Span;
use super::ranges::{Ranges, total};
use super::*;
use crate::disk::Health;
use crate::tests::Site;

const MIB: u64 = 1024 * 1024;
const FILM: TrackId = TrackId { version: Version(7), kind: TrackKind::Whole };
const PACE: Pace = Pace::Stream(Rate(4_000_000));

fn site(disks: usize) -> Site {
    let mut site = Site::new(disks);
    site.plan.capacity.storage = Size::UNLIMITED;
    site
}

/// Bytes that differ for every track and offset.
fn content(track: TrackId, range: Range<u64>) -> Bytes {
    let mut stream = blake3::Hasher::new().update(format!("{track:?}").as_bytes()).finalize_xof();
    let mut bytes = vec![0; length(&range) as usize];
    stream.set_position(range.start);
    stream.fill(&mut bytes);
    bytes.into()
}

fn put(parts: &Parts, track: TrackId, range: Range<u64>) {
    for start in range.clone().step_by(READ_BYTES as usize) {
        parts.put(track, start, content(track, start..range.end.min(start + READ_BYTES)));
    }
}

/// Reads `range` as far as it can be read, checks every byte, and says how far that was.
async fn read(parts: &Arc<Parts>, track: TrackId, range: Range<u64>) -> u64 {
    let mut offset = range.start;
    loop {
        let began = Instant::now();
        let Some(PartBytes { data, .. }) = parts.read(track, offset..range.end, PACE).await else {
            // A loaded machine may take longer than a read waits.
            if began.elapsed() < READ_PATIENCE {
                return offset;
            }
            continue;
        };
        let end = offset + data.len() as u64;
        assert!(offset < end && end <= range.end);
        assert!(data == content(track, offset..end), "wrong bytes at {offset}..{end}");
        offset = end;
    }
}

/// A flush that does not give up on a slow machine.
async fn settle(parts: &Arc<Parts>) {
    until(|| !parts.start_jobs(true).is_busy && parts.writeback.lock().is_at_rest()).await;
}

async fn until(mut condition: impl FnMut() -> bool) {
    let met = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(Duration::from_secs(60), met).await.unwrap();
}

fn files(site: &Site) -> Vec<PathBuf> {
    let folders = site.plan.disks.iter().filter_map(|disk| fs::read_dir(folder_in(disk)).ok());
    folders.flatten().map(|entry| entry.unwrap().path()).collect()
}

fn allocated_bytes(site: &Site) -> u64 {
    files(site).iter().filter_map(|path| path.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

fn held(parts: &Parts, track: TrackId) -> Ranges {
    parts.held().into_iter().filter(|(other, _)| *other == track).flat_map(|(_, ranges)| ranges).collect()
}

fn lost(parts: &Parts) -> Ranges {
    parts.take_lost().into_iter().map(|(_, range)| range).collect()
}

fn only(range: Range<u64>) -> Ranges {
    std::iter::once(range).collect()
}

fn in_memory(parts: &Parts) -> u64 {
    parts.files.index.lock().memory.bytes()
}

/// Reads all that is held of a track, until what is left of it is sound.
async fn read_all_held(parts: &Arc<Parts>, track: TrackId) -> Ranges {
    for _ in 0..100 {
        let (held, mut is_sound) = (held(parts, track), true);
        for range in held.iter() {
            is_sound &= read(parts, track, range.clone()).await == range.end;
        }
        if is_sound {
            return held;
        }
    }
    panic!("some bytes are held and cannot be read");
}

/// Parts that have `range` of the film on their disks.
async fn stored(site: &Site, range: Range<u64>) -> Arc<Parts> {
    let parts = site.open().await.parts().clone();
    put(&parts, FILM, range);
    settle(&parts).await;
    parts
}
