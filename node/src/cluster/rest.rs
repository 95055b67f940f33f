//! An idle edge rests, since its line may be paid for by the byte.
//!
//! It then pulses rarely, calls no neighbours, and lets its pools dwindle. The leader keeps quiet too, so silence no
//! longer shows that the line has gone. Instead each pulse is answered, and one is sent whenever it matters.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

/// How long an edge must have had no use for its line.
const IDLE: Duration = Duration::from_secs(8);

pub struct Rest {
    is_edge: bool,
    state: watch::Sender<State>,
}

struct State {
    last_busy: Instant,
    /// Counts the times that something has needed the leader during a rest.
    checks: u64,
    /// The last pulse told the leader of a rest, and whether anything has been heard since.
    has_told: bool,
    is_answered: bool,
}

impl Rest {
    pub fn new(is_edge: bool) -> Self {
        let state = State { last_busy: Instant::now(), checks: 0, has_told: false, is_answered: false };
        Self { is_edge, state: watch::Sender::new(state) }
    }

    pub fn is_resting(&self) -> bool {
        self.is_edge && self.state.borrow().last_busy.elapsed() >= IDLE
    }

    /// For whatever uses the line, or is about to.
    pub fn wake(&self) {
        self.state.send_if_modified(|state| {
            let was_resting = std::mem::replace(&mut state.last_busy, Instant::now()).elapsed() >= IDLE;
            state.checks += u64::from(was_resting);
            was_resting
        });
    }

    /// For a call to the leader, which must not wait for the next pulse to find out that there is none.
    pub fn check(&self) {
        if self.is_resting() {
            self.state.send_modify(|state| state.checks += 1);
        }
    }

    /// Resolves at the first check or waking after this call.
    pub fn stirred(&self) -> impl Future<Output = ()> + use<> {
        let mut state = self.state.subscribe();
        let checks = state.borrow().checks;
        async move { _ = state.wait_for(|state| state.checks != checks).await }
    }

    pub fn note_pulse(&self, tells_of_rest: bool) {
        self.state.send_modify(|state| (state.has_told, state.is_answered) = (tells_of_rest, false));
    }

    pub(super) fn note_order(&self) {
        self.state.send_if_modified(|state| !std::mem::replace(&mut state.is_answered, true));
    }

    /// Resolves once the leader should be speaking.
    pub(super) async fn word_is_due(&self) {
        self.state.subscribe().wait_for(|state| !state.has_told || !state.is_answered).await.ok();
    }
}
