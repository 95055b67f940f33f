//! Recognising the node's disks by the identity on each, wherever they are mounted.
//!
//! Each identity also lists where the others were last seen. An empty folder in such a place is a disk
//! that has not been mounted, and nothing is written there unless the operator says that it is new.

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
use tokio::time::Instant;

use crate::Plan;
use crate::disk::Disk;
use crate::disk::bay::{Bay, Occupant};
use crate::disk::queue::Queues;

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
    #[error("{0:?} has files in it, and a new disk must be empty")]
    NotEmpty(PathBuf),
    #[error("a node needs from 1 to {MAX_DISKS} disks that work")]
    Count,
    #[error("cannot start the disks' threads: {0}")]
    Threads(std::io::Error),
}

pub struct Disks {
    pub bays: Vec<Arc<Bay>>,
    /// The same on every disk, but for the disk's own id.
    pub identity: DiskIdentity,
}

pub fn identity_path(disk: &Path) -> PathBuf {
    disk.join("identity")
}

pub fn open_disks(node: &MemberName, plan: &Plan, queues: &Arc<Queues>) -> Result<Disks, DiskError> {
    let absolute = |paths: &[PathBuf]| {
        paths.iter().map(|path| std::path::absolute(path).at(path)).collect::<Result<Vec<_>, _>>()
    };
    let (mut paths, replacements) = (absolute(&plan.disks)?, absolute(&plan.replacements)?);
    if let Some((_, twice)) = paths.iter().enumerate().find(|(index, path)| paths[..*index].contains(path)) {
        return Err(DiskError::Twice(twice.clone()));
    }
    let mut found =
        paths.iter().map(|path| read_identity(node.as_str(), path)).collect::<Result<Vec<_>, _>>()?;

    let mut known: Vec<_> =
        found.iter().flatten().flatten().flat_map(|identity| identity.known.clone()).collect();
    known.sort_by(|one, other| (&one.disk, &one.path).cmp(&(&other.disk, &other.path)));
    known.dedup();
    let is_found = |found: &[Found], known: &KnownDisk| {
        found.iter().flatten().flatten().any(|own| own.disk == known.disk)
    };
    for added in known.iter().filter(|known| known.is_added) {
        if !is_found(&found, added) && !paths.contains(&path_of(added)) {
            found.push(read_identity(node.as_str(), &path_of(added))?);
            paths.push(path_of(added));
        }
    }
    if paths.len() > MAX_DISKS {
        return Err(DiskError::Count);
    }

    let identities = || found.iter().flatten().flatten();
    let cluster = identities().map(|identity| identity.cluster.clone()).max().unwrap_or_default();
    let (absent, gone): (Vec<_>, Vec<_>) = known
        .into_iter()
        .filter(|known| !is_found(&found, known))
        .partition(|known| paths.contains(&path_of(known)));

    let (mut bays, mut working) = (Vec::new(), Vec::new());
    for (number, (path, found)) in paths.iter().zip(&found).enumerate() {
        let was_here = absent.iter().find(|known| path_of(known) == *path).map(|known| known.disk.clone());
        let is_meant = replacements.contains(path);
        let occupant = match (found, was_here.filter(|_| !is_meant)) {
            (Ok(None), Some(id)) => {
                tracing::warn!(
                    ?path,
                    "a disk is missing; mount it, or put another in its place with `matinee disk replace`"
                );
                Occupant::Awaited(id)
            }
            (Ok(None), None) if !gone.is_empty() && !is_meant => {
                durable::create_folder(path)?;
                Occupant::Doubted { gone: gone.clone(), until: Instant::now() + plan.new_disk_grace }
            }
            (Ok(identity), _) => {
                Occupant::Disk(open_disk(path, identity.as_ref(), &cluster, queues, &working)?)
            }
            (Err(cause), id) => {
                tracing::error!(%cause, "a disk has failed, and is left untouched");
                Occupant::Unreadable(id)
            }
        };
        let bay = Bay::new(path.clone(), number >= plan.disks.len(), occupant);
        working.extend(bay.disk());
        bays.push(bay);
    }
    if working.is_empty() {
        return Err(found.into_iter().find_map(Result::err).map_or(DiskError::Count, DiskError::File));
    }
    for bay in bays.iter().filter(|bay| bay.is_doubted()) {
        tracing::error!(path = ?bay.path, "a --disk may be mistyped: {}", bay.status(|_| false).note);
    }
    for path in gone.iter().map(path_of).filter(|_| !bays.iter().any(|bay| bay.is_doubted())) {
        tracing::warn!(
            ?path,
            "a disk that this node had is no longer a --disk, and its replicas will do without it"
        );
    }

    let known = bays.iter().flat_map(|bay| bay.known()).collect();
    let shared = DiskIdentity { node: node.to_string(), cluster, known, disk: Bytes::new() };
    save_identities(&working, &identities().collect::<Vec<_>>(), &shared)?;
    Ok(Disks { bays, identity: shared })
}

