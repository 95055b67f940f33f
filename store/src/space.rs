//! The node's storage, counted in titles' bytes, and reported to the leader as it changes.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::{Limit, MemberName, Refusal, Size};
use matinee_proto::internal::Condition;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Observer;

/// The leader may count on room that its order to remove something has yet to free.
const ROOM_PATIENCE: Duration = Duration::from_secs(2);

pub struct Space {
    node: MemberName,
    condition: Mutex<Condition>,
    freed: Notify,
    observer: Arc<dyn Observer>,
}

/// Room for one replica, until the last reader has let go of it.
pub struct Reservation {
    space: Arc<Space>,
    bytes: u64,
    charge: Mutex<Charge>,
}

struct Charge {
    is_counted: bool,
    is_listed: bool,
}

impl Space {
    pub fn new(node: MemberName, condition: Condition, observer: Arc<dyn Observer>) -> Arc<Self> {
        Arc::new(Self { node, condition: condition.into(), freed: Notify::new(), observer })
    }

    pub fn edit<T>(&self, edit: impl FnOnce(&mut Condition) -> T) -> T {
        let mut condition = self.condition.lock();
        let result = edit(&mut condition);
        self.observer.condition_changed(&condition);
        result
    }

    pub fn used_bytes(&self) -> u64 {
        self.condition.lock().used_bytes
    }

    pub fn free_bytes(&self) -> u64 {
        free_in(&self.condition.lock())
    }

    /// Room for what is already on the disks, whether or not it fits.
    pub fn occupy(self: &Arc<Self>, Size(bytes): Size) -> Reservation {
        self.edit(|condition| self.take(condition, bytes))
    }

    pub async fn reserve(self: &Arc<Self>, Size(bytes): Size) -> Result<Reservation, Refusal> {
        let deadline = tokio::time::Instant::now() + ROOM_PATIENCE;
        loop {
            let freed = self.freed.notified();
            let reservation = self.edit(|condition| match free_in(condition) {
                spare if spare >= bytes => Ok(self.take(condition, bytes)),
                spare => Err(self.refusal(bytes, spare)),
            });
            if reservation.is_ok() || tokio::time::timeout_at(deadline, freed).await.is_err() {
                return reservation;
            }
        }
    }

    pub fn refusal(&self, needed: u64, spare: u64) -> Refusal {
        Refusal { limit: Limit::Storage, node: Some(self.node.clone()), needed, spare }
    }

    fn take(self: &Arc<Self>, condition: &mut Condition, bytes: u64) -> Reservation {
        condition.used_bytes += bytes;
        condition.unlisted_bytes += bytes;
        Reservation {
            space: self.clone(),
            bytes,
            charge: Charge { is_counted: true, is_listed: false }.into(),
        }
    }
}

fn free_in(condition: &Condition) -> u64 {
    condition.storage_bytes.saturating_sub(condition.used_bytes)
}

impl Reservation {
    /// Says whether the leader counts this room by itself, as a replica of a title that it knows.
    pub fn set_listed(&self, is_listed: bool) {
        self.change(|charge| charge.is_listed = is_listed);
    }

    /// Says whether it is taken at all.
    pub fn set_counted(&self, is_counted: bool) {
        self.change(|charge| charge.is_counted = is_counted);
    }

    fn change(&self, change: impl FnOnce(&mut Charge)) {
        let bytes_of = |charge: &Charge| {
            let used = if charge.is_counted { self.bytes } else { 0 };
            (used, if charge.is_listed { 0 } else { used })
        };
        self.space.edit(|condition| {
            let charge = &mut *self.charge.lock();
            let before = bytes_of(charge);
            change(charge);
            let after = bytes_of(charge);
            condition.used_bytes = condition.used_bytes + after.0 - before.0;
            condition.unlisted_bytes = condition.unlisted_bytes + after.1 - before.1;
        });
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set_counted(false);
        self.space.freed.notify_waiters();
    }
}
