//! The replicas on this node's disks.
//!
//! The disks alone say what the node holds; this is an index of them in memory. Every change of a
//! replica's state goes to the journal, and so to the leader. A replica that has been committed is
//! removed only on the leader's order.

mod disk;
mod identity;
mod pieces;
mod replica;
mod scan;
mod space;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::future::join_all;
use matinee_model::cluster::Capacity;
use matinee_model::{MemberName, TitleName, Version};
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::holding::State;
use matinee_proto::internal::{Condition, DiskIdentity, Manifest};
use matinee_proto::{Failure, Record, Wire};
use parking_lot::Mutex;

use self::disk::Disk;
pub use self::disk::Urgency;
pub use self::identity::DiskError;
pub use self::replica::Replica;
use self::space::{Room, Space};
pub use self::writer::{Origin, Writer};
use crate::leader::Journal;

/// Whose store it is, where, and how large.
pub struct Plan {
    pub name: MemberName,
    pub disks: Vec<PathBuf>,
    /// Empty folders that may take the place of disks that are missing.
    pub replacements: Vec<PathBuf>,
    pub capacity: Capacity,
}

pub struct Store {
    disks: Vec<Arc<Disk>>,
    identity: Mutex<DiskIdentity>,
    space: Arc<Space>,
    index: Mutex<Index>,
    journal: Arc<Journal>,
}

#[derive(Default)]
struct Index {
    entries: HashMap<Version, Entry>,
    names: HashMap<TitleName, Arc<Record>>,
}

struct Entry {
    slot: Arc<Slot>,
    /// Unknown while an upload is being written.
    title: Option<Arc<Record>>,
    /// `Gone` while its files are being removed.
    state: State,
    is_closed: bool,
    open: Weak<Replica>,
}

/// One replica's place on the disks. A later replica of the same version has another.
struct Slot {
    version: Version,
    disks: Vec<Arc<Disk>>,
    room: Room,
    /// Held while the replica's files are renamed, rewritten or removed.
    turn: tokio::sync::Mutex<()>,
}

/// What a reader needs of a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Usable, and not closed to new viewers.
    Open,
    Usable,
    Complete,
}

impl Store {
    pub fn open(plan: &Plan, journal: Arc<Journal>) -> Result<Arc<Self>, DiskError> {
        let disks = identity::open_disks(&plan.name, &plan.disks, &plan.replacements)?;
        let found = scan::scan(&disks)?;

        let free =
            disks.working.iter().map(|disk| free_bytes(&disk.path)).collect::<Result<HashMap<_, _>, _>>()?;
        let physical = found
            .iter()
            .map(|replica| replica.title.size.0)
            .chain(free.into_values())
            .fold(0, u64::saturating_add);
        let condition = Condition {
            bandwidth_bps: plan.capacity.bandwidth.0,
            uplink_bps: plan.capacity.uplink.0,
            downlink_bps: plan.capacity.downlink.0,
            storage_bytes: plan.capacity.storage.0.min(physical),
            disks: disks.statuses,
            ..Condition::default()
        };
        journal.set_condition(&condition);

        let space = Space::new(plan.name.clone(), condition, journal.clone());
        let store = Self {
            disks: disks.working,
            identity: disks.identity.into(),
            space,
            index: Mutex::default(),
            journal,
        };
        for scan::Found { title, disks } in found {
            let slot = Arc::new(Slot::new(title.version, disks, store.space.occupy(title.size)));
            let state = if title.mark.is_some() { State::Complete } else { State::Orphaned };
            store.index.lock().entries.insert(title.version, Entry::new(slot.clone(), Weak::new()));
            store.set_state(&slot, state, Some(title.into()));
        }
        Ok(Arc::new(store))
    }

    /// Empty until the node first meets a leader.
    pub fn cluster(&self) -> Bytes {
        self.identity.lock().cluster.clone()
    }

