//! Laying replicas out afresh: when a disk has been lost or added, and when `auto` changes its mind.
//!
//! One way serves all three. The replica is read, through its redundancy if need be, and written as a new
//! generation beside the old, so a crash at any point leaves one of the two whole.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::BytesMut;
use matinee_model::stripe::{Class, Layout, choose_mirrors};
use matinee_proto::internal::holding::State;
use matinee_proto::{Failure, Record};

use crate::format::placement::read_map;
use crate::index::Entry;
use crate::read::reading::{Pace, Reading};
use crate::{Need, Slot, Store};

/// Written at once, so that all the disks are at work together.
const BATCH_BYTES: usize = 4 * 1024 * 1024;

/// A replica that should be laid out afresh.
pub struct Chore {
    pub slot: Arc<Slot>,
    pub title: Arc<Record>,
    pub layout: Layout,
}

impl Store {
    /// The replicas that have lost a disk and can be rebuilt. Those that cannot are stranded until it returns.
    pub(crate) async fn rebuilds(&self) -> Vec<Chore> {
        let ailing = self.chores(
            |entry| entry.state == State::Stranded || entry.slot.placement().lost_disks() > 0,
            |entry| entry.slot.placement().layout,
        );
        let mut rebuilds = Vec::new();
        for chore in ailing {
            let placement = chore.slot.placement();
            let is_lost =
                |column: usize| placement.disks[column].as_ref().is_none_or(|disk| !disk.is_readable());
            let is_bearable = (0..placement.disks.len()).filter(|&column| is_lost(column)).count()
                <= placement.shape.tolerance();
            let is_complete = self.edit(&chore.slot, |entry| entry.state == State::Complete) == Some(true);
            let survives = (is_complete && is_bearable)
                || placement
                    .manifest()
                    .await
                    .and_then(|manifest| read_map(&manifest))
                    .is_ok_and(|map| map.survives(is_lost));
            match survives {
                true => self.change_state(&chore.slot, State::Stranded, State::Complete),
                false => self.change_state(&chore.slot, State::Complete, State::Stranded),
            }
            rebuilds.extend((survives && placement.lost_disks() > 0).then_some(chore));
        }
        self.space
            .edit(|condition| condition.upkeep.get_or_insert_default().degraded = rebuilds.len() as u64);
        rebuilds
    }

    /// The replicas that should change their layout or spread to a new disk, those that free room first.
    pub(crate) fn conversions(&self) -> Vec<Chore> {
        let mirrored = self.mirrors();
        let wanted = |entry: &Entry| {
            self.layout_for(
                entry.title.as_ref().and_then(|title| title.layout),
                mirrored.contains(&entry.slot.version),
            )
        };
        let working: Vec<_> = self.working().collect();
        let lacking = |slot: &Slot| {
            let placement = slot.placement();
            working.iter().filter(move |disk| !placement.has(disk)).map(|disk| disk.index)
        };

        let is_due = |entry: &Entry| {
            entry.state == State::Complete
                && (entry.slot.placement().layout != wanted(entry) || lacking(&entry.slot).next().is_some())
        };
        let mut chores = self.chores(is_due, wanted);
        chores.sort_by_key(|chore| {
            (chore.slot.placement().layout != Layout::Mirror, chore.layout != Layout::Mirror)
        });
        *self.rebuilding.lock() = chores.iter().flat_map(|chore| lacking(&chore.slot)).collect();
        chores
    }

