//! The far end of other nodes' lines: what they hold here, and the answers to their asks.

mod answer;
mod chunks;
mod cursors;
mod outbox;
mod source;

use std::collections::HashMap;
use std::sync::Arc;

use matinee_model::MemberName;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use self::answer::answer_lines;
use self::cursors::Cursors;
pub use self::outbox::Outbox;
pub use self::source::Source;
use crate::delivery::paced::PacedReplica;

/// What another node may ask for.
pub enum Held {
    Replica {
        paced: PacedReplica,
        cursors: Cursors,
    },
    /// An upload that is coming in here, and that the other node is to store.
    Upload(Outbox),
}

#[derive(Default)]
pub struct Holds {
    /// With the node whose hold it is.
    open: Mutex<HashMap<u64, (MemberName, Arc<Held>)>>,
    added: Notify,
}

/// Ends a hold when it is dropped.
pub struct Lease {
    holds: Arc<Holds>,
    id: u64,
    held: Arc<Held>,
}

impl Holds {
    pub fn add(self: &Arc<Self>, id: u64, home: MemberName, held: Held) -> Lease {
        let held = Arc::new(held);
        self.open.lock().insert(id, (home, held.clone()));
        self.added.notify_waiters();
        Lease { holds: self.clone(), id, held }
    }

    pub fn is_empty(&self) -> bool {
        self.open.lock().is_empty()
    }

    pub fn get(&self, id: u64) -> Option<(MemberName, Arc<Held>)> {
        self.open.lock().get(&id).cloned()
    }

    /// A home sends its first asks beside its request for the hold, and they may overtake that.
    async fn wait_for(&self, id: u64) -> (MemberName, Arc<Held>) {
        loop {
            let added = self.added.notified();
            match self.get(id) {
                Some(hold) => return hold,
                None => added.await,
            }
        }
    }
}

impl Lease {
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn outbox(&self) -> Option<&Outbox> {
        if let Held::Upload(outbox) = &*self.held { Some(outbox) } else { None }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.holds.open.lock().remove(&self.id);
        // A read that is under way may still have the flow.
        if let Held::Replica { paced, .. } = &*self.held {
            paced.flow.give_back();
        }
    }
}
