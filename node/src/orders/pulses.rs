//! The pulse: what this node sends and would borrow, told to the leader four times a second.

use std::collections::VecDeque;
use std::time::Duration;

use matinee_model::Rate;
use matinee_proto::internal;
use tokio::time::MissedTickBehavior;

use crate::cluster::{Neighbours, Reporter};
use crate::delivery::Throttle;
use crate::delivery::home::Home;

const PULSE: Duration = Duration::from_millis(250);
/// The pulses over which the rate of sending is averaged.
const SENDING_WINDOW: usize = 4;

/// Returns when the session takes no more.
pub async fn send(reporter: &Reporter, throttle: &Throttle, neighbours: &Neighbours, home: &Home) {
    let mut pulses = tokio::time::interval(PULSE);
    pulses.set_missed_tick_behavior(MissedTickBehavior::Delay);
    throttle.end_period();
    let mut sent = VecDeque::from([0; SENDING_WINDOW]);
    loop {
        tokio::select! {
            _ = pulses.tick() => {
                sent.pop_front();
                sent.push_back(throttle.end_period());
            }
            () = throttle.hungry.notified() => {}
        }
        let sending = Rate::of(sent.iter().sum(), PULSE * SENDING_WINDOW as u32);
        if !reporter.pulse(internal::Pulse {
            appetites: throttle.appetites(),
            sending_bps: sending.0,
            calls: neighbours.last_calls(),
            horizon_ms: home.horizon().and_then(|horizon| horizon.as_millis().try_into().ok()),
        }) {
            return;
        }
    }
}
