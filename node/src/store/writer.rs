//! Writing a new replica, from its first byte to its manifest.
//!
//! The data goes to drafts, which are synced and renamed on every disk before any manifest is written.
//! A writer that is dropped before that leaves nothing behind.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::future::{join_all, try_join_all};
use matinee_model::stripe::{BlockMap, PIECE_BYTES};
use matinee_model::{Size, Version};
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::holding::State;
use matinee_proto::internal::{Manifest, SegmentLayout, manifest};
use matinee_proto::{Failure, Record, Wire};
use tokio::sync::watch;

use super::disk::{Disk, Urgency};
use super::{Replica, Slot, Store, pieces};

/// Syncing as it goes keeps a large title from piling up in memory and stalling the disk at its end.
const SYNC_EVERY_BYTES: u64 = 64 * 1024 * 1024;

/// Where a new replica's bytes come from.
pub enum Origin {
    Upload,
    /// Another replica. This one takes viewers once it has `usable_bytes`, if that is given.
    Copy {
        title: Arc<Record>,
        usable_bytes: Option<u64>,
    },
    /// A viewer's own stream.
    Relay {
        title: Arc<Record>,
    },
}

pub struct Writer {
    store: Arc<Store>,
    replica: Arc<Replica>,
    drafts: Drafts,
    written: watch::Sender<u64>,
    /// Less than a piece, waiting for the rest.
    pending: BytesMut,
    usable_bytes: Option<u64>,
    is_finished: bool,
}

impl Store {
    pub async fn create(
        self: &Arc<Self>,
        version: Version,
        size: Size,
        origin: Origin,
    ) -> Result<Writer, Failure> {
        let room = self.space.reserve(size).await?;
        let (disks, free): (Vec<_>, Vec<_>) = self.writable_disks().await.into_iter().unzip();
        let total_free = free.iter().fold(0, |total: u64, &free| total.saturating_add(free));
        if disks.is_empty() || total_free < size.0 {
            return Err(self.space.refusal(size.0, total_free).into());
        }
        let map = BlockMap::deal(size.0, &free, version.0 as usize)
            .map_err(|cause| Failure::Internal(cause.to_string()))?;

        let suffix = format!("{:08x}.{}", rand::random::<u32>(), durable::DRAFT);
        let drafts = Drafts(
            disks
                .iter()
                .map(|disk| (disk.clone(), disk.data_path(version).with_added_extension(&suffix)))
                .collect(),
        );
        let files = drafts.0.iter().map(|(disk, draft)| {
            let draft = draft.clone();
            disk.run(Urgency::Stream, move || File::create_new(&draft).map(Arc::new).at(&draft))
        });
        let files = join_all(files)
            .await
            .into_iter()
            .collect::<Result<_, _>>()
            .map_err(|cause| self.write_failure(size.0, cause))?;

        let is_relayed = matches!(origin, Origin::Relay { .. });
        let (title, usable_bytes) = match origin {
            Origin::Upload => (None, None),
            Origin::Copy { title, usable_bytes } => (Some(title), usable_bytes),
            Origin::Relay { title } => (Some(title), Some(0)),
        };
        let (written, progress) = watch::channel(0);
        let slot = Arc::new(Slot::new(version, disks, room));
        let replica = Arc::new(Replica { slot, map, files, written: progress, is_relayed });
        self.insert(&replica, title)?;

        let mut writer = Writer {
            store: self.clone(),
            replica,
            drafts,
            written,
            pending: BytesMut::new(),
            usable_bytes,
            is_finished: false,
        };
        writer.open_if_usable();
        Ok(writer)
    }

    /// The disks that answer, with the bytes that are free on each.
    async fn writable_disks(&self) -> Vec<(Arc<Disk>, u64)> {
        let free = join_all(self.disks.iter().map(|disk| {
            let folder = disk.replicas();
            disk.run(Urgency::Stream, move || super::free_bytes(&folder).map(|(_, free)| free))
        }));
        self.disks
            .iter()
            .cloned()
            .zip(free.await)
            .filter_map(|(disk, free)| Some((disk, free.ok()?)))
            .collect()
    }

    fn write_failure(&self, size: u64, cause: FileError) -> Failure {
        tracing::error!(%cause, "a replica cannot be written");
        match cause {
            FileError::Io { cause, .. }
                if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                self.space.refusal(size, 0).into()
            }
            cause => Failure::Internal(cause.to_string()),
        }
    }
}

impl Writer {
    pub fn replica(&self) -> &Arc<Replica> {
        &self.replica
    }

    /// The bytes that it has been given.
    fn received(&self) -> u64 {
        *self.written.borrow() + self.pending.len() as u64
    }

