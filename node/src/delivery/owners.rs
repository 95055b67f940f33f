//! Which viewing each grant feeds, so that the leader's order to move a grant finds its viewing.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Viewing;
use crate::cluster::Booking;

/// So few grants are not worth sweeping.
const LEAST_SWEPT: usize = 64;

#[derive(Default)]
pub struct Owners(Mutex<State>);

#[derive(Default)]
struct State {
    by_grant: HashMap<u64, (Weak<Booking>, Weak<Viewing>)>,
    /// Grants that have ended are swept out each time that the map has doubled.
    sweep_at: usize,
}

impl Owners {
    pub(super) fn set(&self, booking: &Arc<Booking>, owner: &Arc<Viewing>) {
        let mut state = self.0.lock();
        state.by_grant.insert(booking.id, (Arc::downgrade(booking), Arc::downgrade(owner)));
        if state.by_grant.len() >= state.sweep_at {
            state.by_grant.retain(|_, (booking, _)| booking.strong_count() > 0);
            state.sweep_at = LEAST_SWEPT.max(2 * state.by_grant.len());
        }
    }

    pub fn of(&self, grant: u64) -> Option<Arc<Viewing>> {
        let state = self.0.lock();
        let (_, owner) = state.by_grant.get(&grant).filter(|(booking, _)| booking.strong_count() > 0)?;
        owner.upgrade()
    }
}
