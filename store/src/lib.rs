//! The replicas on one node's disks, and the [`Parts`] of other titles in the room that they leave.
//!
//! The disks alone say what the node holds. A replica that has been committed is removed only on the
//! leader's order. The store knows of no cluster: it tells an [`Observer`] what changes.
//!
//! This crate is internal and may change in any release: use `matinee-client`.

mod census;
mod context;
mod disk;
mod edits;
mod format;
mod index;
mod notes;
mod parts;
mod read;
mod space;
mod spool;
#[cfg(test)]
mod tests;
mod upkeep;
mod write;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use matinee_model::cluster::Capacity;
use matinee_model::stripe::{Dealer, Layout, ParityUse};
use matinee_model::{MemberName, Rate, Size};
use matinee_proto::Record;
use matinee_proto::durable::FileError;
use matinee_proto::internal::{self, Condition, DiskIdentity};
use parking_lot::Mutex;

use crate::context::Context;
use crate::disk::bay::Bay;
pub use crate::disk::identity::DiskError;
use crate::disk::queue::Queues;
use crate::disk::{Disk, identity};
use crate::edits::Edits;
pub use crate::index::Need;
use crate::index::{Index, Slot};
pub use crate::parts::{PartBytes, Parts, PartsRoom};
pub use crate::read::reading::{Pace, Reading};
pub use crate::read::replica::Replica;
#[cfg(target_os = "linux")]
pub use crate::read::sealed::sealed_file_of;
use crate::space::Space;
pub use crate::spool::Spool;
pub use crate::upkeep::group::Elsewhere;
use crate::upkeep::scan;
use crate::write::resume::Unfinished;
pub use crate::write::writer::{Origin, Writer};

/// Left free on each disk, for manifests and for the file system's own needs.
const RESERVE_BYTES: u64 = 1024 * 1024;

/// Where the store is, how large, and how it lays titles out.
#[derive(Clone)]
pub struct Plan {
    pub disks: Vec<PathBuf>,
    /// Empty folders that may take the place of disks that are missing.
    pub replacements: Vec<PathBuf>,
    /// How long a new folder that may be a mistyped disk is left alone.
    pub new_disk_grace: Duration,
    pub capacity: Capacity,
    /// For titles that have none of their own.
    pub layout: Layout,
    /// The copies of each block under `mirror`.
    pub mirrors: u8,
    /// The size of a segment under `segment`, if not the mean title's share of one disk.
    pub segment: Option<Size>,
    pub parity_use: ParityUse,
    /// The memory for the verified bytes of titles in demand.
    pub cache: Size,
    /// Unless it is unlimited, each disk is made to be this slow.
    pub disk_rate: Rate,
}

/// Whoever follows what happens in a store. It is called under the store's locks, so it must not call back.
pub trait Observer: Send + Sync {
    /// Its room, its disks or its upkeep.
    fn condition_changed(&self, condition: &Condition);
    /// A replica has come, gone, or changed its state.
    fn holding_changed(&self, holding: internal::Holding);
    /// From asking a disk for a stream's block to having it.
    fn block_was_read(&self, waited: Duration);
}

pub struct Store {
    plan: Plan,
    bays: tokio::sync::watch::Sender<Vec<Arc<Bay>>>,
    /// Held while a bay is added, given up or given another disk.
    changing_disks: tokio::sync::Mutex<()>,
    identity: Mutex<DiskIdentity>,
    space: Arc<Space>,
    index: Mutex<Index>,
    edits: Edits,
    parts: Arc<Parts>,
    observer: Arc<dyn Observer>,
    context: Arc<Context>,
    dealer: Mutex<Dealer>,
    /// The disks that some replicas have yet to spread to.
    rebuilding: Mutex<BTreeSet<usize>>,
    /// The sizes of the titles that `auto` has mirrored.
    mirrored_bytes: AtomicU64,
    /// What an earlier run left of pinned titles, until it is resumed.
    unfinished: Mutex<Vec<Unfinished>>,
    /// What the disks that work can stream.
    pub bandwidth: tokio::sync::watch::Sender<Rate>,
}

