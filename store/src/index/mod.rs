//! What the node holds, in memory. Every change of a replica's state goes to the observer.

mod entry;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use matinee_model::stripe::{Heat, Layout};
use matinee_model::{TitleName, Version};
use matinee_proto::internal::holding::State;
use matinee_proto::{Failure, Record, Wire, internal};

use self::entry::MENDING_TRIES;
pub use self::entry::{Entry, Need, Slot};
use crate::census::Census;
use crate::format::placement::Placement;
use crate::format::stripes::Stripes;
use crate::upkeep::scan::Found;
use crate::{Replica, Store};

const MARKING_PAUSE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Index {
    pub entries: HashMap<Version, Entry>,
    names: HashMap<TitleName, Arc<Record>>,
    pub census: Census,
    /// Those that may need work although their disks have not changed. Upkeep looks at no others.
    watched: BTreeSet<Version>,
}

impl Store {
    pub fn title_named(&self, name: &TitleName) -> Option<Arc<Record>> {
        self.index.lock().names.get(name).cloned()
    }

    pub fn title_at(&self, version: Version) -> Option<Arc<Record>> {
        self.index.lock().entries.get(&version).filter(|entry| entry.is_listed())?.title.clone()
    }

    pub fn has_complete(&self, version: Version) -> bool {
        self.index.lock().entries.get(&version).is_some_and(|entry| entry.meets(Need::Complete))
    }

    /// The titles of which it has complete replicas and whose names `is_wanted`, in no order.
    pub fn complete_titles(&self, is_wanted: impl Fn(&TitleName) -> bool) -> Vec<Arc<Record>> {
        let Index { entries, names, .. } = &*self.index.lock();
        let is_complete =
            |title: &&Arc<Record>| entries.get(&title.version).is_some_and(|own| own.meets(Need::Complete));
        names.values().filter(|title| is_wanted(&title.name)).filter(is_complete).cloned().collect()
    }

    /// Opens the replica of `version`, if there is one that meets `need`.
    pub async fn replica(&self, version: Version, need: Need) -> Result<Option<Arc<Replica>>, Failure> {
        loop {
            let slot = match self.index.lock().entries.get(&version).filter(|entry| entry.meets(need)) {
                None => return Ok(None),
                Some(entry) => match entry.open.upgrade() {
                    Some(replica) => return Ok(Some(replica)),
                    None => entry.slot.clone(),
                },
            };

            let placement = slot.placement();
            let opened = Replica::open(slot.clone()).await.map(Arc::new);
            if opened.is_err() {
                drop(slot.turn.lock().await);
            }
            // There is one open replica at a time, of the present placement.
            let register = |entry: &mut Entry| {
                let is_current = Arc::ptr_eq(&slot.placement(), &placement) && entry.open.strong_count() == 0;
                is_current.then(|| opened.inspect(|replica| entry.open = Arc::downgrade(replica)))
            };
            if let Some(opened) = self.edit(&slot, register).flatten() {
                return opened.map(Some).inspect_err(|_| self.context.suspect(version, 0));
            }
        }
    }

    /// Counts a viewer towards the replica's mirror.
    pub fn note_viewer(&self, version: Version) {
        let now = self.context.queues.now();
        let Index { entries, watched, .. } = &mut *self.index.lock();
        let Some(Entry { title: Some(title), heat, slot, .. }) = entries.get_mut(&version) else {
            return;
        };
        watched.insert(version);
        let is_hot = heat.get_or_insert_with(|| Heat::new(now, title.length(), false)).add_viewer(now);
        let was_hot = slot.is_hot.swap(is_hot, Ordering::Relaxed);
        if is_hot && !was_hot && slot.placement().layout != Layout::Mirror && self.is_auto(title) {
            self.context.wake();
        }
    }

    pub fn set_closed(&self, version: Version, closed: bool) {
        self.index.lock().entries.entry(version).and_modify(|entry| entry.is_closed = closed);
    }

    /// Whether the leader would rather have new viewers go elsewhere.
    pub fn is_closed(&self, version: Version) -> bool {
        self.index.lock().entries.get(&version).is_some_and(|entry| entry.is_closed)
    }

    pub fn reopen_all(&self) {
        self.index.lock().entries.values_mut().for_each(|entry| entry.is_closed = false);
    }

    /// Notes that nobody is going to commit an upload, unless they already have.
    pub fn orphan(&self, version: Version) {
        if let Some(slot) = self.slot(version) {
            self.change_state(&slot, State::Stored, State::Orphaned);
        }
    }

    /// Adds the catalog's commit mark to an upload, which can then be played. It tries until it has, or the
    /// replica has gone.
    pub async fn mark(&self, title: Arc<Record>) {
        let awaits_mark = |entry: &Entry| matches!(entry.state, State::Stored | State::Orphaned);
        if !self.index.lock().entries.get(&title.version).is_some_and(awaits_mark) {
            return;
        }
        while let Err(cause) = self.try_marking(&title).await {
            tracing::warn!(title = title.name.as_str(), %cause, "a replica cannot be marked yet");
            tokio::time::sleep(MARKING_PAUSE).await;
        }
    }