    /// Writes the cluster's id on every disk, so that no other cluster can take them.
    pub async fn join(&self, cluster: Bytes) -> Result<(), FileError> {
        if self.cluster() == cluster {
            return Ok(());
        }
        let joined = DiskIdentity { cluster, ..self.identity.lock().clone() };
        let saves = self.disks.iter().map(|disk| {
            let (path, identity) = (
                identity::identity_path(&disk.path),
                DiskIdentity { disk: disk.id.clone(), ..joined.clone() },
            );
            disk.run(Urgency::Bulk, move || durable::save(&path, &identity))
        });
        join_all(saves).await.into_iter().collect::<Result<(), _>>()?;
        *self.identity.lock() = joined;
        Ok(())
    }

    pub fn title_named(&self, name: &TitleName) -> Option<Arc<Record>> {
        self.index.lock().names.get(name).cloned()
    }

    pub fn title_at(&self, version: Version) -> Option<Arc<Record>> {
        self.index.lock().entries.get(&version).filter(|entry| entry.is_listed())?.title.clone()
    }

    /// Opens the replica of `version`, if there is one that meets `need`.
    pub async fn replica(&self, version: Version, need: Need) -> Result<Option<Arc<Replica>>, Failure> {
        let slot = {
            let index = self.index.lock();
            let Some(entry) = index.entries.get(&version).filter(|entry| entry.meets(need)) else {
                return Ok(None);
            };
            if let Some(replica) = entry.open.upgrade() {
                return Ok(Some(replica));
            }
            entry.slot.clone()
        };
        let replica = Arc::new(Replica::open(slot).await?);
        self.edit(&replica.slot, |entry| entry.open = Arc::downgrade(&replica));
        Ok(Some(replica))
    }

    pub fn set_closed(&self, version: Version, closed: bool) {
        self.index.lock().entries.entry(version).and_modify(|entry| entry.is_closed = closed);
    }

    pub fn reopen_all(&self) {
        self.index.lock().entries.values_mut().for_each(|entry| entry.is_closed = false);
    }

    /// Notes that nobody is going to commit an upload, unless they already have.
    pub fn orphan(&self, version: Version) {
        let mut index = self.index.lock();
        if let Some(entry) = index.entries.get_mut(&version).filter(|entry| entry.state == State::Stored) {
            entry.state = State::Orphaned;
            self.journal.set_holding(version, State::Orphaned, None);
        }
    }

    /// Adds the catalog's commit mark to an upload, which can then be played.
    pub async fn mark(&self, title: Record) -> Result<(), Failure> {
        let Some(slot) = self.slot(title.version) else { return Ok(()) };
        let _turn = slot.turn.lock().await;
        if self.edit(&slot, |entry| matches!(entry.state, State::Stored | State::Orphaned)) == Some(true) {
            let manifest = Manifest { title: Some(title.to_wire()), ..slot.manifest().await? };
            slot.save_manifest(manifest).await.map_err(|cause| Failure::Internal(cause.to_string()))?;
            self.set_state(&slot, State::Complete, Some(title.into()));
        }
        Ok(())
    }

    /// Takes a replica's name away at once, and its files soon after. Whoever has it open reads on.
    pub fn remove(self: &Arc<Self>, version: Version) {
        self.slot(version).into_iter().for_each(|slot| self.discard(slot));
    }

    fn discard(self: &Arc<Self>, slot: Arc<Slot>) {
        {
            let Index { entries, names } = &mut *self.index.lock();
            let Some(entry) = entries.get_mut(&slot.version).filter(|entry| entry.is_live(&slot)) else {
                return;
            };
            entry.state = State::Gone;
            if let Some(title) = entry
                .title
                .as_ref()
                .filter(|title| names.get(&title.name).is_some_and(|named| named.version == title.version))
            {
                names.remove(&title.name);
            }
        }

        let store = self.clone();
        tokio::spawn(async move {
            let _turn = slot.turn.lock().await;
            slot.remove_files().await;
            let mut index = store.index.lock();
            index.entries.remove(&slot.version);
            store.journal.set_holding(slot.version, State::Gone, None);
            slot.room.set_listed(false);
        });
    }

