//! One generation of a replica, open: its map, its files, and every way to get at a block.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use matinee_model::stripe::{BlockMap, Class, Due, Place, Work, xor_into};
use parking_lot::Mutex;

use crate::context::Context;
use crate::disk::Disk;
use crate::disk::queue::ReadKey;
use crate::format::pieces;
use crate::format::placement::Placement;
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
pub struct Files(Vec<Mutex<Option<Arc<File>>>>);

impl Files {
    pub fn of(files: Vec<Arc<File>>) -> Arc<Self> {
        Arc::new(Self(files.into_iter().map(|file| Some(file).into()).collect()))
    }

    /// Has every disk open its file, and waits for none of them.
    pub fn open(placement: &Arc<Placement>) -> Arc<Self> {
        let files = Arc::new(Self(placement.disks.iter().map(|_| Mutex::default()).collect()));
        for (column, disk) in
            placement.disks.iter().enumerate().filter_map(|(column, disk)| Some((column, disk.as_ref()?)))
        {
            let (files, placement) = (files.clone(), placement.clone());
            drop(disk.run(Class::Start, 0, move |_| Ok(files.get(&placement, column).ok())));
        }
        files
    }

    pub fn opened(&self, column: usize) -> Option<Arc<File>> {
        self.0[column].lock().clone()
    }

    pub fn replace(&self, column: usize, file: Arc<File>) {
        *self.0[column].lock() = Some(file);
    }

    /// It blocks.
    fn get(&self, placement: &Placement, column: usize) -> io::Result<Arc<File>> {
        if let Some(file) = self.opened(column) {
            return Ok(file);
        }
        let disk = placement.disks[column].as_ref().ok_or(io::ErrorKind::NotFound)?;
        let file = Arc::new(File::open(disk.data_path(placement.version, placement.generation))?);
        self.replace(column, file.clone());
        Ok(file)
    }
}

impl Stripes {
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
        let (placement, files, context) = (self.placement.clone(), self.files.clone(), self.context.clone());

        let only_disk = self.disk_of(first).filter(|_| copies.len() == 1).cloned();
        let key = ReadKey::new(placement.version, placement.generation, first, &disks);
        let read = self.context.queues.read(
            Work { due, disks, bytes: first.length, read: Some(key) },
            move |disk| {
                let &(_, place) = copies.iter().find(|&&(own, _)| own == disk)?;
                let read = files.get(&placement, place.disk).and_then(|file| {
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
        let read = read.map(|result| result.ok().flatten());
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

    /// Makes `lost` from the rest of its group.
    pub fn rebuild(&self, lost: Place, due: Due) -> Attempt {
        xor_of(
            self.map.fellows(lost).into_iter().map(|fellow| self.fetch(fellow, due)).collect(),
            lost.length,
        )
    }

    /// Every way to the start of `range`, all queued at once. Parity is of use only in a group that is whole.
    pub fn every_way(&self, range: Range<u64>, due: Due, is_group_whole: bool) -> Vec<Attempt> {
        let copies = self.map.copies(range);
        let rebuilt = copies.first().filter(|_| is_group_whole).map(|&lost| self.rebuild(lost, due));
        copies.iter().map(|&copy| self.read(&[copy], due)).chain(rebuilt).collect()
    }
}

pub fn xor_of(parts: Vec<impl Future<Output = Option<Bytes>> + Send + 'static>, length: u64) -> Attempt {
    let sum = async move {
        let parts = join_all(parts)
            .await
            .into_iter()
            .collect::<Option<Vec<_>>>()
            .filter(|parts| !parts.is_empty())?;
        let mut sum = vec![0; length as usize];
        parts.iter().for_each(|part| xor_into(&mut sum, part));
        Some(sum.into())
    };
    sum.boxed()
}