impl Store {
    pub fn open(node: MemberName, plan: &Plan, observer: Arc<dyn Observer>) -> Result<Arc<Self>, DiskError> {
        let queues = Queues::new(plan.disk_rate, observer.clone());
        let identity::Disks { bays, identity } = identity::open_disks(&node, plan, &queues)?;
        let disks: Vec<_> = bays.iter().filter_map(|bay| bay.disk()).collect();
        let (found, unfinished) = scan::scan(&disks, bays.len(), &identity.cluster);

        let Capacity { uplink: Rate(uplink_bps), downlink: Rate(downlink_bps), bandwidth, .. } =
            plan.capacity;
        let condition = Condition { uplink_bps, downlink_bps, ..Condition::default() };
        let (index, dealer, rebuilding, mirrored_bytes) = Default::default();
        let space = Space::new(node, condition, observer.clone());
        let store = Self {
            parts: Parts::open(&disks, space.clone(), plan.capacity.storage),
            plan: plan.clone(),
            bays: tokio::sync::watch::Sender::new(bays),
            changing_disks: Default::default(),
            identity: identity.into(),
            space,
            context: Context::new(queues, plan),
            bandwidth: tokio::sync::watch::Sender::new(bandwidth),
            index,
            edits: Edits::default(),
            observer,
            dealer,
            rebuilding,
            mirrored_bytes,
            unfinished: unfinished.into(),
        };

        found.into_iter().for_each(|found| store.insert_found(found));
        store.load_edits();
        store.conversions();
        store.report();
        Ok(Arc::new(store))
    }

    /// They reach the disks only while [`Self::keep_up`] runs, or when they are flushed or fill their memory.
    pub fn parts(&self) -> &Arc<Parts> {
        &self.parts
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
        let _turn = self.changing_disks.lock().await;
        let joined = DiskIdentity { cluster, ..self.identity.lock().clone() };
        self.save_identity(&joined).await?;
        *self.identity.lock() = joined;
        Ok(())
    }

    /// The work that is waiting for each disk, by its folder.
    pub fn queued(&self) -> impl Iterator<Item = (PathBuf, usize)> + use<> {
        self.disks().into_iter().map(|disk| (disk.path.clone(), disk.queues.queued(disk.index)))
    }

    fn bays(&self) -> Vec<Arc<Bay>> {
        self.bays.borrow().clone()
    }

    /// Those that the node has found, whatever has become of them.
    fn disks(&self) -> Vec<Arc<Disk>> {
        self.bays.borrow().iter().filter_map(|bay| bay.disk()).collect()
    }

    fn working(&self) -> impl Iterator<Item = Arc<Disk>> + use<> {
        self.disks().into_iter().filter(|disk| disk.is_ok())
    }

    /// The disks that work, and the bytes that each can take. Folders on one file system share its room,
    /// and what parts have of it counts as free.
    fn room(&self) -> (Vec<Arc<Disk>>, Vec<u64>) {
        let disks: Vec<_> = self.working().collect();
        let room_on = |disk: &Arc<Disk>| {
            let sharers = disks.iter().filter(|other| other.shares_file_system(disk));
            let free_bytes =
                sharers.clone().map(|other| other.free_bytes.load(Ordering::Relaxed)).min().unwrap_or(0);
            let reserved_bytes =
                sharers.clone().map(|other| other.reserved_bytes.load(Ordering::Relaxed)).sum();
            (free_bytes.saturating_sub(reserved_bytes) / sharers.count() as u64).saturating_sub(RESERVE_BYTES)
        };
        let room = disks.iter().map(room_on).collect();
        (disks, room)
    }

    fn is_auto(&self, title: &Record) -> bool {
        title.layout.unwrap_or(self.plan.layout) == Layout::Auto
    }

    /// The layout to write, for a title that has `own` or none. It is never `Auto`.
    fn layout_for(&self, own: Option<Layout>, is_in_demand: bool) -> Layout {
        match own.unwrap_or(self.plan.layout) {
            Layout::Auto if is_in_demand => Layout::Mirror,
            Layout::Auto => Layout::Parity,
            layout => layout,
        }
    }

    fn mirrored_bytes(&self) -> u64 {
        self.mirrored_bytes.load(Ordering::Relaxed)
    }

    /// The one that is being written counts too.
    fn mean_title_bytes(&self) -> u64 {
        let count = self.index.lock().entries.len() as u64 + 1;
        self.space.edit(|condition| condition.used_bytes) / count
    }
}
