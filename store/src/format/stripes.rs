//! One generation of a replica, open: its map, its files, and every way to get at a block.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use matinee_model::stripe::{BlockMap, Class, Due, Place, Shape, Work};
use matinee_proto::Failure;
use parking_lot::Mutex;

use crate::context::Context;
use crate::disk::Disk;
use crate::disk::queue::ReadKey;
use crate::format::pieces;
use crate::format::placement::{Placement, read_map};
use crate::read::buffers::Buffer;

/// Verified bytes, or `None` if they could not be had this way.
pub type Attempt = BoxFuture<'static, Option<Bytes>>;

pub struct Stripes {
    pub placement: Arc<Placement>,
    pub map: BlockMap,
    pub context: Arc<Context>,
    pub files: Arc<Files>,
}

/// A data file on each of the placement's disks. One that is open stays readable after it has been removed.
///
/// A job on a disk's queue must not keep these alive, or one disk that hangs would hold the others' files open.
pub struct Files(Vec<Mutex<Option<Arc<File>>>>);

impl Files {
    pub fn of(files: Vec<Arc<File>>) -> Arc<Self> {
        Arc::new(Self(files.into_iter().map(|file| Some(file).into()).collect()))
    }

    /// Has every disk open its file, and waits for none of them.
    pub fn open(placement: &Arc<Placement>) -> Arc<Self> {
        let files = Arc::new(Self(placement.disks.iter().map(|_| Mutex::default()).collect()));
        for (column, disk) in placement.disks.iter().enumerate() {
            if let Some(disk) = disk.as_ref().filter(|disk| disk.is_readable()) {
                let (files, placement) = (Arc::downgrade(&files), placement.clone());
                drop(disk.run(Class::Start, 0, move |_| Ok(Self::get(&files, &placement, column).is_ok())));
            }
        }
        files
    }

    pub fn opened(&self, column: usize) -> Option<Arc<File>> {
        self.0[column].lock().clone()
    }

    pub fn replace(&self, column: usize, file: Arc<File>) {
        *self.0[column].lock() = Some(file);
    }

    /// `None` if nobody reads them any more. It blocks.
    fn get(files: &Weak<Self>, placement: &Placement, column: usize) -> io::Result<Option<Arc<File>>> {
        match files.upgrade().map(|files| files.opened(column)) {
            Some(None) => {}
            known => return Ok(known.flatten()),
        }
        let disk = placement.disks[column].as_ref().ok_or(io::ErrorKind::NotFound)?;
        let file = Arc::new(File::open(disk.data_path(placement.version, placement.generation))?);
        files.upgrade().inspect(|files| files.replace(column, file.clone()));
        Ok(Some(file))
    }
}

impl Stripes {
    pub async fn open(placement: Arc<Placement>, context: Arc<Context>) -> Result<Arc<Self>, Failure> {
        let files = Files::open(&placement);
        Ok(Arc::new(Self { map: read_map(&placement.manifest().await?)?, placement, context, files }))
    }

    /// The same where the map is known.
    pub fn with(placement: Arc<Placement>, map: BlockMap, context: Arc<Context>) -> Arc<Self> {
        Arc::new(Self { files: Files::open(&placement), placement, map, context })
    }

    pub fn is_readable(&self, place: Place) -> bool {
        self.disk_of(place).is_some_and(|disk| disk.is_readable())
    }

    pub fn disk_of(&self, place: Place) -> Option<&Arc<Disk>> {
        self.placement.disks[place.disk].as_ref()
    }

    pub fn is_in_service(&self, place: Place) -> bool {
        self.disk_of(place).is_some_and(|disk| disk.is_ok())
    }

    pub fn has_hung(&self, place: Place) -> bool {
        self.disk_of(place).is_some_and(|disk| self.context.queues.has_hung(disk.index))
    }

    /// How long a read of `class` would wait at each of `places`, in reads. It is infinite out of service.
    pub fn waits(&self, places: &[Place], class: Class) -> Vec<f64> {
        let working = |place: &Place| self.disk_of(*place).filter(|disk| disk.is_ok()).map(|disk| disk.index);
        let disks: Vec<_> = places.iter().map(working).collect();
        let mut lengths = self
            .context
            .queues
            .lengths(&disks.iter().flatten().copied().collect::<Vec<_>>(), class)
            .into_iter();
        disks.iter().map(|disk| disk.and_then(|_| lengths.next()).unwrap_or(f64::INFINITY)).collect()
    }