    pub async fn append(&mut self, data: Bytes) -> Result<(), Failure> {
        let (size, end) = (self.replica.size(), self.received() + data.len() as u64);
        if end > size {
            return Err(Failure::Invalid(format!(
                "there is more data than the {size} bytes that were announced"
            )));
        }
        // The copy of a deleted title goes on only for the sake of those who are watching it.
        if Arc::strong_count(&self.replica) == 1 && !self.store.holds(&self.replica.slot) {
            return Err(Failure::version_gone());
        }

        let mut data = if self.pending.is_empty() {
            data
        } else {
            self.pending.extend_from_slice(&data);
            self.pending.split().freeze()
        };
        let leftover = if end == size { 0 } else { (end % PIECE_BYTES) as usize };
        self.pending.extend_from_slice(&data.split_off(data.len() - leftover));

        let start = *self.written.borrow();
        let written = self.write(start, data).await.map_err(|cause| self.store.write_failure(size, cause))?;
        self.written.send_replace(written);
        self.open_if_usable();
        Ok(())
    }

    /// Makes the replica last, and lists it: as complete if the title has its commit mark, and as stored
    /// if not. The caller must wait for the end, or a manifest could be written after the clearing up.
    pub async fn finish(mut self, title: Arc<Record>) -> Result<(), Failure> {
        let slot = self.replica.slot.clone();
        let _turn = slot.turn.lock().await;
        if !self.store.holds(&slot) {
            return Err(Failure::version_gone());
        }
        if *self.written.borrow() != title.size.0 || title.size.0 != self.replica.size() {
            return Err(Failure::Invalid("the title is not whole".into()));
        }

        self.make_lasting(&title).await.map_err(|cause| self.store.write_failure(title.size.0, cause))?;
        let state = if title.mark.is_some() { State::Complete } else { State::Stored };
        self.store.set_state(&slot, state, Some(title));
        self.is_finished = true;
        Ok(())
    }

    /// Writes whole pieces at `start`, and returns their end.
    async fn write(&self, start: u64, mut data: Bytes) -> Result<u64, FileError> {
        let Replica { slot, map, files, .. } = &*self.replica;
        let (mut offset, end) = (start, start + data.len() as u64);
        let mut writes = Vec::new();
        while let Some(extent) = map.locate(offset..end) {
            let (file, (disk, draft)) = (files[extent.disk].clone(), self.drafts.0[extent.disk].clone());
            let (part, version) = (data.split_to(extent.length as usize), slot.version);
            writes.push(
                disk.run(Urgency::Bulk, move || {
                    pieces::write(&file, extent, version, offset, &part).at(&draft)
                }),
            );
            offset += extent.length;
        }
        try_join_all(writes).await?;

        if start / SYNC_EVERY_BYTES != end / SYNC_EVERY_BYTES {
            self.on_every_disk(|file, _, draft| file.sync_data().at(draft)).await?;
        }
        Ok(end)
    }

    async fn make_lasting(&self, title: &Record) -> Result<(), FileError> {
        let Replica { slot, map, .. } = &*self.replica;
        let version = slot.version;
        self.on_every_disk(move |file, disk, draft| {
            file.sync_all().and_then(|()| fs::rename(draft, disk.data_path(version))).at(draft)?;
            durable::sync_folder(&disk.replicas())
        })
        .await?;

        let manifest = Manifest {
            cluster: self.store.cluster(),
            title: Some(title.to_wire()),
            block_bytes: map.block_bytes(),
            disks: slot.disks.iter().map(|disk| disk.id.clone()).collect(),
            layout: Some(manifest::Layout::Segment(SegmentLayout {
                blocks: Bytes::copy_from_slice(map.disks()),
            })),
        };
        slot.save_manifest(manifest).await
    }

    /// Waits for every disk even if one fails, so that no step is still under way when the next begins.
    async fn on_every_disk<Step>(&self, step: Step) -> Result<(), FileError>
    where
        Step: Fn(&File, &Disk, &PathBuf) -> Result<(), FileError> + Copy + Send + 'static,
    {
        let steps = self.replica.files.iter().zip(&self.drafts.0).map(|(file, (disk, draft))| {
            let (file, owner, draft) = (file.clone(), disk.clone(), draft.clone());
            disk.run(Urgency::Bulk, move || step(&file, &owner, &draft))
        });
        join_all(steps).await.into_iter().collect()
    }

    fn open_if_usable(&mut self) {
        let written = *self.written.borrow();
        if self.usable_bytes.take_if(|usable| *usable <= written && written < self.replica.size()).is_some() {
            self.store.set_state(&self.replica.slot, State::Usable, None);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !self.is_finished {
            self.store.discard(self.replica.slot.clone());
        }
    }
}

/// A draft on each disk. Those that have not been renamed go when this does.
struct Drafts(Vec<(Arc<Disk>, PathBuf)>);

impl Drop for Drafts {
    fn drop(&mut self) {
        for (disk, draft) in self.0.drain(..) {
            drop(disk.run(Urgency::Bulk, move || durable::remove(&draft)));
        }
    }
}