/// Gives each of the `working` disks the `shared` identity, where that differs from what was `found` on it.
fn save_identities(
    working: &[Arc<Disk>],
    found: &[&DiskIdentity],
    shared: &DiskIdentity,
) -> Result<(), FileError> {
    let identity_of = |disk: &Disk| DiskIdentity { disk: disk.id.clone(), ..shared.clone() };
    let is_new = |disk: &Disk| found.iter().all(|old| old.disk != disk.id);

    // No disk is listed until it has an identity. Otherwise, after a start that was cut short, it would pass for one
    // that has not been mounted, and be awaited for ever.
    for disk in working.iter().filter(|disk| is_new(disk)) {
        durable::save(&identity_path(&disk.path), &DiskIdentity { known: Vec::new(), ..identity_of(disk) })?;
    }
    for disk in working.iter().filter(|disk| !found.contains(&&identity_of(disk))) {
        // A disk that is full or read-only keeps the identity that it has.
        match durable::save(&identity_path(&disk.path), &identity_of(disk)) {
            Err(cause) if !is_new(disk) => tracing::warn!(%cause, "a disk's identity cannot be updated"),
            saved => saved?,
        }
    }
    Ok(())
}

fn path_of(known: &KnownDisk) -> PathBuf {
    OsStr::from_bytes(&known.path).into()
}

/// A folder's identity if it has one, or why that cannot be read.
type Found = Result<Option<DiskIdentity>, FileError>;

/// The outer error stops the node, since the operator has made a mistake. The inner one is a bad disk.
pub fn read_identity(node: &str, path: &Path) -> Result<Found, DiskError> {
    match durable::load::<DiskIdentity>(&identity_path(path)) {
        Ok(Some(identity)) if identity.node != node => {
            Err(DiskError::NotOurs { path: path.into(), owner: identity.node })
        }
        Err(error @ FileError::Frame { cause: FrameError::Newer(_), .. }) => Err(error.into()),
        found => Ok(found),
    }
}

/// With no `identity` it is a new disk, whose own the caller must write. It blocks.
pub fn open_disk(
    path: &Path,
    identity: Option<&DiskIdentity>,
    cluster: &Bytes,
    queues: &Arc<Queues>,
    others: &[Arc<Disk>],
) -> Result<Arc<Disk>, DiskError> {
    durable::create_folder(&Disk::replicas_in(path))?;
    let lock = durable::lock(path)?;

    let id =
        identity.map_or_else(|| rand::random::<[u8; 16]>().to_vec().into(), |identity| identity.disk.clone());
    let is_foreign =
        identity.is_some_and(|identity| !identity.cluster.is_empty() && identity.cluster != cluster);
    if is_foreign || others.iter().any(|disk| disk.id == id) {
        return Err(DiskError::Stranger(path.into()));
    }
    let index = queues.add_disk().map_err(DiskError::Threads)?;
    Ok(Disk::new(id, path.into(), lock, index, queues.clone(), others)?.into())
}
