//! Clearing away the files that were deleted or replaced while their disk was out of service.
//!
//! The list of them is in memory alone, since the scan at the next start finds them too.

use std::sync::Arc;

use matinee_proto::internal::holding::State;

use crate::disk::{Disk, Remnant};
use crate::{Slot, Store};

impl Store {
    pub(crate) async fn sweep(&self) {
        for disk in self.working() {
            let drafts = std::mem::take(&mut *disk.drafts.lock());
            drafts.into_iter().for_each(|draft| disk.discard(draft));

            let remnants = std::mem::take(&mut *disk.remnants.lock());
            for remnant in remnants {
                if !self.clear(&disk, remnant).await {
                    disk.remnants.lock().insert(remnant);
                }
            }
        }
    }

    /// Says whether it has gone.
    async fn clear(&self, disk: &Arc<Disk>, Remnant { version, generation }: Remnant) -> bool {
        let (manifest, data) = (disk.manifest_path(version), disk.data_path(version, generation));
        let Some(slot) = self.slot(version) else {
            return disk.remove(manifest).await && disk.remove(data).await;
        };
        // A file that blocks are being moved to is not yet claimed.
        let Ok(_working) = slot.working.try_lock() else { return false };
        let _turn = slot.turn.lock().await;
        if slot.placement().has(disk) && slot.placement().generation == generation {
            return true;
        }
        self.stands_alone(&slot).await
            && (slot.placement().has(disk) || disk.remove(manifest).await)
            && disk.remove(data).await
    }

    /// Whether a replica's present generation is whole on all of its disks, so that it needs no earlier one.
    async fn stands_alone(&self, slot: &Arc<Slot>) -> bool {
        let placement = slot.placement();
        self.edit(slot, |entry| entry.state == State::Complete) == Some(true)
            && placement.lost_disks() == 0
            && placement.save_unsaved().await.is_ok()
    }
}
