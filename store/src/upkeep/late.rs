//! Finding out what is on a disk that has come after the start, and joining it to the replicas that it belongs to.

use std::collections::BTreeMap;
use std::sync::Arc;

use matinee_model::Version;
use matinee_model::stripe::Class;
use matinee_proto::durable::At;
use matinee_proto::internal::Manifest;

use crate::disk::{Disk, Remnant};
use crate::format::placement::{Placement, read_map};
use crate::format::stripes::Stripes;
use crate::upkeep::scan::{self, Files};
use crate::{Slot, Store};

impl Store {
    /// `put_in_service` is called once the disk has been listed, since whatever is written from then on is no leftover.
    pub(crate) async fn take_up(&self, disk: &Arc<Disk>, put_in_service: impl FnOnce()) {
        let (parts, owner) = (self.parts.clone(), disk.clone());
        let listing = disk.write(Class::Bulk, 0, move |disk| {
            let mut versions = BTreeMap::new();
            parts.add_disk(&owner);
            scan::list(disk, &mut versions).at(&disk.path)?;
            versions.values().flat_map(|files| &files.drafts).for_each(|path| scan::clear(path));
            Ok(versions)
        });
        let versions = listing.await.unwrap_or_default();
        put_in_service();

        let incomplete: Vec<_> =
            self.index.lock().census.on(|placement| placement.lost_disks() > 0).collect();
        for slot in incomplete.into_iter().filter_map(|version| self.slot(version)) {
            self.rebind(&slot).await;
        }
        for (version, files) in versions {
            if self.slot(version).is_none() && !files.manifests.is_empty() {
                self.adopt(disk, version, files).await;
            } else {
                // The sweep spares what is in use.
                let generations = files.data.iter().map(|&(generation, _)| generation);
                disk.remnants.lock().extend(generations.map(|generation| Remnant { version, generation }));
            }
        }
    }

    /// Gives a replica any of its disks that the node has taken up since it was placed.
    pub(crate) async fn rebind(&self, slot: &Arc<Slot>) {
        let (_turn, old) = (slot.turn.lock().await, slot.placement());
        if old.lost_disks() == 0 || self.working().all(|disk| old.has(&disk)) {
            return;
        }
        let Ok(manifest) = old.manifest().await else { return };
        let new = self.place_anew(&old, &manifest);
        if new.working().any(|disk| !old.has(disk))
            && let Ok(map) = read_map(&manifest)
        {
            *new.unsaved.lock() = old.unsaved.lock().clone();
            self.install(slot, Stripes::with(new.into(), map, self.context.clone()));
        }
    }

    /// What `manifest` makes of the `old` placement, on the disks of today and any that only `old` still knows.
    pub(super) fn place_anew(&self, old: &Placement, manifest: &Manifest) -> Placement {
        let known: Vec<_> = self.disks().into_iter().chain(old.disks.iter().flatten().cloned()).collect();
        Placement::read(old.version, manifest, old.shape, &known)
    }

    /// Only this disk knows of it. The leader says whether it has been deleted.
    async fn adopt(&self, disk: &Arc<Disk>, version: Version, files: Files) {
        let (disks, cluster) = (self.disks(), self.cluster());
        match disk.run(Class::Bulk, 0, move |_| Ok(scan::examine(&disks, &cluster, version, &files))).await {
            Ok(Ok(found)) => self.insert_found(found),
            Ok(Err(cause)) => {
                tracing::warn!(%version, cause, "a replica cannot be served, and is left untouched")
            }
            Err(_) => {}
        }
    }
}