    async fn try_marking(&self, title: &Arc<Record>) -> Result<(), Failure> {
        let Some(slot) = self.slot(title.version) else { return Ok(()) };
        let _turn = slot.turn.lock().await;
        if self.edit(&slot, |entry| matches!(entry.state, State::Stored | State::Orphaned)) == Some(true) {
            let placement = slot.placement();
            let manifest = internal::Manifest { title: Some(title.to_wire()), ..placement.manifest().await? };
            placement.save_manifest(&manifest).await.map_err(|cause| Failure::Internal(cause.to_string()))?;
            self.set_state(&slot, State::Complete, Some(title.clone()));
        }
        Ok(())
    }

    /// Takes a replica's name away at once, and its files soon after. Whoever has it open reads on.
    pub fn remove(self: &Arc<Self>, version: Version) {
        self.slot(version).into_iter().for_each(|slot| drop(self.discard(slot)));
    }

    /// Whether the replica has lost too many disks, and is fetching what was on them.
    pub fn is_mending(&self, version: Version) -> bool {
        self.index.lock().entries.get(&version).is_some_and(Entry::is_mending)
    }

    pub(crate) fn note_try(&self, slot: &Arc<Slot>, was_possible: bool) {
        let note = |entry: &mut Entry| {
            let was_mending = entry.is_mending();
            entry.failed_tries = if was_possible || entry.state != State::Stranded {
                0
            } else {
                entry.failed_tries.saturating_add(1)
            };
            was_mending != entry.is_mending()
        };
        self.enter_if(slot, State::Stranded, note);
    }

    /// For a replica that nothing can mend.
    pub(crate) fn write_off(&self, slot: &Arc<Slot>) {
        self.enter_if(slot, State::Stranded, |entry| {
            entry.failed_tries = MENDING_TRIES;
            entry.state == State::Complete
        });
    }

    /// Moves the replica, and those who are reading it, to another placement.
    pub(crate) fn install(&self, slot: &Arc<Slot>, stripes: Arc<Stripes>) {
        {
            let Index { entries, census, watched, .. } = &mut *self.index.lock();
            let old = std::mem::replace(&mut *slot.placement.lock(), stripes.placement.clone());
            let Some(entry) = entries.get(&slot.version).filter(|entry| Arc::ptr_eq(&entry.slot, slot))
            else {
                return;
            };
            census.leave(&old);
            census.enter(&stripes.placement);
            watched.insert(slot.version);
            entry.open.upgrade().inspect(|replica| *replica.stripes.lock() = stripes);
        }
        self.change_state(slot, State::Complete, State::Complete);
    }

    /// Makes way for a new copy of a replica that has lost too many disks, and returns where that was.
    pub(crate) async fn clear_stranded(self: &Arc<Self>, version: Version) -> Option<Arc<Placement>> {
        let is_stranded =
            |slot: &Arc<Slot>| self.edit(slot, |entry| entry.state == State::Stranded) == Some(true);
        let slot = self.slot(version).filter(is_stranded)?;
        let placement = slot.placement();
        self.discard(slot).await.ok();
        Some(placement)
    }

    pub(crate) fn discard(self: &Arc<Self>, slot: Arc<Slot>) -> tokio::task::JoinHandle<()> {
        let was_live = {
            let Index { entries, names, .. } = &mut *self.index.lock();
            let entry = entries.get_mut(&slot.version).filter(|entry| entry.is_live(&slot));
            entry.map(|entry| entry.enter(State::Gone, names)).is_some()
        };

        let store = self.clone();
        tokio::spawn(async move {
            if was_live {
                let _turn = slot.turn.lock().await;
                slot.placement().remove_files(None).await;
                let mut index = store.index.lock();
                index.entries.remove(&slot.version);
                index.census.leave(&slot.placement());
                // A rebuild may be waiting for its room.
                if index.census.on(|placement| placement.lost_disks() > 0).next().is_some() {
                    store.context.wake();
                }
                store.observer.holding_changed(internal::Holding {
                    version: slot.version.to_wire(),
                    ..Default::default()
                });
                slot.reservation.set_listed(false);
            }
        })
    }

    /// Enters a replica that was found on the disks.
    pub(crate) fn insert_found(&self, Found { title, placement, lacks_data }: Found) {
        // One that may have lost too much is not offered until its map has been looked at.
        let state = match title.mark {
            None => State::Orphaned,
            Some(_) if placement.lost_disks() > placement.shape.tolerance() => State::Stranded,
            Some(_) => State::Complete,
        };
        let is_mirrored = placement.layout == Layout::Mirror && self.is_auto(&title);
        let heat = is_mirrored.then(|| Heat::new(self.context.queues.now(), title.length(), true));
        let slot = Arc::new(Slot::new(placement.into(), self.space.occupy(title.size), self.context.clone()));
        if self.index.lock().add(Entry { heat, ..Entry::new(slot.clone(), Weak::new()) }).is_ok() {
            if lacks_data {
                self.context.suspect(title.version, 0);
            }
            self.set_state(&slot, state, Some(title.into()));
        }
    }

