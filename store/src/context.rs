//! What readers and the background work share: the disks' queues, and the list of what needs looking at.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use matinee_model::stripe::{ParityUse, Place};
use matinee_model::{Size, TitleName, Version};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Plan;
use crate::disk::queue::Queues;
use crate::format::placement::Placement;
use crate::read::cache::Cache;

pub struct Context {
    pub queues: Arc<Queues>,
    pub parity_use: ParityUse,
    pub cache: Cache,
    pub agenda: Mutex<Agenda>,
    /// Changes whenever there may be new work.
    pub bell: watch::Sender<()>,
}

#[derive(Default)]
pub struct Agenda {
    /// Replicas in which a read has failed. They are checked from end to end, as damage is seldom alone.
    pub suspects: BTreeSet<Version>,
    /// Replicas that an operator has asked to have scrubbed.
    pub ordered: BTreeSet<Version>,
    /// Replicas whose turn it is to be scrubbed.
    pub routine: BTreeSet<Version>,
    /// The groups that nothing could repair, by their offsets. They are tried again now and then.
    pub damaged: BTreeMap<Version, (TitleName, BTreeSet<u64>)>,
    /// The replicas that were in doubt when the leader was last told.
    doubted: BTreeSet<Version>,
}

impl Context {
    pub fn new(queues: Arc<Queues>, plan: &Plan) -> Arc<Self> {
        let cache = Cache::new(if queues.is_imitating() { Size(0) } else { plan.cache });
        Arc::new(Self {
            queues,
            parity_use: plan.parity_use,
            cache,
            agenda: Mutex::default(),
            bell: watch::Sender::default(),
        })
    }

    pub fn wake(&self) {
        self.bell.send_replace(());
    }

    /// What is on a disk that is out of service is rebuilt anyway.
    pub fn note_bad_block(&self, placement: &Placement, place: Place, cause: &std::io::Error) {
        tracing::debug!(version = %placement.version, ?place, %cause, "a block cannot be read");
        if placement.disks[place.disk].as_ref().is_some_and(|disk| disk.is_ok()) {
            self.suspect(placement.version, place.offset);
        }
    }

    pub fn suspect(&self, version: Version, offset: u64) {
        let agenda = &mut *self.agenda.lock();
        match agenda.damaged.get_mut(&version) {
            Some((_, offsets)) => drop(offsets.insert(offset)),
            None if agenda.suspects.insert(version) => self.wake(),
            None => {}
        }
    }
}

impl Agenda {
    pub fn is_in_doubt(&self, version: Version) -> bool {
        self.suspects.contains(&version) || self.damaged.contains_key(&version)
    }

    /// The replicas that have come into doubt or out of it since the last call.
    pub fn take_changes_of_doubt(&mut self) -> Vec<Version> {
        let now = self.suspects.iter().chain(self.damaged.keys()).copied().collect();
        let before = std::mem::replace(&mut self.doubted, now);
        before.symmetric_difference(&self.doubted).copied().collect()
    }

    pub fn cross_off(&mut self, scrubbed: Version) {
        self.ordered.remove(&scrubbed);
        self.routine.remove(&scrubbed);
    }
}