    /// The replicas that `auto` would have mirrored now.
    fn mirrors(&self) -> BTreeSet<matinee_model::Version> {
        let now = self.context.queues.now();
        let free_bytes =
            self.space.edit(|condition| condition.storage_bytes.saturating_sub(condition.used_bytes));
        let warm = |entry: &Entry| {
            let (title, heat) = (entry.title.as_ref().filter(|title| self.is_auto(title))?, entry.heat?);
            Some((
                title.version,
                (heat.at(now), entry.slot.placement().layout == Layout::Mirror, title.size.0),
            ))
        };
        let (versions, figures): (Vec<_>, Vec<_>) =
            self.index.lock().entries.values().filter_map(warm).unzip();

        let mirrored =
            figures.iter().filter(|(_, is_mirrored, _)| *is_mirrored).map(|(_, _, size)| size).sum();
        self.mirrored_bytes.store(mirrored, Ordering::Relaxed);
        // With fewer than three disks, parity is a mirror already.
        let chosen = choose_mirrors(&figures, if self.working().count() > 2 { free_bytes } else { 0 });
        versions
            .into_iter()
            .zip(chosen)
            .filter_map(|(version, is_chosen)| is_chosen.then_some(version))
            .collect()
    }

    fn chores(&self, is_due: impl Fn(&Entry) -> bool, layout: impl Fn(&Entry) -> Layout) -> Vec<Chore> {
        let index = self.index.lock();
        let due = index
            .entries
            .values()
            .filter(|entry| matches!(entry.state, State::Complete | State::Stranded) && is_due(entry));
        due.filter_map(|entry| {
            Some(Chore { slot: entry.slot.clone(), title: entry.title.clone()?, layout: layout(entry) })
        })
        .collect()
    }

    pub(crate) async fn restripe(&self, Chore { slot, title, layout }: &Chore) -> Result<(), Failure> {
        let Some(replica) = self.replica(slot.version, Need::Complete).await? else { return Ok(()) };
        let old = slot.placement();
        let unwritable = |cause| self.write_failure(title.size.0, cause);

        let mut striper =
            self.striper(slot.version, title.size, *layout, old.generation, Class::Repair).await?;
        let loses_redundancy = striper.stripes.map.shape().tolerance() == 0 && old.shape.tolerance() > 0;
        if loses_redundancy && *layout != Layout::Segment && old.lost_disks() == 0 {
            return Err(Failure::Conflict("too few disks have room to protect it".into()));
        }

        let (mut reading, mut hasher) = (Reading::default(), blake3::Hasher::new());
        while striper.received() < title.size.0 {
            // The new generation is written on the side, so a rival for the same replica simply loses.
            if !self.holds(slot) || slot.placement().generation != old.generation {
                return Ok(());
            }
            let mut batch = BytesMut::new();
            while let rest = (hasher.count()..title.size.0)
                && !rest.is_empty()
                && batch.len() < BATCH_BYTES
            {
                let bytes = reading.next(&replica, rest, Pace::Idle(Class::Repair), true).await?;
                hasher.update(&bytes);
                batch.extend_from_slice(&bytes);
            }
            striper.append(batch.freeze()).await.map_err(unwritable)?;
        }
        if hasher.finalize() != title.hash {
            return Err(Failure::Damaged("it does not match the title's hash".into()));
        }

        let _turn = slot.turn.lock().await;
        if !self.holds(slot) || slot.placement().generation != old.generation {
            return Ok(());
        }
        let title = &self.record(slot.version).unwrap_or_else(|| title.clone());
        let (sealed, new) = (striper.seal(self.cluster(), title).await, &striper.stripes.placement);
        if sealed.is_err() {
            new.remove_files(Some(&old)).await;
        }
        let manifest = sealed.map_err(unwritable)?;

        // Once any manifest may have been replaced there is no way back, and the old files stay if one was not.
        let saved = new.save_manifest(&manifest).await;
        *slot.placement.lock() = new.clone();
        *replica.stripes.lock() = striper.stripes.clone();
        self.change_state(slot, State::Complete, State::Complete);
        self.context.agenda.lock().damaged.remove(&slot.version);
        if let Err(cause) = saved {
            *new.unsaved.lock() = Some(manifest.into());
            old.disks.iter().flatten().for_each(|disk| old.leave_on(disk));
            self.context.suspect(slot.version, 0);
            return Err(unwritable(cause));
        }
        old.remove_files(Some(new)).await;

        tracing::info!(title = title.name.as_str(), layout = %new.shape.layout(), disks = new.disks.len(), "a replica has been laid out afresh");
        Ok(())
    }
}
