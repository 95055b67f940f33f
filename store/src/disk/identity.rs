//! Recognising the node's disks by the identity on each, wherever they are mounted.
//!
//! Each identity also lists where the others were last seen. An empty folder in such a place is a disk
//! that has not been mounted, and nothing is written there unless the operator says that it is new.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use matinee_model::MemberName;
use matinee_model::stripe::MAX_DISKS;
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::frame::FrameError;
use matinee_proto::internal::{DiskIdentity, KnownDisk};
use matinee_proto::v1::{DiskStatus, disk_status};

use crate::disk::Disk;
use crate::disk::queue::Queues;
use crate::{Observer, Plan};

#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{path:?} is a disk of the node {owner}; check --name and --disk")]
    NotOurs { path: PathBuf, owner: String },
    #[error("{0:?} is a copy of another of this node's disks, or is from another cluster")]
    Stranger(PathBuf),
    #[error("{0:?} is given as a --disk twice")]
    Twice(PathBuf),
    #[error("a node needs from 1 to {MAX_DISKS} disks that work")]
    Count,
    #[error("cannot start the disks' threads: {0}")]
    Threads(std::io::Error),
}

pub struct Disks {
    pub working: Vec<Arc<Disk>>,
    pub queues: Arc<Queues>,
    /// Of every disk that was asked for, in that order.
    pub statuses: Vec<DiskStatus>,
    /// The same on every disk, but for the disk's own id.
    pub identity: DiskIdentity,
}

pub fn identity_path(disk: &Path) -> PathBuf {
    disk.join("identity")
}

pub fn open_disks(node: &MemberName, plan: &Plan, observer: Arc<dyn Observer>) -> Result<Disks, DiskError> {
    let Plan { disks: paths, replacements, .. } = plan;
    if paths.len() > MAX_DISKS {
        return Err(DiskError::Count);
    }
    let absolute = |paths: &[PathBuf]| {
        paths.iter().map(|path| std::path::absolute(path).at(path)).collect::<Result<Vec<_>, _>>()
    };
    let (paths, replacements) = (absolute(paths)?, absolute(replacements)?);
    if let Some((_, twice)) = paths.iter().enumerate().find(|(index, path)| paths[..*index].contains(path)) {
        return Err(DiskError::Twice(twice.clone()));
    }
    let found = paths.iter().map(|path| read_identity(node, path)).collect::<Result<Vec<_>, _>>()?;

    let identities = || found.iter().filter_map(|found| found.as_ref().ok()?.as_ref());
    let cluster = identities().map(|identity| identity.cluster.clone()).max().unwrap_or_default();
    let is_absent = |known: &&KnownDisk| identities().all(|identity| identity.disk != known.disk);
    let absent: Vec<_> = identities().flat_map(|identity| &identity.known).filter(is_absent).collect();

    let places = absent.iter().map(|known| Path::new(OsStr::from_bytes(&known.path)));
    for path in places.filter(|place| paths.iter().all(|path| path != place)).collect::<BTreeSet<_>>() {
        tracing::warn!(
            ?path,
            "a disk that this node had is no longer a --disk, and its replicas will do without it"
        );
    }

    let mut disks = Disks {
        working: Vec::new(),
        queues: Queues::start(paths.len(), plan.disk_rate, observer).map_err(DiskError::Threads)?,
        statuses: Vec::new(),
        identity: DiskIdentity { node: node.to_string(), cluster, ..Default::default() },
    };
    for (path, found) in paths.iter().zip(&found) {
        let path_bytes = Bytes::copy_from_slice(path.as_os_str().as_bytes());
        let was_here = absent.iter().find(|known| known.path == path_bytes && !replacements.contains(path));
        let (id, state) = match (found, was_here) {
            (Ok(Some(identity)), _) => (Some(disks.add(path, Some(identity))?), disk_status::State::Ok),
            (Ok(None), None) => (Some(disks.add(path, None)?), disk_status::State::Ok),
            (Ok(None), Some(known)) => {
                tracing::warn!(?path, "a disk is missing; mount it, or name the folder with --replace-disk");
                (Some(known.disk.clone()), disk_status::State::Missing)
            }
            (Err(cause), known) => {
                tracing::error!(%cause, "a disk has failed, and is left untouched");
                (known.map(|known| known.disk.clone()), disk_status::State::Failed)
            }
        };
        disks.identity.known.extend(id.map(|disk| KnownDisk { disk, path: path_bytes }));
        disks.statuses.push(DiskStatus { path: path.to_string_lossy().into_owned(), state: state.into() });
    }
    if disks.working.is_empty() {
        return Err(found.into_iter().find_map(Result::err).map_or(DiskError::Count, DiskError::File));
    }

    for disk in &disks.working {
        let identity = DiskIdentity { disk: disk.id.clone(), ..disks.identity.clone() };
        if identities().any(|old| *old == identity) {
            continue;
        }
        // A disk that is full or read-only keeps the identity that it has.
        match durable::save(&identity_path(&disk.path), &identity) {
            Err(cause) if identities().any(|old| old.disk == disk.id) => {
                tracing::warn!(%cause, "a disk's identity cannot be updated")
            }
            saved => saved?,
        }
    }
    Ok(disks)
}

/// The outer error stops the node, since the operator has made a mistake. The inner one is a bad disk.
fn read_identity(
    node: &MemberName,
    path: &Path,
) -> Result<Result<Option<DiskIdentity>, FileError>, DiskError> {
    match durable::load::<DiskIdentity>(&identity_path(path)) {
        Ok(Some(identity)) if identity.node != node.as_str() => {
            Err(DiskError::NotOurs { path: path.into(), owner: identity.node })
        }
        Err(error @ FileError::Frame { cause: FrameError::Newer(_), .. }) => Err(error.into()),
        found => Ok(found),
    }
}

impl Disks {
    fn add(&mut self, path: &Path, identity: Option<&DiskIdentity>) -> Result<Bytes, DiskError> {
        durable::create_folder(&Disk::replicas_in(path))?;
        let lock = durable::lock(path)?;

        let id = identity
            .map_or_else(|| rand::random::<[u8; 16]>().to_vec().into(), |identity| identity.disk.clone());
        let is_foreign = identity.is_some_and(|identity| {
            !identity.cluster.is_empty() && identity.cluster != self.identity.cluster
        });
        if is_foreign || self.working.iter().any(|disk| disk.id == id) {
            return Err(DiskError::Stranger(path.into()));
        }
        let disk = Disk::new(
            id.clone(),
            path.into(),
            lock,
            self.statuses.len(),
            self.queues.clone(),
            &self.working,
        )?;
        self.working.push(disk.into());
        Ok(id)
    }
}
