//! Writing one generation of a replica, from its first byte to its manifest.
//!
//! The data goes to drafts, which are synced and renamed on every disk before any manifest is written.

use std::fs::{self, File, OpenOptions};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::future::join_all;
use matinee_model::stripe::{BlockMap, Class, Layout, PIECE_BYTES, Place, Shape, block_bytes_for};
use matinee_model::{Size, Version};
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::{Checkpoint, Manifest};
use matinee_proto::{Failure, Record, Wire};

use super::direct::DirectWriter;
use super::draft::Draft;
use crate::disk::reservation::Reservation;
use crate::disk::{Disk, is_full};
use crate::format::pieces;
use crate::format::placement::{Placement, next_number, write_map};
use crate::format::stripes::{Files, Stripes};
use crate::{Parts, Store};

/// Syncing as it goes keeps a large title from piling up in memory and stalling the disk at its end.
const SYNC_EVERY_BYTES: u64 = 64 * 1024 * 1024;

/// Drafts that have not been renamed go when this does, unless a checkpoint keeps them.
pub struct Striper {
    pub stripes: Arc<Stripes>,
    drafts: Vec<Draft>,
    reservations: Vec<Reservation>,
    /// They give way if a disk turns out to be full.
    parts: Arc<Parts>,
    class: Class,
    written: u64,
    /// Less than a piece, waiting for the rest.
    pending: BytesMut,
    /// The pieces that have been written of the present group, if it has parity.
    group: Vec<Bytes>,
    /// What the checkpoint on the disks says has been written.
    checkpoint: Option<u64>,
    direct: Option<DirectWriter>,
}

impl Store {
    /// Lays a title out over the disks that work, as a later generation than any that it `replaces`.
    pub(crate) async fn striper(
        &self,
        version: Version,
        size: Size,
        layout: Layout,
        replaces: Option<&Placement>,
        class: Class,
    ) -> Result<Striper, Failure> {
        loop {
            join_all(self.working().map(|disk| {
                tokio::time::timeout(crate::upkeep::health::BRIEF, disk.run(Class::Stream, 0, Disk::measure))
            }))
            .await;
            let (disks, room) = self.room();
            let shape = Shape::of(layout, self.plan.mirrors, &room);
            let segment_bytes = self
                .plan
                .segment
                .map_or_else(|| self.mean_title_bytes() / disks.len().max(1) as u64, |size| size.0);
            let fits = shape.capacity(&room) >= size.0;
            let deal = || {
                self.dealer
                    .lock()
                    .deal(shape, size.0, block_bytes_for(size.0), segment_bytes, &room, rand::random())
                    .ok()
            };
            let map =
                fits.then(deal).flatten().ok_or_else(|| self.space.refusal(size.0, shape.capacity(&room)))?;

            let reservations =
                disks.iter().zip(map.ends_on_disks(disks.len())).map(Reservation::new).collect();
            self.parts.make_way().await;

            let generation = next_number(replaces.map_or(0, |old| old.generation));
            let placement = Arc::new(Placement {
                version,
                generation,
                revision: 0,
                is_spreading: false,
                is_narrowed: replaces
                    .is_some_and(|old| old.lost_disks() > 0 && shape.data() < old.shape.data()),
                layout,
                shape,
                disks: disks.iter().cloned().map(Some).collect(),
                unsaved: Default::default(),
            });
            let drafts =
                join_all(disks.iter().map(|disk| Draft::create(disk, &self.parts, version, generation)))
                    .await;
            match drafts.into_iter().collect::<Result<Vec<_>, _>>() {
                Ok(drafts) => {
                    return Ok(Striper { reservations, ..Striper::new(self, placement, map, drafts, class) });
                }
                Err(_) if placement.lost_disks() > 0 => {}
                Err(cause) => return Err(self.write_failure(size.0, cause)),
            }
        }
    }

    pub(crate) fn write_failure(&self, size: u64, cause: FileError) -> Failure {
        tracing::error!(%cause, "a replica cannot be written");
        if is_full(&cause) {
            self.space.refusal(size, 0).into()
        } else {
            Failure::Internal(cause.to_string())
        }
    }
}

impl Striper {
    fn new(
        store: &Store,
        placement: Arc<Placement>,
        map: BlockMap,
        drafts: Vec<Draft>,
        class: Class,
    ) -> Self {
        let files = Files::of(drafts.iter().map(|draft| draft.file.clone()).collect());
        Self {
            stripes: Arc::new(Stripes { placement, map, files, context: store.context.clone() }),
            drafts,
            reservations: Vec::new(),
            parts: store.parts.clone(),
            class,
            written: 0,
            pending: BytesMut::new(),
            group: Vec::new(),
            checkpoint: None,
            direct: None,
        }
    }