    /// Enters a replica that is about to be written.
    fn insert(&self, replica: &Arc<Replica>, title: Option<Arc<Record>>) -> Result<(), Failure> {
        match self.index.lock().entries.entry(replica.version()) {
            std::collections::hash_map::Entry::Occupied(_) => {
                return Err(Failure::Conflict("this version is already here".into()));
            }
            vacant => vacant.or_insert(Entry::new(replica.slot.clone(), Arc::downgrade(replica))),
        };
        if title.is_some() {
            self.set_state(&replica.slot, State::Copying, title);
        }
        Ok(())
    }

    fn set_state(&self, slot: &Arc<Slot>, state: State, title: Option<Arc<Record>>) {
        let Index { entries, names } = &mut *self.index.lock();
        let Some(entry) = entries.get_mut(&slot.version).filter(|entry| entry.is_live(slot)) else { return };
        entry.state = state;
        entry.title = title.or(entry.title.take());

        if let Some(title) = entry.title.as_ref().filter(|_| entry.is_listed()) {
            let named = names.entry(title.name.clone()).or_insert_with(|| title.clone());
            if named.mark < title.mark {
                *named = title.clone();
            }
        }
        slot.room.set_listed(entry.is_listed());
        self.journal.set_holding(slot.version, state, entry.title.as_ref().and_then(|title| title.mark));
    }

    fn slot(&self, version: Version) -> Option<Arc<Slot>> {
        self.index.lock().entries.get(&version).map(|entry| entry.slot.clone())
    }

    fn holds(&self, slot: &Arc<Slot>) -> bool {
        self.edit(slot, |_| ()).is_some()
    }

    fn edit<T>(&self, slot: &Arc<Slot>, edit: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.index.lock().entries.get_mut(&slot.version).filter(|entry| entry.is_live(slot)).map(edit)
    }
}

impl Entry {
    fn new(slot: Arc<Slot>, open: Weak<Replica>) -> Self {
        Self { slot, title: None, state: State::Copying, is_closed: false, open }
    }

    fn is_live(&self, slot: &Arc<Slot>) -> bool {
        Arc::ptr_eq(&self.slot, slot) && self.state != State::Gone
    }

    /// Whether it is a replica of a title that the catalog has taken.
    fn is_listed(&self) -> bool {
        self.title.is_some() && matches!(self.state, State::Copying | State::Usable | State::Complete)
    }

    fn meets(&self, need: Need) -> bool {
        let is_usable = matches!(self.state, State::Usable | State::Complete);
        match need {
            Need::Open => is_usable && !self.is_closed,
            Need::Usable => is_usable,
            Need::Complete => self.state == State::Complete,
        }
    }
}

impl Slot {
    fn new(version: Version, disks: Vec<Arc<Disk>>, room: Room) -> Self {
        Self { version, disks, room, turn: tokio::sync::Mutex::default() }
    }

    async fn save_manifest(&self, manifest: Manifest) -> Result<(), FileError> {
        let saves = self.disks.iter().map(|disk| {
            let (path, manifest) = (disk.manifest_path(self.version), manifest.clone());
            disk.run(Urgency::Bulk, move || durable::save(&path, &manifest))
        });
        join_all(saves).await.into_iter().collect()
    }

    /// The manifests go first, so that a crash leaves either a whole replica or data that nobody claims.
    async fn remove_files(&self) {
        for path_on in [Disk::manifest_path, Disk::data_path] {
            let removals = self.disks.iter().map(|disk| {
                let (path, folder) = (path_on(disk, self.version), disk.replicas());
                disk.run(Urgency::Bulk, move || {
                    durable::remove(&path).and_then(|()| durable::sync_folder(&folder))
                })
            });
            for cause in join_all(removals).await.into_iter().filter_map(Result::err) {
                tracing::warn!(%cause, "a replica's file cannot be removed");
            }
        }
    }
}

/// The file system that `path` is on, and the bytes that are free there.
fn free_bytes(path: &Path) -> Result<(u64, u64), FileError> {
    let statistics = rustix::fs::statvfs(path).map_err(std::io::Error::from).at(path)?;
    Ok((path.metadata().at(path)?.dev(), statistics.f_bavail.saturating_mul(statistics.f_frsize)))
}
