//! Finding out what the disks hold, at start-up or when one is mounted late, and clearing away what a crash left half done.
//!
//! A replica exists if any disk has its manifest, since manifests are written after all the data and
//! removed before any of it. Of its generations, the latest that has a manifest counts, in its latest revision.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use matinee_model::Version;
use matinee_proto::Record;
use matinee_proto::durable::{self, FileError};
use matinee_proto::frame::FrameError;
use matinee_proto::internal::Manifest;

use crate::disk::{CHECKPOINT, Disk, Health};
use crate::format::pieces;
use crate::format::placement::{Placement, read_map};
use crate::write::resume::Unfinished;

pub struct Found {
    pub title: Record,
    pub placement: Placement,
    /// A data file is absent or short, as when a disk returns with what the others have since removed.
    pub lacks_data: bool,
}

#[derive(Default)]
pub struct Files {
    pub manifests: Vec<PathBuf>,
    /// Each with its generation.
    pub data: Vec<(u64, PathBuf)>,
    pub drafts: Vec<PathBuf>,
    has_checkpoint: bool,
}

/// The node should have `expected` disks.
pub fn scan(disks: &[Arc<Disk>], expected: usize, cluster: &Bytes) -> (Vec<Found>, Vec<Unfinished>) {
    let mut versions = BTreeMap::<Version, Files>::new();
    for disk in disks {
        if let Err(cause) = list(disk, &mut versions) {
            tracing::error!(path = ?disk.path, %cause, "a disk cannot be listed");
            disk.set_health(Health::Unwritable);
        }
    }

    let all_disks_work = disks.iter().filter(|disk| disk.is_ok()).count() == expected;
    let (mut found, mut unfinished) = (Vec::new(), Vec::new());
    for (version, mut files) in versions {
        let drafts = std::mem::take(&mut files.drafts);
        if files.has_checkpoint && files.manifests.is_empty() {
            unfinished.push(Unfinished { version, drafts });
        } else {
            drafts.iter().for_each(|path| clear(path));
        }

        if !files.manifests.is_empty() {
            match examine(disks, cluster, version, &files) {
                Ok(replica) => found.push(replica),
                Err(cause) => {
                    tracing::warn!(%version, cause, "a replica cannot be served, and is left untouched")
                }
            }
        } else if all_disks_work {
            files.data.iter().for_each(|(_, path)| clear(path));
        }
    }
    (found, unfinished)
}

pub fn list(disk: &Disk, versions: &mut BTreeMap<Version, Files>) -> std::io::Result<()> {
    for entry in std::fs::read_dir(disk.replicas())? {
        let path = entry?.path();
        let name = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
        let Some((Ok(version), kind)) = name.map(|(version, kind)| (version.parse(), kind)) else { continue };
        match kind.strip_suffix(".data").map(str::parse) {
            Some(Ok(generation)) => versions.entry(version).or_default().data.push((generation, path)),
            _ if kind == "manifest" => versions.entry(version).or_default().manifests.push(path),
            _ if kind.ends_with(durable::DRAFT) => {
                let files = versions.entry(version).or_default();
                files.has_checkpoint |= kind == CHECKPOINT;
                files.drafts.push(path);
            }
            _ => {}
        }
    }
    Ok(())
}

pub fn examine(
    disks: &[Arc<Disk>],
    cluster: &Bytes,
    version: Version,
    files: &Files,
) -> Result<Found, String> {
    let (mut loaded, mut trouble) = (Vec::new(), "its manifest is gone".to_owned());
    for path in &files.manifests {
        match durable::load::<Manifest>(path) {
            Ok(manifest) => loaded.extend(manifest.map(|manifest| (path, manifest))),
            Err(cause @ FileError::Frame { cause: FrameError::Newer(_), .. }) => {
                return Err(cause.to_string());
            }
            Err(cause) => trouble = cause.to_string(),
        }
    }

    // A crash may have left a new generation, the commit mark or a new name on only some of the disks.
    let rank = |manifest: &&Manifest| {
        (
            manifest.generation,
            manifest.revision,
            manifest.title.as_ref().map(|title| (title.mark.is_some(), title.edits)),
        )
    };
    let manifest = loaded.iter().map(|(_, manifest)| manifest).max_by_key(rank).ok_or(trouble)?;
    let title = Record::required(manifest.title.clone()).map_err(|cause| cause.to_string())?;
    let map = read_map(manifest).map_err(|cause| cause.to_string())?;
    if manifest.cluster != cluster || title.version != version {
        return Err("its manifest is from another cluster or another title".into());
    }

    let placement = Placement::read(version, manifest, map.shape(), disks);
    let own: Vec<_> = placement.working().map(|disk| disk.manifest_path(version)).collect();
    let mut stale =
        own.iter().filter(|&path| !loaded.iter().any(|(other, found)| *other == path && found == manifest));
    match stale.try_for_each(|path| durable::save(path, manifest)) {
        Err(cause) => tracing::warn!(%cause, "a manifest cannot be brought up to date"),
        // Other generations go only while this one has all of its disks.
        Ok(()) if placement.lost_disks() == 0 => {
            files.manifests.iter().filter(|path| !own.contains(path)).for_each(|path| clear(path));
            let own: Vec<_> =
                placement.working().map(|disk| disk.data_path(version, manifest.generation)).collect();
            files.data.iter().filter(|(_, path)| !own.contains(path)).for_each(|(_, path)| clear(path));
        }
        Ok(()) => {}
    }

    let is_short = |(disk, bytes): (&Option<Arc<Disk>>, u64)| {
        let length = |disk: &Arc<Disk>| {
            disk.data_path(version, manifest.generation).metadata().map_or(0, |file| file.len())
        };
        disk.as_ref().is_some_and(|disk| length(disk) < pieces::file_length(bytes))
    };
    let lacks_data = placement.disks.iter().zip(map.ends_on_disks(placement.disks.len())).any(is_short);
    Ok(Found { title, placement, lacks_data })
}

pub fn clear(path: &Path) {
    if let Err(cause) = durable::remove(path) {
        tracing::warn!(%cause, "what a crash left cannot be cleared away");
    }
}
