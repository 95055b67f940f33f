//! A replica that is open for reading. Its files stay readable even after it has been removed.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use matinee_model::Version;
use matinee_model::stripe::{BlockMap, PIECE_BYTES};
use matinee_proto::Failure;
use matinee_proto::durable::{self, At};
use matinee_proto::internal::{Manifest, manifest};
use tokio::sync::watch;

use super::disk::Urgency;
use super::{Slot, pieces};

/// A copy that has not moved for this long is not worth waiting for.
const COPY_PATIENCE: Duration = Duration::from_secs(3);
/// How far beyond a copy a reader may be and still wait for it.
const NEAR_BYTES: u64 = 2 * PIECE_BYTES;

pub struct Replica {
    pub(super) slot: Arc<Slot>,
    pub(super) map: BlockMap,
    /// One on each of the slot's disks.
    pub(super) files: Vec<Arc<File>>,
    /// How much has been written. The sender goes when no more will be.
    pub(super) written: watch::Receiver<u64>,
    /// Its copy is a viewer's own stream, so readers wait for it and never go round it.
    pub(super) is_relayed: bool,
}

pub(super) fn map_of(manifest: &Manifest) -> Result<BlockMap, Failure> {
    let Some(manifest::Layout::Segment(layout)) = &manifest.layout else {
        return Err(Failure::Damaged("its layout is from a newer release".into()));
    };
    let size = manifest.title.as_ref().map_or(0, |title| title.size_bytes);
    BlockMap::new(size, manifest.block_bytes, layout.blocks.to_vec(), manifest.disks.len()).map_err(damaged)
}

fn damaged(cause: impl std::fmt::Display) -> Failure {
    tracing::error!(%cause, "a replica cannot be read");
    Failure::Damaged("a replica of the title is damaged, and no other could be read".into())
}

impl Replica {
    pub(super) async fn open(slot: Arc<Slot>) -> Result<Self, Failure> {
        let map = map_of(&slot.manifest().await?)?;
        let files = slot.disks.iter().map(|disk| {
            let path = disk.data_path(slot.version);
            disk.run(Urgency::Start, move || File::open(&path).map(Arc::new).at(&path))
        });
        let files = try_join_all(files).await.map_err(damaged)?;
        Ok(Self { written: watch::channel(map.size()).1, slot, map, files, is_relayed: false })
    }

    pub fn version(&self) -> Version {
        self.slot.version
    }

    pub fn size(&self) -> u64 {
        self.map.size()
    }

    /// Whether `offset` is here, or about to be.
    pub fn reaches(&self, offset: u64) -> bool {
        offset <= self.written.borrow().saturating_add(NEAR_BYTES)
    }

    /// Reads and verifies the start of `range`: at least one byte. Past the end of a copy it fails with
    /// `OutOfRange`, unless it may `follow` and the copy is just behind.
    pub async fn read(&self, range: Range<u64>, follow: bool, urgency: Urgency) -> Result<Bytes, Failure> {
        let written = self.wait_for(range.start, follow || self.is_relayed).await?;
        let start = range.start - range.start % PIECE_BYTES;
        let end = range.end.min(written).next_multiple_of(PIECE_BYTES);
        let extent = self.map.locate(start..end).ok_or_else(|| Failure::malformed("the range"))?;

        let (disk, file, version) =
            (&self.slot.disks[extent.disk], self.files[extent.disk].clone(), self.version());
        let owner = disk.clone();
        let read = move || {
            pieces::read(&file, extent, version, start)
                .or_else(|cause| Err(cause).at(&owner.data_path(version)))
        };
        let data = disk.run(urgency, read).await.map_err(damaged)?;
        Ok(data.slice((range.start - start) as usize..(range.end - start).min(extent.length) as usize))
    }

    async fn wait_for(&self, offset: u64, follow: bool) -> Result<u64, Failure> {
        let overtaken = || Failure::OutOfRange("the replica has not been copied that far".into());
        match *self.written.borrow() {
            written if written > offset => return Ok(written),
            written if !follow || offset > written + NEAR_BYTES => return Err(overtaken()),
            _ => {}
        }

        // A slow title takes long over a piece, so any stir of the copy counts as progress.
        let mut written = self.written.clone();
        while *written.borrow_and_update() <= offset {
            let stirred = tokio::time::timeout(COPY_PATIENCE, written.changed()).await;
            stirred.map_err(|_| overtaken())?.map_err(|_| overtaken())?;
        }
        Ok(*written.borrow())
    }
}

impl Slot {
    /// The manifest, from the first disk on which it can be read.
    pub(super) async fn manifest(&self) -> Result<Manifest, Failure> {
        let mut cause = format!("the manifest of {} is gone", self.version);
        for disk in &self.disks {
            let path = disk.manifest_path(self.version);
            match disk.run(Urgency::Start, move || durable::load::<Manifest>(&path)).await {
                Ok(Some(manifest)) if manifest.disks.iter().eq(self.disks.iter().map(|disk| &disk.id)) => {
                    return Ok(manifest);
                }
                Ok(_) => {}
                Err(error) => cause = error.to_string(),
            }
        }
        Err(damaged(cause))
    }
}
