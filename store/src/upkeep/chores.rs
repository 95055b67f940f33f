//! Which replicas need work, and whether moving some blocks will do or all must be laid out afresh.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use matinee_model::stripe::{Layout, Shape, choose_mirrors};
use matinee_model::{Size, Version};
use matinee_proto::internal::holding::State;
use matinee_proto::{Failure, Record};

use crate::format::placement::{Placement, read_map};
use crate::index::Entry;
use crate::upkeep::group::{Elsewhere, Setback};
use crate::{Slot, Store};

pub struct Chore {
    pub slot: Arc<Slot>,
    pub title: Arc<Record>,
    /// What it should have afterwards.
    pub layout: Layout,
}

impl Store {
    /// The replicas that have lost a disk and can be rebuilt from the others. It also finds out which are stranded.
    pub(crate) async fn rebuilds(&self) -> Vec<Chore> {
        let (mut rebuilds, mut stranded) = (Vec::new(), 0);
        for chore in self.ailing(|_| true) {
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
            stranded += u64::from(!survives);
            rebuilds.extend((survives && placement.lost_disks() > 0).then_some(chore));
        }
        self.space.edit(|condition| {
            let upkeep = condition.upkeep.get_or_insert_default();
            (upkeep.degraded, upkeep.stranded) = (rebuilds.len() as u64, stranded);
        });
        rebuilds
    }

    /// The replicas that need blocks from other nodes.
    pub(crate) fn mendings(&self) -> Vec<Chore> {
        self.ailing(|entry| entry.state == State::Stranded && entry.slot.placement().lost_disks() > 0)
    }

    /// The replicas that should change their layout or spread to a new disk, those that free room first.
    pub(crate) fn conversions(&self) -> Vec<Chore> {
        let (mirrored, working, now) =
            (self.mirrors(), self.working().collect::<Vec<_>>(), self.context.queues.now());
        let wanted = |entry: &Entry| {
            self.layout_for(
                entry.title.as_ref().and_then(|title| title.layout),
                mirrored.contains(&entry.slot.version),
            )
        };
        let lacking = |placement: &Placement| -> Vec<_> {
            working.iter().filter(|disk| !placement.has(disk)).map(|disk| disk.index).collect()
        };
        let is_unsettled = |entry: &Entry| {
            let placement = entry.slot.placement();
            placement.layout != wanted(entry) || placement.is_spreading
        };

        let mut index = self.index.lock();
        index.watch_only(|entry| {
            entry.heat.take_if(|heat| heat.is_gone(now) && entry.slot.placement().layout != Layout::Mirror);
            entry.heat.is_some() || entry.state == State::Stranded || is_unsettled(entry)
        });
        let mut due: BTreeSet<_> = index.census.on(|placement| !lacking(placement).is_empty()).collect();
        due.extend(
            index.watched_entries().filter(|entry| is_unsettled(entry)).map(|entry| entry.slot.version),
        );
        let sound = due
            .iter()
            .filter_map(|version| index.entries.get(version))
            .filter(|entry| entry.state == State::Complete);
        let mut chores: Vec<_> = sound.filter_map(|entry| Chore::of(entry, wanted(entry))).collect();
        drop(index);

        chores.sort_by_key(|chore| {
            (chore.slot.placement().layout != Layout::Mirror, chore.layout != Layout::Mirror)
        });
        *self.rebuilding.lock() = chores.iter().flat_map(|chore| lacking(&chore.slot.placement())).collect();
        chores
    }

    /// Says whether it has been done. It is left for now if it is being worked on, or if its disk may only be mistyped.
    pub(crate) async fn perform(&self, chore: &Chore, elsewhere: &impl Elsewhere) -> bool {
        let Ok(_working) = chore.slot.working.try_lock() else { return false };
        let placement = chore.slot.placement();
        if placement.disks.iter().any(Option::is_none) && self.bays().iter().any(|bay| bay.is_doubted()) {
            return false;
        }

        let outcome = match self.needs_new_groups(&placement, chore.layout) {
            true => self.restripe(chore, elsewhere).await,
            false => self.relocate(&chore.slot, &chore.title, elsewhere).await,
        };
        self.note_try(&chore.slot, !matches!(outcome, Err(Setback::Here(_))));
        match &outcome {
            Ok(()) => self.change_state(&chore.slot, State::Stranded, State::Complete),
            // That may go on for as long as the line is down, and the status says so.
            Err(cause @ Setback::Elsewhere(_)) => {
                tracing::debug!(title = chore.title.name.as_str(), %cause, "a replica waits")
            }
            Err(cause) => {
                tracing::warn!(title = chore.title.name.as_str(), %cause, "a replica cannot be rebuilt or moved")
            }
        }
        if let Err(Setback::Here(Failure::Refused(_))) = outcome
            && placement.lost_disks() > 0
        {
            elsewhere.ask_for_room(Size(self.space.free_bytes().saturating_add(1).max(chore.title.size.0)));
        }
        outcome.is_ok()
    }

    /// Blocks can move only to a disk that their group lacks, and moving changes no group's shape.
    fn needs_new_groups(&self, placement: &Placement, layout: Layout) -> bool {
        let (disks, room) = self.room();
        let (old, new) = (placement.shape, Shape::of(layout, self.plan.mirrors, &room));
        let would_save_room = new.data() > old.data() && (placement.is_narrowed || !old.has_parity());
        let would_gain =
            new.tolerance() > old.tolerance() || (new.tolerance() == old.tolerance() && would_save_room);
        placement.layout != layout
            || disks.len() < old.width()
            || (would_gain && disks.iter().any(|disk| !placement.has(disk)))
    }

    fn ailing(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Chore> {
        let index = self.index.lock();
        let mut versions: BTreeSet<_> = index.census.on(|placement| placement.lost_disks() > 0).collect();
        versions.extend(
            index
                .watched_entries()
                .filter(|entry| entry.state == State::Stranded)
                .map(|entry| entry.slot.version),
        );
        let entries = versions.iter().filter_map(|version| index.entries.get(version));
        let entries = entries
            .filter(|entry| matches!(entry.state, State::Complete | State::Stranded) && is_wanted(entry));
        entries.filter_map(|entry| Chore::of(entry, entry.slot.placement().layout)).collect()
    }

    /// The replicas that `auto` would have mirrored now.
    fn mirrors(&self) -> BTreeSet<Version> {
        let now = self.context.queues.now();
        let free_bytes = self.space.free_bytes();
        let warm = |entry: &Entry| {
            let (title, heat) = (entry.title.as_ref().filter(|title| self.is_auto(title))?, entry.heat?);
            Some((
                title.version,
                (heat.at(now), entry.slot.placement().layout == Layout::Mirror, title.size.0),
            ))
        };
        let (versions, figures): (Vec<_>, Vec<_>) =
            self.index.lock().watched_entries().filter_map(warm).unzip();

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
}

impl Chore {
    fn of(entry: &Entry, layout: Layout) -> Option<Self> {
        Some(Self { slot: entry.slot.clone(), title: entry.title.clone()?, layout })
    }
}
