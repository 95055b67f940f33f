//! Which disks a replica is on, and its manifest on each of them.
//!
//! A replica that is laid out afresh gets a new *generation*, with data files of its own. It takes over once
//! any disk has its manifest, which is written after all of its data has been synced. So does a new *revision*, in which
//! some blocks have moved into vacant slots of the same files.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use matinee_model::Version;
use matinee_model::stripe::{BlockMap, Class, Layout, Shape};
use matinee_proto::Failure;
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::{GroupLayout, Manifest, MirrorLayout, ParityLayout, SegmentLayout, manifest};
use parking_lot::Mutex;

use crate::disk::{Disk, Remnant};

/// How long one disk is waited for before the next is asked for the manifest too.
const MANIFEST_PATIENCE: Duration = Duration::from_millis(300);

pub struct Placement {
    pub version: Version,
    pub generation: u64,
    pub revision: u64,
    /// What it was written for, which its disks may not have allowed.
    pub layout: Layout,
    pub shape: Shape,
    /// In the manifest's order. `None` for one that the node no longer has.
    pub disks: Vec<Option<Arc<Disk>>>,
    /// Whether some of them have yet to get their shares.
    pub is_spreading: bool,
    /// Whether a lost disk has forced it into narrower groups.
    pub is_narrowed: bool,
    /// The manifest, if saving it failed. A sweep tries again.
    pub unsaved: Mutex<Option<Box<Manifest>>>,
}

impl Placement {
    pub fn read(version: Version, manifest: &Manifest, shape: Shape, disks: &[Arc<Disk>]) -> Self {
        let find = |id: &Bytes| disks.iter().find(|disk| disk.id == *id).cloned();
        let layout = manifest.written_for.parse().unwrap_or(shape.layout());
        Self {
            version,
            generation: manifest.generation,
            revision: manifest.revision,
            is_spreading: !manifest.filling.is_empty(),
            is_narrowed: manifest.is_narrowed,
            layout,
            shape,
            disks: manifest.disks.iter().map(find).collect(),
            unsaved: Mutex::default(),
        }
    }

    pub fn working(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.iter().flatten().filter(|disk| disk.is_ok())
    }

    pub fn lost_disks(&self) -> usize {
        self.disks.len() - self.working().count()
    }

    pub fn has(&self, disk: &Disk) -> bool {
        self.disks.iter().flatten().any(|own| own.index == disk.index)
    }

    /// The manifest, from whichever disk has it first.
    pub async fn manifest(&self) -> Result<Manifest, Failure> {
        if let Some(manifest) = self.unsaved.lock().clone() {
            return Ok(*manifest);
        }
        let (version, edition) = (self.version, (self.generation, self.revision));
        let mut disks: Vec<_> = self.disks.iter().flatten().collect();
        disks.sort_by_key(|disk| !disk.is_ok() || disk.queues.has_hung(disk.index));

        let mut asking = FuturesUnordered::new();
        let mut disks = disks.into_iter();
        loop {
            asking.extend(disks.next().map(|disk| {
                disk.run(Class::Start, 0, move |disk| durable::load::<Manifest>(&disk.manifest_path(version)))
            }));
            match tokio::time::timeout(MANIFEST_PATIENCE, asking.next()).await {
                Ok(Some(Ok(Some(manifest)))) if (manifest.generation, manifest.revision) == edition => {
                    return Ok(manifest);
                }
                Ok(None) => {
                    return Err(Failure::Damaged("a replica's manifest cannot be read on any disk".into()));
                }
                _ => {}
            }
        }
    }

    pub async fn save_manifest(&self, manifest: &Manifest) -> Result<(), FileError> {
        let saves = self.working().map(|disk| {
            let (version, manifest) = (self.version, manifest.clone());
            disk.write(Class::Bulk, 0, move |disk| durable::save(&disk.manifest_path(version), &manifest))
        });
        let outcomes = join_all(saves).await;
        if outcomes.is_empty() {
            return Err(std::io::Error::other("no disk works"))
                .at(format!("{}.manifest", self.version).as_ref());
        }
        outcomes.into_iter().collect()
    }