    /// Goes on in the `drafts` of an earlier run, from the start of a parity group.
    pub(super) async fn reopen(
        store: &Store,
        placement: Placement,
        map: BlockMap,
        drafts: Vec<(Arc<Disk>, PathBuf)>,
        written: u64,
    ) -> Result<Self, FileError> {
        let open = |(disk, path): (Arc<Disk>, PathBuf)| {
            disk.clone().run(Class::Bulk, 0, move |_| {
                let file = OpenOptions::new().read(true).write(true).open(&path).at(&path)?;
                let length = file.metadata().at(&path)?.len();
                Ok((Draft { disk, path, file: file.into(), is_kept: true }, length))
            })
        };
        let opened =
            join_all(drafts.into_iter().map(open)).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        let totals = opened.iter().zip(map.ends_on_disks(opened.len()));
        let reserve = |((draft, length), total): (&(Draft, u64), u64)| {
            Reservation::new((&draft.disk, total.saturating_sub(*length)))
        };
        let reservations = totals.map(reserve).collect();

        let drafts = opened.into_iter().map(|(draft, _)| draft).collect();
        let fresh = Self::new(store, placement.into(), map, drafts, Class::Bulk);
        Ok(Self { reservations, written, checkpoint: Some(written), ..fresh })
    }

    /// Promises that nothing will be read before the end, and no checkpoint saved, which allows a quicker way of writing.
    pub fn expect_no_readers(&mut self) {
        let Stripes { placement, map, context, .. } = &*self.stripes;
        if !context.queues.is_imitating() {
            self.direct = DirectWriter::new(placement.version, map.size(), self.drafts.len(), &self.parts);
        }
    }

