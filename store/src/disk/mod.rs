//! One disk: a folder, its health, and the way to its queue.

pub mod bay;
pub mod changes;
pub mod identity;
pub mod queue;
pub mod reservation;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use matinee_model::Version;
use matinee_model::stripe::Class;
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::DiskIdentity;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::watch;

use crate::disk::queue::Queues;

/// What follows the version in the name of a checkpoint.
pub const CHECKPOINT: &str = "checkpoint.draft";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Ok,
    /// Its identity has gone, as when it is unmounted.
    Missing,
    /// It has not answered for a long time.
    Hung,
    /// A write has failed, as on a disk that has turned read-only. It is still read as a last resort.
    Unwritable,
}

/// A generation of a replica that is no longer wanted, and whose files could not yet be removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Remnant {
    pub version: Version,
    pub generation: u64,
}

/// What a disk is on. It may share it with the node's other disks.
#[derive(Default)]
pub struct FileSystem {
    pub device: u64,
    /// What the files of parts take of it, or are about to.
    pub part_bytes: AtomicU64,
    /// Held while one of those files is changed.
    pub part_changes: Mutex<()>,
}

pub struct Disk {
    pub id: Bytes,
    pub path: PathBuf,
    /// Its place in `queues`.
    pub index: usize,
    pub queues: Arc<Queues>,
    health: watch::Sender<Health>,
    pub file_system: Arc<FileSystem>,
    /// The bytes that were free there at the last look, or taken by parts, which give way.
    pub free_bytes: AtomicU64,
    /// What replicas that are being written have yet to put on this disk.
    pub reserved_bytes: AtomicU64,
    pub remnants: Mutex<BTreeSet<Remnant>>,
    /// Those that could not be removed, as it was away.
    pub drafts: Mutex<Vec<PathBuf>>,
    /// It is still read, until its blocks are on other disks.
    pub is_leaving: AtomicBool,
    lock: Mutex<Option<std::fs::File>>,
}

impl Disk {
    pub fn new(
        id: Bytes,
        path: PathBuf,
        lock: std::fs::File,
        index: usize,
        queues: Arc<Queues>,
        others: &[Arc<Self>],
    ) -> Result<Self, FileError> {
        let device = std::os::unix::fs::MetadataExt::dev(&path.metadata().at(&path)?);
        let shared = others.iter().map(|other| &other.file_system).find(|other| other.device == device);
        let file_system =
            shared.cloned().unwrap_or_else(|| FileSystem { device, ..Default::default() }.into());
        let disk = Self {
            id,
            path,
            index,
            queues,
            health: watch::Sender::new(Health::Ok),
            file_system,
            free_bytes: 0.into(),
            reserved_bytes: 0.into(),
            remnants: Mutex::default(),
            drafts: Mutex::default(),
            is_leaving: false.into(),
            lock: Some(lock).into(),
        };
        disk.measure()?;
        Ok(disk)
    }

    pub fn replicas_in(disk: &Path) -> PathBuf {
        disk.join("replicas")
    }

    pub fn replicas(&self) -> PathBuf {
        Self::replicas_in(&self.path)
    }

    pub fn data_path(&self, version: Version, generation: u64) -> PathBuf {
        self.replicas().join(format!("{version}.{generation}.data"))
    }

    pub fn manifest_path(&self, version: Version) -> PathBuf {
        self.replicas().join(format!("{version}.manifest"))
    }

    pub fn checkpoint_path(&self, version: Version) -> PathBuf {
        self.replicas().join(format!("{version}.{CHECKPOINT}"))
    }

    pub fn health(&self) -> Health {
        *self.health.borrow()
    }

    pub fn is_ok(&self) -> bool {
        self.health() == Health::Ok && !self.is_leaving.load(Ordering::Relaxed)
    }

    /// Whether its folder still has this disk in it, and is not the bare mount point. The watch finds out only within a
    /// second, so whatever would put a new name at the folder's top asks first. It blocks.
    pub fn is_in_place(&self) -> Result<bool, FileError> {
        let found = durable::load::<DiskIdentity>(&identity::identity_path(&self.path))?;
        Ok(found.is_some_and(|identity| identity.disk == self.id))
    }

    pub fn is_being_emptied(&self) -> bool {
        self.is_readable() && self.is_leaving.load(Ordering::Relaxed)
    }

    /// Ends its service for good, and lets go of its folder.
    pub fn retire(&self) {
        self.is_leaving.store(true, Ordering::Relaxed);
        self.health.send_if_modified(|health| {
            *health != Health::Hung && std::mem::replace(health, Health::Missing) != Health::Missing
        });
        self.unlock();
    }