    /// Skips the queue, where all of `places` can be read with no risk of blocking.
    fn read_cached(&self, places: &[Place]) -> Option<Bytes> {
        if self.context.queues.is_imitating() {
            return None;
        }
        let mut data = Buffer::new(places.iter().map(|place| place.length).sum());
        let mut rest = data.as_mut();
        for &place in places {
            let (file, part) = (self.files.opened(place.disk)?, rest.split_off_mut(..place.length as usize)?);
            let read = pieces::read_cached(&file, place, self.placement.version, part)?;
            read.inspect_err(|cause| self.context.note_bad_block(&self.placement, place, cause)).ok()?;
        }
        Some(data.freeze())
    }

    /// The same for a range of the title.
    pub fn read_all_cached(&self, mut range: Range<u64>) -> Option<Bytes> {
        let mut places = Vec::new();
        while !range.is_empty() {
            let place = self.map.copies(range.clone()).into_iter().find(|&copy| self.is_in_service(copy))?;
            range.start += place.length;
            places.push(place);
        }
        self.read_cached(&places)
    }

    /// Queues a read at once, for whichever of `copies` can serve it soonest. A scrub reads the disk itself.
    pub fn read(&self, copies: &[Place], due: Due) -> Attempt {
        let copies: Vec<_> =
            copies.iter().filter_map(|&place| Some((self.disk_of(place)?.index, place))).collect();
        let Some(&(_, first)) = copies.first() else { return std::future::ready(None).boxed() };
        let disks: Vec<_> = copies.iter().map(|&(disk, _)| disk).collect();
        let (placement, files, context) =
            (self.placement.clone(), Arc::downgrade(&self.files), self.context.clone());

        let only_disk = self.disk_of(first).filter(|_| copies.len() == 1).cloned();
        let key = ReadKey::new(placement.version, placement.generation, first, &disks);
        let read = self.context.queues.read(
            Work { due, disks, bytes: first.length, read: Some(key) },
            move |disk| {
                let &(_, place) = copies.iter().find(|&&(own, _)| own == disk)?;
                let read = Files::get(&files, &placement, place.disk).transpose()?.and_then(|file| {
                    if due.class == Class::Scrub {
                        pieces::forget_cached(&file, place);
                    }
                    pieces::read(&file, place, placement.version)
                });
                match read {
                    Err(cause) if due.class != Class::Scrub => {
                        context.note_bad_block(&placement, place, &cause)
                    }
                    read => return read.ok(),
                }
                None
            },
        );
        let files = self.files.clone();
        let read = read.map(move |result| {
            drop(files);
            result.ok().flatten()
        });
        let Some(disk) = only_disk else { return read.boxed() };
        let unless_hung = async move {
            tokio::select! {
                biased;
                bytes = read => bytes,
                () = disk.hung() => None,
            }
        };
        unless_hung.boxed()
    }

    /// The same, from the page cache if it is there.
    pub fn fetch(&self, place: Place, due: Due) -> Attempt {
        self.read_cached(&[place])
            .map_or_else(|| self.read(&[place], due), |bytes| std::future::ready(Some(bytes)).boxed())
    }

    /// Makes the data at `lost` from whichever of the rest of its group come first.
    pub fn rebuild(&self, lost: Place, due: Due) -> Attempt {
        let row = self.map.row(lost);
        let column = row.iter().position(|place| place.disk == lost.disk);
        let read = |&place: &Place| match place.length {
            0 => std::future::ready(Some(Bytes::new())).boxed(),
            _ if place.disk == lost.disk || !self.is_readable(place) => std::future::ready(None).boxed(),
            _ => self.fetch(place, due),
        };
        let data = data_of(self.map.shape(), row.iter().map(read).collect());
        async move { Some(data.await?.get(column?)?.slice(..lost.length as usize)) }.boxed()
    }

    /// Every way to the start of `range`, all queued at once. Parity is of use only in a group that is whole.
    pub fn every_way(&self, range: Range<u64>, due: Due, is_group_whole: bool) -> Vec<Attempt> {
        let copies = self.map.copies(range);
        let rebuilt = copies
            .first()
            .filter(|_| is_group_whole && self.map.shape().has_parity())
            .map(|&lost| self.rebuild(lost, due));
        copies.iter().map(|&copy| self.read(&[copy], due)).chain(rebuilt).collect()
    }
}

/// A group's data blocks, as soon as enough of the `reads` of all its blocks have come. They may end in further zeros.
pub async fn data_of(shape: Shape, reads: Vec<Attempt>) -> Option<Vec<Bytes>> {
    let mut blocks = vec![None; reads.len()];
    let numbered = reads.into_iter().enumerate().map(|(column, read)| read.map(move |bytes| (column, bytes)));
    let mut reads: FuturesUnordered<_> = numbered.collect();
    while blocks.iter().flatten().count() < shape.data() {
        let (column, bytes) = reads.next().await?;
        blocks[column] = bytes;
    }
    for (column, bytes) in shape.recover(&blocks)? {
        blocks[column] = Some(bytes.into());
    }
    blocks.into_iter().take(shape.data()).collect()
}
