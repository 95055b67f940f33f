//! Writing a large upload in long, aligned runs that go past the page cache.
//!
//! That takes about half of the processor's time off, and a library that is being loaded does not push out what is being
//! watched. Only an upload can go this way, since nobody reads it until it is whole.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use matinee_model::Version;
use matinee_model::stripe::{Class, Place};
use matinee_proto::durable::{At, FileError};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::draft::Draft;
use crate::Parts;
use crate::disk::reservation::Reservation;
use crate::format::pieces;

/// Of a run's address, position and length. It suits every disk with sectors up to this size.
const ALIGNMENT: usize = 4096;
/// A run for each disk takes this much in all, and as much again is on its way to the disks.
const BYTES_FOR_ALL_DISKS: usize = 8 * 1024 * 1024;
const SHORTEST_RUN_BYTES: usize = 256 * 1024;
/// A disk finishes a run before it serves a viewer, so it must not be long.
const LONGEST_RUN_BYTES: usize = 1024 * 1024;
/// Smaller titles gain nothing.
const LEAST_TITLE_BYTES: u64 = 32 * 1024 * 1024;

/// This bounds the memory. Further uploads go through the page cache.
static PLACES: Semaphore = Semaphore::const_new(4);

pub struct DirectWriter {
    /// One for each draft.
    lanes: Vec<Lane>,
    run_bytes: usize,
    version: Version,
    /// They give way if a disk turns out to be full.
    parts: Arc<Parts>,
    _place: SemaphorePermit<'static>,
}

/// While a disk writes one run, the next is filled.
#[derive(Default)]
struct Lane {
    filling: Option<Run>,
    writing: Option<Writing>,
    spare: Option<Run>,
}

type Writing = Pin<Box<dyn Future<Output = Result<Run, FileError>> + Send + Sync>>;

/// Bytes that follow one another in a file.
struct Run {
    position: u64,
    /// It never grows beyond its first capacity, so it never moves.
    buffer: Vec<u8>,
    /// The first aligned address in the buffer.
    start: usize,
}

impl DirectWriter {
    /// `None` if this upload should go through the page cache.
    pub fn new(version: Version, size: u64, disks: usize, parts: &Arc<Parts>) -> Option<Self> {
        let run_bytes = (BYTES_FOR_ALL_DISKS / disks.max(1)).min(LONGEST_RUN_BYTES) / ALIGNMENT * ALIGNMENT;
        if size < LEAST_TITLE_BYTES || run_bytes < SHORTEST_RUN_BYTES {
            return None;
        }
        Some(Self {
            lanes: (0..disks).map(|_| Lane::default()).collect(),
            run_bytes,
            version,
            parts: parts.clone(),
            _place: PLACES.try_acquire().ok()?,
        })
    }

    /// Takes whole pieces. They are in the file only after [`Self::flush`], which may also be what reports their failure.
    pub async fn write(
        &mut self,
        place: Place,
        data: &Bytes,
        draft: &Draft,
        reservation: &mut Reservation,
    ) -> Result<(), FileError> {
        let (lane, run_bytes) = (&mut self.lanes[place.disk], self.run_bytes);
        let (mut position, mut ended) = (pieces::position(place), Vec::new());
        ended.extend(lane.filling.take_if(|run| run.end() != position));

        pieces::encode(place, self.version, data, |mut bytes| {
            while !bytes.is_empty() {
                let new = || lane.spare.take().unwrap_or_else(|| Run::new(run_bytes)).begun_at(position);
                let run = lane.filling.get_or_insert_with(new);
                let (fitting, rest) = bytes.split_at(bytes.len().min(run_bytes - run.bytes().len()));
                run.buffer.extend_from_slice(fitting);
                (bytes, position) = (rest, run.end());
                ended.extend(lane.filling.take_if(|run| run.bytes().len() == run_bytes));
            }
        });

        for run in ended {
            reservation.spend(lane.settle().await?);
            lane.send(run, draft, &self.parts);
        }
        Ok(())
    }

    /// Waits for every disk even if one fails, so that no write is still under way when the next step begins.
    pub async fn flush(&mut self, drafts: &[Draft]) -> Result<(), FileError> {
        let parts = &self.parts;
        let flushes = self.lanes.iter_mut().zip(drafts).map(|(lane, draft)| async move {
            lane.settle().await?;
            if let Some(run) = lane.filling.take() {
                lane.send(run, draft, parts);
            }
            lane.settle().await.map(drop)
        });
        join_all(flushes).await.into_iter().collect()
    }
}

impl Lane {
    fn send(&mut self, run: Run, Draft { disk, path, file, .. }: &Draft, parts: &Arc<Parts>) {
        let (file, path, parts) = (file.clone(), path.clone(), parts.clone());
        let write = disk.write(Class::Bulk, run.bytes().len() as u64, move |disk| {
            parts.displacing(disk, || run.write_to(&file).at(&path)).map(|()| run)
        });
        self.writing = Some(Box::pin(write));
    }

    /// Waits for the run that is being written, and returns its length. It is safe to cancel.
    async fn settle(&mut self) -> Result<u64, FileError> {
        let Some(writing) = &mut self.writing else { return Ok(0) };
        let written = writing.await;
        self.writing = None;
        Ok(self.spare.insert(written?).bytes().len() as u64)
    }
}

impl Run {
    fn new(length: usize) -> Self {
        let mut buffer = Vec::<u8>::with_capacity(length + ALIGNMENT);
        let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        buffer.resize(start, 0);
        Self { position: 0, buffer, start }
    }

    fn begun_at(mut self, position: u64) -> Self {
        self.buffer.truncate(self.start);
        Self { position, ..self }
    }

    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    fn end(&self) -> u64 {
        self.position + self.bytes().len() as u64
    }

    /// What the kernel will not take directly goes through the page cache: a file's last run, which is not aligned, and all
    /// runs on some file systems. It blocks.
    fn write_to(&self, file: &File) -> io::Result<()> {
        let write = || file.write_all_at(self.bytes(), self.position);
        if set_direct(file, true).is_err() {
            return write();
        }
        let written = write();
        set_direct(file, false)?;
        match written {
            Err(cause) if cause.kind() == io::ErrorKind::InvalidInput => write(),
            written => written,
        }
    }
}

#[cfg(target_os = "linux")]
fn set_direct(file: &File, is_direct: bool) -> io::Result<()> {
    use rustix::fs::OFlags;

    Ok(rustix::fs::fcntl_setfl(file, if is_direct { OFlags::DIRECT } else { OFlags::empty() })?)
}

#[cfg(not(target_os = "linux"))]
fn set_direct(_: &File, _: bool) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
