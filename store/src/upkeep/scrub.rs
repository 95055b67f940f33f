//! Checking every stored block of a replica against its checksum, and rewriting those that fail.
//!
//! The right bytes come from a mirror, from parity, or else from another node.

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use matinee_model::Version;
use matinee_model::stripe::{Class, Place};
use matinee_proto::Record;
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::Manifest;
use tokio::time::{Instant, sleep};

use crate::disk::Disk;
use crate::format::pieces;
use crate::format::stripes::Stripes;
use crate::upkeep::group::{Elsewhere, Group};
use crate::{Need, Replica, Store};

/// How much of a replica to scrub, and how gently.
pub struct Scrub {
    pub version: Version,
    /// Only the groups at these offsets, or else all.
    pub offsets: Option<BTreeSet<u64>>,
    /// After each group it rests this many times as long as the group took.
    pub rest: u32,
}

impl Store {
    pub(crate) async fn scrub(&self, Scrub { version, offsets, rest }: Scrub, elsewhere: &impl Elsewhere) {
        let Some(title) = self.title_at(version) else {
            return drop(self.context.agenda.lock().damaged.remove(&version));
        };
        let mut beyond_repair = BTreeSet::new();
        let Some(opened) = self.replica(version, Need::Complete).await.transpose() else { return };
        let mended = async { self.mend_files(opened.as_ref().ok()?).await };
        let (Some(()), Ok(replica)) = (mended.await, opened) else {
            // With no manifest there is nothing to mend by, so it must be copied again.
            return self.slot(version).iter().for_each(|slot| self.write_off(slot));
        };

        let mut offset = 0;
        while let Some(next) =
            offsets.as_ref().map_or(Some(offset), |offsets| offsets.range(offset..).next().copied())
            && next < title.size.0
            && self.holds(&replica.slot)
        {
            let (began, stripes) = (Instant::now(), replica.stripes());
            let class = if rest == 0 { Class::Bulk } else { Class::Scrub };
            if self.mend_group(&replica, &stripes, &title, next, class, elsewhere).await.is_none() {
                beyond_repair.insert(next);
            }
            offset = stripes.map.group_at(next).end;
            if rest > 0 {
                sleep(rest * began.elapsed()).await;
            }
        }

        let damaged = &mut self.context.agenda.lock().damaged;
        if beyond_repair.is_empty() {
            damaged.remove(&version);
        } else if damaged.insert(version, (title.name.clone(), beyond_repair)).is_none() {
            tracing::error!(title = title.name.as_str(), "a replica is damaged, and nothing can repair it");
        }
    }

    /// Puts back a manifest that has gone bad, and opens each data file by its name, making any that has gone.
    /// `None` if no disk has the manifest.
    async fn mend_files(&self, replica: &Replica) -> Option<()> {
        let _turn = replica.slot.turn.lock().await;
        let (stripes, version) = (replica.stripes(), replica.version());
        if !self.holds(&replica.slot) {
            return Some(());
        }
        let manifest = stripes.placement.manifest().await.ok()?;

        let disks = stripes
            .placement
            .disks
            .iter()
            .enumerate()
            .filter_map(|(column, disk)| Some((column, disk.as_ref().filter(|disk| disk.is_ok())?)));
        let mends = disks.map(|(column, disk)| {
            let manifest = manifest.clone();
            let mend = disk.write(Class::Bulk, 0, move |disk| {
                let data = disk.data_path(version, manifest.generation);
                let is_whole = data.exists()
                    && durable::load::<Manifest>(&disk.manifest_path(version))
                        .is_ok_and(|found| found.as_ref() == Some(&manifest));
                let file = open(&data)?;
                if !is_whole {
                    durable::save(&disk.manifest_path(version), &manifest)?;
                }
                Ok(file)
            });
            let files = &stripes.files;
            async move { mend.await.map(|file| files.replace(column, file.into())) }
        });
        join_all(mends).await;
        Some(())
    }

    /// `None` if the group's bytes can be had nowhere.
    async fn mend_group(
        &self,
        replica: &Replica,
        stripes: &Stripes,
        title: &Arc<Record>,
        offset: u64,
        class: Class,
        elsewhere: &impl Elsewhere,
    ) -> Option<()> {
        let mut group = Group::at(stripes, offset, stripes.context.queues.due_now(class));
        let in_service: Vec<_> =
            (0..group.places.len()).filter(|&column| stripes.is_in_service(group.places[column])).collect();
        let bad = group.read(&in_service).await;
        for (&column, bytes) in bad.iter().zip(group.get(&bad, title, elsewhere).await.ok()?) {
            self.rewrite(replica, stripes, group.places[column], bytes).await;
        }
        Some(())
    }

    /// A disk that fails at this is taken out of service, and then the replica is rebuilt without it.
    async fn rewrite(&self, replica: &Replica, stripes: &Stripes, place: Place, bytes: Bytes) {
        let _turn = replica.slot.turn.lock().await;
        let (version, generation) = (replica.version(), stripes.placement.generation);
        let is_current =
            self.holds(&replica.slot) && Arc::ptr_eq(&replica.slot.placement(), &stripes.placement);
        let Some(disk) = stripes.disk_of(place).filter(|_| is_current) else { return };

        let write = move |disk: &Disk| {
            let path = disk.data_path(version, generation);
            let file = open(&path)?;
            pieces::write(&file, place, version, &bytes).and_then(|()| file.sync_data()).at(&path)?;
            Ok(file)
        };
        if let Ok(file) = disk.write(Class::Bulk, place.length, write).await {
            stripes.files.replace(place.disk, file.into());
            tracing::warn!(%version, path = ?disk.path, offset = place.offset, "a bad block has been rewritten");
            self.space.edit(|condition| condition.upkeep.get_or_insert_default().mended_blocks += 1);
        }
    }
}

fn open(path: &Path) -> Result<File, FileError> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path).at(path)
}
