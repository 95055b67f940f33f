//! Holding an upload whose size is not known, until it has ended and can be placed.
//!
//! It lies in files that have no names, so a crash leaves nothing behind. Each stretch goes to the disk with the most
//! room, so one upload may be larger than any disk.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use matinee_model::stripe::Class;
use matinee_proto::Failure;
use matinee_proto::durable::At;

use crate::Store;
use crate::disk::Disk;

/// Written and checked together.
const CHUNK_BYTES: usize = 1024 * 1024;

/// A file's room comes back when all of it has been read.
const CHUNKS_IN_A_FILE: u64 = 256;

pub struct Spool {
    store: Arc<Store>,
    chunks: VecDeque<Chunk>,
    /// What comes after those. A small upload never leaves it.
    tail: BytesMut,
}

struct Chunk {
    disk: Arc<Disk>,
    file: Arc<File>,
    /// Among the file's chunks.
    place: u64,
    hash: blake3::Hash,
}

/// A disk, the file unless a new one is needed, and the chunk's number in it.
type Place = (Arc<Disk>, Option<Arc<File>>, u64);

impl Spool {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, chunks: VecDeque::new(), tail: BytesMut::new() }
    }

    pub fn size(&self) -> u64 {
        (self.chunks.len() * CHUNK_BYTES + self.tail.len()) as u64
    }

    pub async fn append(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.tail.extend_from_slice(bytes);
        while self.tail.len() >= CHUNK_BYTES {
            let (size, bytes) = (self.size(), self.tail.split_to(CHUNK_BYTES).freeze());
            let (disk, file, place) = self.next_place(size)?;
            let (parts, owner) = (self.store.parts.clone(), disk.clone());

            let write = disk.write(Class::Bulk, CHUNK_BYTES as u64, move |disk| {
                let create = || {
                    parts.displacing(disk, || tempfile::tempfile_in(&disk.path).at(&disk.path)).map(Arc::new)
                };
                let file = file.map_or_else(create, Ok)?;
                parts.displacing(disk, || {
                    file.write_all_at(&bytes, place * CHUNK_BYTES as u64).at(&disk.path)
                })?;
                disk.measure()?;
                Ok(Chunk { disk: owner, file, place, hash: blake3::hash(&bytes) })
            });
            self.chunks.push_back(write.await.map_err(|cause| self.store.write_failure(size, cause))?);
        }
        Ok(())
    }

    /// Takes the next bytes out, from the first on.
    pub async fn take(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(Chunk { disk, file, place, hash }) = self.chunks.pop_front() else {
            return Ok(Some(self.tail.split().freeze()).filter(|tail| !tail.is_empty()));
        };
        let read = disk.run(Class::Bulk, CHUNK_BYTES as u64, move |disk| {
            let mut bytes = vec![0; CHUNK_BYTES];
            file.read_exact_at(&mut bytes, place * CHUNK_BYTES as u64).at(&disk.path)?;
            Ok((blake3::hash(&bytes) == hash).then(|| bytes.into()))
        });
        let bytes = read.await.map_err(|cause| Failure::Internal(cause.to_string()))?;
        bytes
            .map(Some)
            .ok_or_else(|| Failure::Damaged("the upload was damaged on a disk; put it again".into()))
    }

    /// Room that replicas have reserved is left.
    fn next_place(&self, size: u64) -> Result<Place, Failure> {
        let (disks, room) = self.store.room();
        let mut roomy = disks.into_iter().zip(room).filter(|&(_, room)| room >= CHUNK_BYTES as u64);
        if let Some(last) = self.chunks.back().filter(|last| last.place + 1 < CHUNKS_IN_A_FILE)
            && roomy.clone().any(|(disk, _)| disk.index == last.disk.index)
        {
            return Ok((last.disk.clone(), Some(last.file.clone()), last.place + 1));
        }
        let (disk, _) =
            roomy.by_ref().max_by_key(|&(_, room)| room).ok_or_else(|| self.store.space.refusal(size, 0))?;
        Ok((disk, None, 0))
    }
}