    /// The bytes that can be read.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// The bytes that it has been given.
    pub fn received(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    /// `data` must not go past the title's end.
    pub async fn append(&mut self, mut data: Bytes) -> Result<(), FileError> {
        let mut writes = Vec::new();
        let (start, size) = (self.written, self.stripes.map.size());
        if !self.pending.is_empty() {
            self.pending
                .extend_from_slice(&data.split_to(data.len().min(PIECE_BYTES as usize - self.pending.len())));
            if self.pending.len() as u64 == PIECE_BYTES || self.received() == size {
                let piece = self.pending.split().freeze();
                self.spread(piece, &mut writes);
            }
        }
        let leftover =
            if self.received() + data.len() as u64 == size { 0 } else { data.len() % PIECE_BYTES as usize };
        let rest = data.split_off(data.len() - leftover);
        self.spread(data, &mut writes);
        self.pending.extend_from_slice(&rest);

        match &mut self.direct {
            None => self.write_now(writes).await?,
            Some(direct) => {
                for (place, data) in &writes {
                    direct
                        .write(*place, data, &self.drafts[place.disk], &mut self.reservations[place.disk])
                        .await?;
                }
                if self.written == size {
                    direct.flush(&self.drafts).await?;
                    self.reservations.clear();
                    self.direct = None;
                }
            }
        }

        if start / SYNC_EVERY_BYTES != self.written / SYNC_EVERY_BYTES {
            self.on_every_disk(|_, file, draft| file.sync_data().at(draft)).await?;
        }
        Ok(())
    }

    async fn write_now(&mut self, mut writes: Vec<(Place, Bytes)>) -> Result<(), FileError> {
        let version = self.stripes.placement.version;
        writes.sort_by_key(|(place, _)| place.disk);
        // Work in the background keeps to short jobs, since a disk finishes one before it starts anything else.
        let jobs = writes
            .chunk_by(|(one, _), (other, _)| one.disk == other.disk && self.class <= Class::Bulk)
            .map(|batch| {
                let Draft { disk, path, file, .. } = &self.drafts[batch[0].0.disk];
                let (file, path, batch, parts) =
                    (file.clone(), path.clone(), batch.to_vec(), self.parts.clone());
                disk.write(self.class, batch.iter().map(|(place, _)| place.length).sum(), move |disk| {
                    batch.iter().try_for_each(|(place, data)| {
                        parts.displacing(disk, || pieces::write(&file, *place, version, data).at(&path))
                    })
                })
            });
        join_all(jobs).await.into_iter().collect::<Result<(), _>>()?;

        writes.iter().for_each(|(place, _)| self.reservations[place.disk].spend(place.length));
        Ok(())
    }

    /// Makes the data last. It is claimed by nothing until the manifest is saved.
    pub async fn seal(&self, cluster: Bytes, title: &Record) -> Result<Manifest, FileError> {
        let Placement { version, generation, .. } = *self.stripes.placement;
        self.on_every_disk(move |disk, file, draft| {
            file.sync_all()
                .and_then(|()| fs::rename(draft, disk.data_path(version, generation)))
                .at(draft)?;
            durable::sync_folder(&disk.replicas())
        })
        .await?;
        Ok(self.manifest(cluster, title))
    }

    /// Makes the whole parity groups so far outlast a restart.
    pub async fn save_checkpoint(&mut self, cluster: Bytes, title: &Record) -> Result<(), FileError> {
        let written_bytes = self.stripes.map.group_at(self.written).start;
        if self.checkpoint.unwrap_or(0) == written_bytes {
            return Ok(());
        }
        self.on_every_disk(|_, file, draft| file.sync_data().at(draft)).await?;

        self.checkpoint = Some(written_bytes);
        self.drafts.iter_mut().for_each(|draft| draft.is_kept = true);
        let checkpoint =
            Arc::new(Checkpoint { manifest: Some(self.manifest(cluster, title)), written_bytes });
        let saves = self.drafts.iter().map(|draft| {
            let (checkpoint, path) = (checkpoint.clone(), draft.disk.checkpoint_path(title.version));
            draft.disk.write(Class::Bulk, 0, move |_| durable::save(&path, &*checkpoint))
        });
        join_all(saves).await.into_iter().collect()
    }

    /// The drafts then go with the striper again.
    pub fn drop_checkpoint(&mut self) {
        let (version, had_one) = (self.stripes.placement.version, self.checkpoint.take().is_some());
        for draft in self.drafts.iter_mut().filter(|_| had_one) {
            draft.is_kept = false;
            drop(draft.disk.run(Class::Bulk, 0, move |disk| durable::remove(&disk.checkpoint_path(version))));
        }
    }

    fn manifest(&self, cluster: Bytes, title: &Record) -> Manifest {
        let Stripes { placement, map, .. } = &*self.stripes;
        Manifest {
            cluster,
            title: Some(title.to_wire()),
            block_bytes: map.block_bytes(),
            disks: self.drafts.iter().map(|draft| draft.disk.id.clone()).collect(),
            generation: placement.generation,
            written_for: placement.layout.to_string(),
            layout: Some(write_map(map)),
            is_narrowed: placement.is_narrowed,
            ..Manifest::default()
        }
    }

    /// Says where whole pieces go, and the parity of any group that they complete.
    fn spread(&mut self, mut data: Bytes, writes: &mut Vec<(Place, Bytes)>) {
        let map = &self.stripes.map;
        while let copies @ [first, ..] = &map.copies(self.written..self.written + data.len() as u64)[..] {
            let part = data.split_to(first.length as usize);
            writes.extend(copies.iter().map(|&copy| (copy, part.clone())));
            self.written += first.length;

            if map.shape().has_parity() {
                self.group.extend(part.chunks(PIECE_BYTES as usize).map(|piece| part.slice_ref(piece)));
            }
            if !self.group.is_empty() && self.written == map.group_at(first.offset).end {
                let places = map.places(first.offset).into_iter().filter(|place| place.is_parity());
                writes.extend(places.zip(parity_of(map, &std::mem::take(&mut self.group))));
            }
        }
    }

    /// Waits for every disk even if one fails, so that no step is still under way when the next begins.
    async fn on_every_disk<Step>(&self, step: Step) -> Result<(), FileError>
    where
        Step: Fn(&Disk, &File, &PathBuf) -> Result<(), FileError> + Copy + Send + 'static,
    {
        let steps = self.drafts.iter().map(|Draft { disk, path, file, .. }| {
            let (file, path) = (file.clone(), path.clone());
            disk.write(Class::Bulk, 0, move |disk| step(disk, &file, &path))
        });
        join_all(steps).await.into_iter().collect()
    }
}

/// Of a group that has come as `pieces`, which are coded row by row so that they need not be copied together.
fn parity_of(map: &BlockMap, pieces: &[Bytes]) -> impl Iterator<Item = Bytes> + use<> {
    let rows = (map.block_bytes() / PIECE_BYTES) as usize;
    let mut parity = vec![Vec::new(); map.shape().tolerance()];
    for row in 0..rows.min(pieces.len()) {
        let coded = map.shape().protect(&pieces[row..].iter().step_by(rows).collect::<Vec<_>>());
        parity.iter_mut().zip(coded).for_each(|(block, piece)| block.extend(piece));
    }
    parity.into_iter().map(Bytes::from)
}
