//! One replica as the index has it: its state, and its place on the disks.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use matinee_model::stripe::Heat;
use matinee_model::{TitleName, Version};
use matinee_proto::Record;
use matinee_proto::internal::holding::State;
use parking_lot::Mutex;

use crate::Replica;
use crate::context::Context;
use crate::format::placement::Placement;
use crate::space::Reservation;

/// After so many failures in a row that are the node's own, the leader is told not to wait for a stranded replica.
pub(super) const MENDING_TRIES: u8 = 4;

pub struct Entry {
    pub slot: Arc<Slot>,
    /// Unknown while an upload is being written.
    pub title: Option<Arc<Record>>,
    /// How many edits the record on the disks has, while `title` is ahead of it.
    pub(super) saved_edits: Option<u32>,
    /// `Gone` while its files are being removed.
    pub state: State,
    pub(super) is_closed: bool,
    pub open: Weak<Replica>,
    /// Kept from its first viewer on, and while it is mirrored for its viewers.
    pub heat: Option<Heat>,
    /// At mending it, in a row.
    pub(super) failed_tries: u8,
}

/// One replica's place on the disks. A later replica of the same version has another.
pub struct Slot {
    pub version: Version,
    pub(super) placement: Mutex<Arc<Placement>>,
    pub context: Arc<Context>,
    /// Whether it was in demand when its last viewer came.
    pub is_hot: AtomicBool,
    pub(super) reservation: Reservation,
    /// Held while the replica's files are renamed, rewritten or removed.
    pub turn: tokio::sync::Mutex<()>,
    /// Held while it is rebuilt, moved or laid out afresh.
    pub working: tokio::sync::Mutex<()>,
}

/// What a reader needs of a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Usable,
    Complete,
}

impl Entry {
    pub(super) fn new(slot: Arc<Slot>, open: Weak<Replica>) -> Self {
        Self {
            slot,
            title: None,
            saved_edits: None,
            state: State::Copying,
            is_closed: false,
            open,
            heat: None,
            failed_tries: 0,
        }
    }

    /// Of two listed versions of a name, the name goes to the newer.
    pub(super) fn enter(&mut self, state: State, names: &mut HashMap<TitleName, Arc<Record>>) {
        self.state = state;
        if state == State::Complete {
            self.failed_tries = 0;
        }
        let Some(title) = &self.title else { return };
        if self.is_listed() {
            let named = names.entry(title.name.clone()).or_insert_with(|| title.clone());
            if named.named() < title.named() {
                *named = title.clone();
            }
        } else {
            self.give_up_name(names);
        }
    }

    pub(super) fn give_up_name(&self, names: &mut HashMap<TitleName, Arc<Record>>) {
        let Some(title) = &self.title else { return };
        if names.get(&title.name).is_some_and(|named| named.version == title.version) {
            names.remove(&title.name);
        }
    }

    pub(super) fn is_mending(&self) -> bool {
        self.state == State::Stranded && self.failed_tries < MENDING_TRIES
    }

    pub(super) fn is_live(&self, slot: &Arc<Slot>) -> bool {
        Arc::ptr_eq(&self.slot, slot) && self.state != State::Gone
    }

    /// Whether it is a replica of a title that the catalog has taken.
    pub(super) fn is_listed(&self) -> bool {
        self.title.is_some() && matches!(self.state, State::Copying | State::Usable | State::Complete)
    }

    pub(super) fn meets(&self, need: Need) -> bool {
        match need {
            Need::Usable => matches!(self.state, State::Usable | State::Complete),
            Need::Complete => self.state == State::Complete,
        }
    }
}

impl Slot {
    pub fn new(placement: Arc<Placement>, reservation: Reservation, context: Arc<Context>) -> Self {
        Self {
            version: placement.version,
            placement: placement.into(),
            context,
            is_hot: AtomicBool::new(false),
            reservation,
            turn: tokio::sync::Mutex::default(),
            working: tokio::sync::Mutex::default(),
        }
    }

    pub fn placement(&self) -> Arc<Placement> {
        self.placement.lock().clone()
    }
}
