//! Going on with a pinned title after a restart.
//!
//! Such a replica keeps its drafts when its writer goes. Beside them is a checkpoint, which has its layout and says how
//! much is synced. They are all still drafts, so whoever does not know them may delete them, as release 0.1.0 does.

use std::path::PathBuf;
use std::sync::Arc;

use futures::future::join_all;
use matinee_model::Version;
use matinee_model::stripe::Class;
use matinee_proto::durable::{self, FileError};
use matinee_proto::internal::Checkpoint;
use matinee_proto::{Failure, Record};

use super::striper::Striper;
use crate::disk::Disk;
use crate::format::placement::{Placement, read_map};
use crate::{Store, Writer};

/// The drafts of a version that has a checkpoint, as they were found at the start.
pub struct Unfinished {
    pub version: Version,
    pub drafts: Vec<PathBuf>,
}

impl Store {
    /// The writers of the replicas that an earlier run left unfinished. What cannot go on is cleared away.
    pub async fn resume_all(self: &Arc<Self>) -> Vec<(Arc<Record>, Writer)> {
        let (mut resumed, all) = (Vec::new(), std::mem::take(&mut *self.unfinished.lock()));
        for unfinished in all {
            match self.resume(&unfinished).await {
                Ok(found) => resumed.push(found),
                Err(cause) => {
                    tracing::warn!(version = %unfinished.version, %cause, "an unfinished replica is begun afresh");
                    join_all(
                        self.disks()
                            .iter()
                            .flat_map(|disk| unfinished.on(disk).map(|path| disk.remove(path))),
                    )
                    .await;
                }
            }
        }
        resumed
    }

    async fn resume(self: &Arc<Self>, unfinished: &Unfinished) -> Result<(Arc<Record>, Writer), Failure> {
        let (version, lost) = (unfinished.version, || Failure::Damaged("some of its files are gone".into()));
        let load = move |disk: &Disk| durable::load::<Checkpoint>(&disk.checkpoint_path(version));
        let loaded = join_all(self.working().map(|disk| disk.run(Class::Bulk, 0, load))).await;
        // Any one of them is true, since it was written after the data had been synced on every disk.
        let latest = loaded.into_iter().flatten().flatten().max_by_key(|checkpoint| checkpoint.written_bytes);
        let Checkpoint { manifest, written_bytes } = latest.ok_or_else(lost)?;

        let manifest = manifest.filter(|manifest| manifest.cluster == self.cluster()).ok_or_else(lost)?;
        let (title, map) = (Arc::new(Record::required(manifest.title.clone())?), read_map(&manifest)?);
        let placement = Placement::read(version, &manifest, map.shape(), &self.disks());
        let draft_on = |disk: &Arc<Disk>| {
            let data = disk.data_path(version, manifest.generation).into_os_string();
            let is_data =
                |path: &PathBuf| path.as_os_str().as_encoded_bytes().starts_with(data.as_encoded_bytes());
            Some((disk.clone(), unfinished.on(disk).find(is_data)?))
        };
        let drafts = placement.disks.iter().map(|disk| draft_on(disk.as_ref()?)).collect::<Option<Vec<_>>>();
        let is_sound = title.version == version && written_bytes <= map.size() && placement.lost_disks() == 0;
        let drafts = drafts.filter(|_| is_sound).ok_or_else(lost)?;

        let written_bytes = map.group_at(written_bytes).start;
        let striper = Striper::reopen(self, placement, map, drafts, written_bytes).await;
        let striper = striper.map_err(|cause: FileError| Failure::Internal(cause.to_string()))?;
        Ok((title.clone(), self.writer(striper, self.space.occupy(title.size), Some(title), None)?))
    }
}

impl Unfinished {
    fn on(&self, disk: &Disk) -> impl Iterator<Item = PathBuf> + use<'_> {
        let folder = disk.replicas();
        self.drafts.iter().filter(move |path| path.parent() == Some(&folder)).cloned()
    }
}