    /// Enters a replica that is about to be written.
    pub(crate) fn insert(&self, replica: &Arc<Replica>, title: Option<Arc<Record>>) -> Result<(), Failure> {
        self.index.lock().add(Entry::new(replica.slot.clone(), Arc::downgrade(replica)))?;
        if title.is_some() {
            self.set_state(&replica.slot, State::Copying, title);
        }
        Ok(())
    }

    pub(crate) fn set_state(&self, slot: &Arc<Slot>, state: State, title: Option<Arc<Record>>) {
        self.enter_if(slot, state, |entry| {
            // A copy ends with the record that it began with, which may have been edited since.
            let is_older =
                |title: &Arc<Record>| entry.title.as_ref().is_some_and(|own| own.edits > title.edits);
            entry.title = title.filter(|title| !is_older(title)).or(entry.title.take());
            true
        });
    }

    /// The latest that is known here, whatever the replica's state.
    pub(crate) fn record(&self, version: Version) -> Option<Arc<Record>> {
        self.index.lock().entries.get(&version)?.title.clone()
    }

    /// Says whether `title` was newer. It is in memory only.
    pub(crate) fn replace_record(&self, title: &Arc<Record>) -> bool {
        let Index { entries, names, .. } = &mut *self.index.lock();
        let Some(entry) = entries.get_mut(&title.version).filter(|entry| entry.state != State::Gone) else {
            return false;
        };
        let Some(own) = entry.title.as_ref().filter(|own| own.edits < title.edits) else { return false };
        entry.saved_edits.get_or_insert(own.edits);
        entry.give_up_name(names);
        entry.title = Some(title.clone());
        entry.enter(entry.state, names);
        true
    }

    /// Tells the observer that a record from [`Self::replace_record`] is on the disks.
    pub(crate) fn report_saved(&self, title: &Record) {
        let entries = &mut self.index.lock().entries;
        let is_awaited = |entry: &&mut Entry| entry.state != State::Gone && entry.saved_edits.is_some();
        if let Some(entry) = entries.get_mut(&title.version).filter(is_awaited) {
            let is_behind = entry.title.as_ref().is_some_and(|own| own.edits > title.edits);
            entry.saved_edits = is_behind.then_some(title.edits);
            self.report_holding(entry);
        }
    }

    /// It is reported even if the two are the same, since its layout or its soundness may have changed.
    pub(crate) fn change_state(&self, slot: &Arc<Slot>, from: State, to: State) {
        self.enter_if(slot, to, |entry| entry.state == from);
    }

    fn enter_if(&self, slot: &Arc<Slot>, state: State, allows: impl FnOnce(&mut Entry) -> bool) {
        let Index { entries, names, watched, .. } = &mut *self.index.lock();
        let Some(entry) = entries.get_mut(&slot.version).filter(|entry| entry.is_live(slot)) else { return };
        if allows(entry) {
            if state == State::Stranded && entry.state != state {
                self.context.wake();
            }
            entry.enter(state, names);
            watched.insert(slot.version);
            slot.reservation.set_listed(entry.is_listed() || entry.is_mending());
            // What cannot be mended takes no room from the copy that is to replace it.
            slot.reservation.set_counted(state != State::Stranded || entry.is_mending());
            self.report_holding(entry);
        }
    }

    fn report_holding(&self, entry: &Entry) {
        let slot = &entry.slot;
        let in_doubt = self.context.agenda.lock().is_in_doubt(slot.version);
        self.observer.holding_changed(internal::Holding {
            in_doubt,
            is_mending: entry.is_mending(),
            edits: entry.saved_edits.or(entry.title.as_ref().map(|title| title.edits)).unwrap_or(0),
            version: slot.version.to_wire(),
            state: entry.state.into(),
            mark: entry.title.as_ref().and_then(|title| title.mark).map(Into::into),
            layout: internal::holding::Layout::from(slot.placement().shape).into(),
            title: None,
        });
    }

    pub(crate) fn slot(&self, version: Version) -> Option<Arc<Slot>> {
        self.index.lock().entries.get(&version).map(|entry| entry.slot.clone())
    }

    pub(crate) fn holds(&self, slot: &Arc<Slot>) -> bool {
        self.edit(slot, |_| ()).is_some()
    }

    pub(crate) fn edit<T>(&self, slot: &Arc<Slot>, edit: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.index.lock().entries.get_mut(&slot.version).filter(|entry| entry.is_live(slot)).map(edit)
    }
}

impl Index {
    pub fn watched_entries(&self) -> impl Iterator<Item = &Entry> {
        self.watched.iter().filter_map(|version| self.entries.get(version))
    }

    pub fn watch_only(&mut self, mut is_wanted: impl FnMut(&mut Entry) -> bool) {
        self.watched.retain(|version| self.entries.get_mut(version).is_some_and(&mut is_wanted));
    }

    fn add(&mut self, entry: Entry) -> Result<(), Failure> {
        if self.entries.contains_key(&entry.slot.version) {
            return Err(Failure::Conflict("this version is already here".into()));
        }
        self.census.enter(&entry.slot.placement());
        self.entries.insert(entry.slot.version, entry);
        Ok(())
    }
}