    pub async fn save_unsaved(&self) -> Result<(), FileError> {
        let Some(manifest) = self.unsaved.lock().clone() else { return Ok(()) };
        self.save_manifest(&manifest).await.inspect(|()| *self.unsaved.lock() = None)
    }

    /// Removes this generation, but for the manifests that `successor` has replaced. The manifests go first,
    /// so that a crash leaves either a whole replica or data that nobody claims.
    pub async fn remove_files(&self, successor: Option<&Self>) {
        let disks = || self.disks.iter().flatten();
        let manifests = disks().map(async |disk| {
            successor.is_some_and(|successor| successor.has(disk))
                || disk.remove(disk.manifest_path(self.version)).await
        });
        let data = disks().zip(join_all(manifests).await).map(async |(disk, is_unclaimed)| {
            if !(is_unclaimed && disk.remove(disk.data_path(self.version, self.generation)).await) {
                self.leave_on(disk);
            }
        });
        join_all(data).await;
    }

    /// Leaves this generation's files on `disk` for a sweep.
    pub fn leave_on(&self, disk: &Disk) {
        disk.remnants.lock().insert(Remnant { version: self.version, generation: self.generation });
    }
}

pub fn read_map(manifest: &Manifest) -> Result<BlockMap, Failure> {
    let count = |count: u32| u8::try_from(count).unwrap_or(0);
    let is_newer = || Failure::Damaged("its layout is from a newer release".into());
    let (shape, blocks) = match &manifest.layout {
        Some(manifest::Layout::Segment(layout)) => (Shape::Segment, &layout.blocks),
        Some(manifest::Layout::Mirror(layout)) => (Shape::Mirror(count(layout.copies)), &layout.blocks),
        Some(manifest::Layout::Parity(layout)) => (Shape::Parity(count(layout.data_blocks)), &layout.blocks),
        Some(manifest::Layout::Groups(layout)) => (
            Shape::with(count(layout.data_blocks), count(layout.width)).ok_or_else(is_newer)?,
            &layout.blocks,
        ),
        None => return Err(is_newer()),
    };
    let size = manifest.title.as_ref().map_or(0, |title| title.size_bytes);
    let map = BlockMap::new(shape, size, manifest.block_bytes, blocks.to_vec(), manifest.disks.len());
    match &manifest.layout {
        Some(manifest::Layout::Groups(GroupLayout { slots, .. })) if !slots.is_empty() => {
            map.and_then(|map| map.in_slots(slots.clone()))
        }
        _ => map,
    }
    .map_err(|cause| Failure::Damaged(cause.to_string()))
}

/// In a form that release 0.1.0 can read, where there is one.
pub fn write_map(map: &BlockMap) -> manifest::Layout {
    let blocks = Bytes::copy_from_slice(map.disks());
    match (map.shape(), map.slots()) {
        (Shape::Segment, None) => manifest::Layout::Segment(SegmentLayout { blocks }),
        (Shape::Mirror(copies), None) => {
            manifest::Layout::Mirror(MirrorLayout { blocks, copies: copies.into() })
        }
        (Shape::Parity(data), None) => {
            manifest::Layout::Parity(ParityLayout { blocks, data_blocks: data.into() })
        }
        (shape, slots) => manifest::Layout::Groups(GroupLayout {
            data_blocks: shape.data() as u32,
            width: shape.width() as u32,
            blocks,
            slots: slots.unwrap_or_default().into(),
        }),
    }
}

/// Later than `after`. Counting by the clock keeps it above any on a disk that is away.
pub fn next_number(after: u64) -> u64 {
    (after + 1).max(std::time::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_millis() as u64))
}
