//! The pulse: what this node sends and would borrow, told to the leader four times a second unless the node is resting.

use std::collections::VecDeque;
use std::time::Duration;

use matinee_model::Rate;
use matinee_proto::{internal, v1};
use tokio::time::{Instant, MissedTickBehavior, timeout};

use super::Orders;

const PULSE: Duration = Duration::from_millis(250);
/// Often enough for a carrier's address translation to remember the connection.
const RESTING_PULSE: Duration = Duration::from_secs(30);
/// The pulses over which the rate of sending is averaged.
const SENDING_WINDOW: usize = 4;
const NEWS_EVERY: Duration = Duration::from_secs(1);

/// What is sent only when it has changed, as it was last sent.
#[derive(Default)]
struct Told {
    parts: Option<v1::Parts>,
    filling: Option<internal::Filling>,
    usage: Option<internal::Usage>,
}

/// Returns when the session takes no more.
pub async fn send(orders: &Orders) {
    let Orders { leader, reporter, neighbours, throttle, delivery, .. } = orders;
    let mut pulses = tokio::time::interval(PULSE);
    pulses.set_missed_tick_behavior(MissedTickBehavior::Delay);
    throttle.end_period();
    let mut sent = VecDeque::from([0; SENDING_WINDOW]);
    let (mut told, mut next_news) = (Told::default(), Instant::now());
    loop {
        tokio::select! {
            _ = pulses.tick() => {
                sent.pop_front();
                sent.push_back(throttle.end_period());
            }
            () = throttle.hungry.notified() => {}
        }
        let stirred = leader.rest.stirred();
        let is_resting = leader.rest.is_resting();

        let mut news = internal::Pulse::default();
        if Instant::now() >= next_news || is_resting {
            next_news = Instant::now() + NEWS_EVERY;
            news = told.news(orders);
        }
        leader.rest.note_pulse(is_resting);
        if !reporter.pulse(internal::Pulse {
            appetites: throttle.appetites(),
            sending_bps: Rate::of(sent.iter().sum(), PULSE * SENDING_WINDOW as u32).0,
            calls: neighbours.last_calls(),
            horizon_ms: delivery.home.horizon().and_then(|horizon| horizon.as_millis().try_into().ok()),
            rest_ms: if is_resting { RESTING_PULSE.as_millis() as u32 } else { 0 },
            ..news
        }) {
            return;
        }
        if is_resting {
            timeout(RESTING_PULSE, stirred).await.ok();
        }
    }
}

impl Told {
    fn news(&mut self, Orders { delivery, filler, .. }: &Orders) -> internal::Pulse {
        let parts =
            Some(delivery.home.summary()).filter(|&parts| self.parts.is_none_or(|told| is_news(parts, told)));
        let filling = Some(filler.filling()).filter(|filling| self.filling.as_ref() != Some(filling));
        let usage = delivery.site.usage().filter(|&usage| self.usage != Some(usage));
        *self = Self {
            parts: parts.or(self.parts),
            filling: filling.clone().or(self.filling.take()),
            usage: usage.or(self.usage),
        };
        internal::Pulse {
            parts,
            filling,
            usage,
            sent_unix_s: Some(crate::clock::unix_s() as i64),
            ..Default::default()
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
