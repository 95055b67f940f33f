//! Laying a replica out afresh: for another layout, or where its groups no longer suit the number of disks.
//!
//! It is read, through its redundancy if need be, and written as a new generation beside the old, so a crash at any point
//! leaves one of the two whole.

use std::sync::Arc;

use bytes::BytesMut;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use matinee_model::stripe::{Class, Layout};
use matinee_proto::Failure;

use crate::Store;
use crate::format::stripes::Stripes;
use crate::upkeep::chores::Chore;
use crate::upkeep::group::{Elsewhere, Group, Setback};

/// Written at once, so that all the disks are at work together.
const BATCH_BYTES: usize = 4 * 1024 * 1024;

impl Store {
    pub(crate) async fn restripe(
        &self,
        Chore { slot, title, layout }: &Chore,
        elsewhere: &impl Elsewhere,
    ) -> Result<(), Setback> {
        let source = Stripes::open(slot.placement(), self.context.clone()).await?;
        let old = source.placement.clone();
        let is_current = || self.holds(slot) && Arc::ptr_eq(&slot.placement(), &old);
        let unwritable = |cause| self.write_failure(title.size.0, cause);

        let mut striper = self.striper(slot.version, title.size, *layout, Some(&old), Class::Repair).await?;
        let loses_redundancy = striper.stripes.map.shape().tolerance() == 0 && old.shape.tolerance() > 0;
        if loses_redundancy && *layout != Layout::Segment && old.lost_disks() == 0 {
            return Err(Failure::Conflict("too few disks have room to protect it".into()).into());
        }

        let data: Vec<_> = (0..source.map.shape().data()).collect();
        let (mut groups, mut reads) = (source.map.groups(), FuturesOrdered::new());
        let (mut hasher, mut batch) = (blake3::Hasher::new(), BytesMut::new());
        while striper.received() < title.size.0 {
            if !is_current() {
                return Err(Failure::version_gone().into());
            }
            for offset in groups.by_ref().take(source.groups_at_once() - reads.len()) {
                let (mut group, data) =
                    (Group::at(&source, offset, self.context.queues.due_now(Class::Repair)), &data);
                reads.push_back(async move { group.get(data, title, elsewhere).await });
            }
            for block in reads.next().await.transpose()?.into_iter().flatten() {
                hasher.update(&block);
                batch.extend_from_slice(&block);
            }
            if batch.len() >= BATCH_BYTES || hasher.count() == title.size.0 {
                striper.append(batch.split().freeze()).await.map_err(unwritable)?;
            }
        }
        if hasher.finalize() != title.hash {
            return Err(Failure::Damaged("it does not match the title's hash".into()).into());
        }

        let _turn = slot.turn.lock().await;
        if !is_current() {
            return Err(Failure::version_gone().into());
        }
        let title = &self.record(slot.version).unwrap_or_else(|| title.clone());
        let (sealed, new) = (striper.seal(self.cluster(), title).await, &striper.stripes.placement);
        if sealed.is_err() {
            new.remove_files(Some(&old)).await;
        }
        let manifest = sealed.map_err(unwritable)?;

        // Once any manifest may have been replaced there is no way back, and the old files stay if one was not.
        let saved = new.save_manifest(&manifest).await;
        self.install(slot, striper.stripes.clone());
        self.context.agenda.lock().damaged.remove(&slot.version);
        if let Err(cause) = saved {
            *new.unsaved.lock() = Some(manifest.into());
            old.disks.iter().flatten().for_each(|disk| old.leave_on(disk));
            self.context.suspect(slot.version, 0);
            return Err(unwritable(cause).into());
        }
        old.remove_files(Some(new)).await;

        tracing::info!(title = title.name.as_str(), layout = %new.shape.layout(), disks = new.disks.len(), "a replica has been laid out afresh");
        Ok(())
    }
}
