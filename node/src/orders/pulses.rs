//! The pulse: what this node sends and would borrow, told to the leader four times a second.

use std::collections::VecDeque;
use std::time::Duration;

use matinee_model::Rate;
use matinee_proto::{internal, v1};
use tokio::time::{Instant, MissedTickBehavior};

use crate::cluster::{Neighbours, Reporter};
use crate::delivery::Throttle;
use crate::delivery::home::Home;

const PULSE: Duration = Duration::from_millis(250);
/// The pulses over which the rate of sending is averaged.
const SENDING_WINDOW: usize = 4;
const SUMMARY_EVERY: Duration = Duration::from_secs(1);

/// Returns when the session takes no more.
pub async fn send(reporter: &Reporter, throttle: &Throttle, neighbours: &Neighbours, home: &Home) {
    let mut pulses = tokio::time::interval(PULSE);
    pulses.set_missed_tick_behavior(MissedTickBehavior::Delay);
    throttle.end_period();
    let mut sent = VecDeque::from([0; SENDING_WINDOW]);
    let (mut told, mut next_summary) = (None, Instant::now());
    loop {
        tokio::select! {
            _ = pulses.tick() => {
                sent.pop_front();
                sent.push_back(throttle.end_period());
            }
            () = throttle.hungry.notified() => {}
        }
        let sending = Rate::of(sent.iter().sum(), PULSE * SENDING_WINDOW as u32);

        let mut parts = None;
        if Instant::now() >= next_summary {
            next_summary = Instant::now() + SUMMARY_EVERY;
            parts = Some(home.summary()).filter(|&summary| told.is_none_or(|told| is_news(summary, told)));
            told = parts.or(told);
        }

        if !reporter.pulse(internal::Pulse {
            appetites: throttle.appetites(),
            sending_bps: sending.0,
            calls: neighbours.last_calls(),
            horizon_ms: home.horizon().and_then(|horizon| horizon.as_millis().try_into().ok()),
            parts,
        }) {
            return;
        }
    }
}

/// The room wavers with whatever else is on the file systems, even on an idle node, so 1% of it is no news.
fn is_news(summary: v1::Parts, told: v1::Parts) -> bool {
    let room_has_changed = summary.room_bytes.abs_diff(told.room_bytes) > told.room_bytes / 100;
    room_has_changed || told != v1::Parts { room_bytes: told.room_bytes, ..summary }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_is_news_but_a_slight_one_in_the_room() {
        let told = v1::Parts { room_bytes: 1000, ..Default::default() };
        assert!(!is_news(v1::Parts { room_bytes: 995, ..told }, told));
        assert!(is_news(v1::Parts { room_bytes: 900, ..told }, told));
        assert!(is_news(v1::Parts { waiting_viewers: 1, ..told }, told));
    }
}
