//! Finding out at start-up what the disks hold, and clearing away what a crash left half done.
//!
//! A replica exists if any disk has its manifest, since manifests are written after all the data and
//! removed before any of it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use matinee_model::Version;
use matinee_proto::Record;
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::Manifest;

use super::disk::Disk;
use super::identity::Disks;
use super::replica::map_of;

/// A replica whose disks are all here.
pub struct Found {
    pub title: Record,
    pub disks: Vec<Arc<Disk>>,
}

#[derive(Default)]
struct Files {
    manifests: Vec<PathBuf>,
    data: Vec<PathBuf>,
}

pub fn scan(disks: &Disks) -> Result<Vec<Found>, FileError> {
    let mut versions = BTreeMap::<Version, Files>::new();
    for disk in &disks.working {
        let folder = disk.replicas();
        for entry in std::fs::read_dir(&folder).at(&folder)? {
            let path = entry.at(&folder)?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
            let Some((Ok(version), kind)) = name.map(|(version, kind)| (version.parse(), kind)) else {
                continue;
            };
            match kind {
                "manifest" => versions.entry(version).or_default().manifests.push(path),
                "data" => versions.entry(version).or_default().data.push(path),
                _ if kind.ends_with(durable::DRAFT) => durable::remove(&path)?,
                _ => {}
            }
        }
    }

    let all_disks_work = disks.working.len() == disks.statuses.len();
    let mut found = Vec::new();
    for (version, files) in versions {
        if !files.manifests.is_empty() {
            match examine(disks, version, &files) {
                Ok(replica) => found.push(replica),
                Err(cause) => {
                    tracing::warn!(%version, cause, "a replica cannot be served, and is left untouched")
                }
            }
        } else if all_disks_work {
            files.data.iter().try_for_each(|path| durable::remove(path))?;
        }
    }
    Ok(found)
}

fn examine(disks: &Disks, version: Version, files: &Files) -> Result<Found, String> {
    // A crash may have left the commit mark on only some of the disks.
    let mut best = Err("its manifest is gone".to_owned());
    for path in &files.manifests {
        match durable::load::<Manifest>(path) {
            Ok(Some(manifest)) if manifest.title.as_ref().is_some_and(|title| title.mark.is_some()) => {
                best = Ok(manifest);
                break;
            }
            Ok(manifest) => best = manifest.map_or(best, Ok),
            Err(cause) => best = best.map_err(|_| cause.to_string()),
        }
    }

    let manifest = best?;
    let title = Record::required(manifest.title.clone()).map_err(|cause| cause.to_string())?;
    map_of(&manifest).map_err(|cause| cause.to_string())?;
    if manifest.cluster != disks.identity.cluster || title.version != version {
        return Err("its manifest is from another cluster or another title".into());
    }

    let holds_data = |disk: &&Arc<Disk>| files.data.contains(&disk.data_path(version));
    let own = manifest
        .disks
        .iter()
        .map(|id| disks.working.iter().find(|disk| disk.id == *id).filter(holds_data).cloned());
    let own: Vec<_> = own
        .collect::<Option<_>>()
        .ok_or_else(|| format!("part of {:?} is missing from the disks", title.name.as_str()))?;

    for path in
        own.iter().map(|disk| disk.manifest_path(version)).filter(|path| !files.manifests.contains(path))
    {
        if let Err(cause) = durable::save(&path, &manifest) {
            tracing::warn!(%cause, "a manifest that a crash left out cannot be written");
        }
    }
    Ok(Found { title, disks: own })
}