    pub fn unlock(&self) {
        self.lock.lock().take();
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.health(), Health::Ok | Health::Unwritable)
    }

    pub fn set_health(&self, health: Health) {
        match (self.health.send_replace(health), health) {
            (before, _) if before == health => {}
            (_, Health::Ok) => tracing::info!(path = ?self.path, "a disk is back"),
            _ => tracing::error!(path = ?self.path, ?health, "a disk is out of service"),
        }
    }

    /// Returns once the disk has been found to hang.
    pub async fn hung(&self) {
        self.health.subscribe().wait_for(|&health| health == Health::Hung).await.ok();
    }

    pub fn shares_file_system(&self, other: &Self) -> bool {
        self.file_system.device == other.file_system.device
    }

    /// What parts take of its file system.
    pub fn part_bytes(&self) -> u64 {
        self.file_system.part_bytes.load(Ordering::SeqCst)
    }

    /// Looks how much is free or taken by parts. It blocks.
    ///
    /// If parts come or go meanwhile the sum errs upwards, so that they never get a replica refused.
    pub fn measure(&self) -> Result<u64, FileError> {
        let part_bytes = self.part_bytes();
        let statistics = rustix::fs::statvfs(&self.path).map_err(io::Error::from).at(&self.path)?;
        let unused_bytes = statistics.f_bavail.saturating_mul(statistics.f_frsize);
        let free_bytes = unused_bytes.saturating_add(part_bytes.max(self.part_bytes()));
        self.free_bytes.store(free_bytes, Ordering::Relaxed);
        Ok(free_bytes)
    }

    /// Queues `work` at once. It runs even if nobody waits for the result, which is an error if the disk hangs.
    pub fn run<T, Work>(
        self: &Arc<Self>,
        class: Class,
        bytes: u64,
        work: Work,
    ) -> impl Future<Output = Result<T, FileError>> + use<T, Work>
    where
        T: Send + 'static,
        Work: FnOnce(&Self) -> Result<T, FileError> + Send + 'static,
    {
        let (disk, owner) = (self.clone(), self.clone());
        let result = self.queues.run(self.index, self.queues.due_now(class), bytes, move || work(&owner));
        async move {
            tokio::select! {
                biased;
                result = result => result.unwrap_or_else(|_| Err(io::Error::from(ErrorKind::ResourceBusy)).at(&disk.path)),
                () = disk.hung() => Err(io::Error::other("the disk does not answer")).at(&disk.path),
            }
        }
    }

    /// The same for work that changes the disk. A failure that is the disk's own takes it out of service.
    pub fn write<T, Work>(
        self: &Arc<Self>,
        class: Class,
        bytes: u64,
        work: Work,
    ) -> impl Future<Output = Result<T, FileError>> + use<T, Work>
    where
        T: Send + 'static,
        Work: FnOnce(&Self) -> Result<T, FileError> + Send + 'static,
    {
        self.run(class, bytes, |disk| {
            work(disk).inspect_err(|error| {
                if disk.is_ok() && is_disks_fault(error) {
                    tracing::error!(%error, "a disk cannot be written");
                    disk.set_health(Health::Unwritable);
                }
            })
        })
    }

    /// Removes a draft soon, or else leaves it for a sweep. One on a disk that has just been unmounted only seems to be gone.
    pub fn discard(self: &Arc<Self>, draft: PathBuf) {
        drop(self.run(Class::Bulk, 0, |disk| {
            if durable::remove(&draft).is_err() || !disk.replicas().exists() {
                disk.drafts.lock().push(draft);
            }
            Ok(())
        }));
    }

    /// Removes a replica's file, if the disk is in service, and says whether it has gone for good.
    pub async fn remove(self: &Arc<Self>, path: PathBuf) -> bool {
        let remove =
            move |disk: &Self| durable::remove(&path).and_then(|()| durable::sync_folder(&disk.replicas()));
        let warn = |cause: &FileError| tracing::warn!(%cause, "a replica's file cannot be removed");
        self.is_ok() && self.write(Class::Bulk, 0, remove).await.inspect_err(warn).is_ok()
    }
}

pub fn is_full(error: &FileError) -> bool {
    matches!(error, FileError::Io { cause, .. } if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

/// A disk that is full is sound, and so is one whose process is short of files or memory.
pub fn is_disks_fault(error: &FileError) -> bool {
    let FileError::Io { cause, .. } = error else { return true };
    !is_full(error)
        && !matches!(Errno::from_io_error(cause), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}
