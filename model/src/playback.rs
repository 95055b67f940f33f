//! What a title needs in order to play: its rate, and how long a quiet player keeps its grant.

use std::time::Duration;

use crate::{Rate, Size, Time};

/// What is added to a mean rate where nothing says how much more the busy scenes need.
pub const HEADROOM_PERCENT: u64 = 25;
/// The rate of a title whose duration cannot be read.
pub const DEFAULT_RATE: Rate = Rate::mbit(8);
pub const MIN_RATE: Rate = Rate(8_000);
pub const MAX_RATE: Rate = Rate::mbit(100_000);

/// An upload that breaks off before this is sent again sooner than it is worth keeping.
pub const RESUMABLE_BYTES: u64 = 16 * 1024 * 1024;

/// The longest that a quiet viewing keeps its grant.
pub const MAX_LINGER: Duration = Duration::from_secs(60);
const GRACE: Duration = Duration::from_secs(3);
/// Longer while a response is open, as its viewer may only be on a slow line.
const OPEN_GRACE: Duration = Duration::from_secs(20);
const PROBE_GRACE: Duration = Duration::from_secs(1);
const PROBE_BYTES: u64 = 128 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a title's rate must be between {MIN_RATE} and {MAX_RATE}, not {0}")]
pub struct RateOutOfRange(Rate);

pub fn check_rate(rate: Rate) -> Result<Rate, RateOutOfRange> {
    if (MIN_RATE..=MAX_RATE).contains(&rate) { Ok(rate) } else { Err(RateOutOfRange(rate)) }
}

pub fn with_headroom(mean: Rate) -> Rate {
    Rate(mean.0.saturating_mul(100 + HEADROOM_PERCENT) / 100)
}

/// The rate of a title of which only the length is known, or `None` if that cannot be right.
pub fn rate_for(size: Size, duration: Duration) -> Option<Rate> {
    let rate = with_headroom(Rate::of(size.0, duration));
    (!duration.is_zero() && rate <= MAX_RATE).then(|| rate.max(MIN_RATE))
}

/// An estimate of how much a player has fetched and not yet shown.
#[derive(Clone, Debug)]
pub struct Playhead {
    size: Size,
    /// The title's mean rate, at which the player empties its buffer.
    rate: Rate,
    delivered: u64,
    at_end: bool,
    last_delivery: Time,
    runs_dry: Time,
}

impl Playhead {
    pub fn new(now: Time, size: Size, rate: Rate) -> Self {
        Self { size, rate, delivered: 0, at_end: false, last_delivery: now, runs_dry: now }
    }

    /// Notes that `bytes`, ending at `end`, went to the player.
    pub fn deliver(&mut self, now: Time, bytes: u64, end: u64) {
        self.delivered = self.delivered.saturating_add(bytes);
        self.at_end = end == self.size.0;
        self.last_delivery = now;
        self.runs_dry = self.runs_dry.max(now) + self.rate.time_for(bytes);
    }

    /// Notes that the player has asked for more.
    pub fn stir(&mut self, now: Time) {
        self.last_delivery = now;
    }

    /// Whether the player has had more than a probe's worth and less than everything, and so may be back.
    pub fn is_mid_title(&self) -> bool {
        self.delivered > PROBE_BYTES && !self.has_everything()
    }

    fn has_everything(&self) -> bool {
        self.at_end && self.delivered >= self.size.0
    }

    /// When the grant should be given back if nothing more is delivered.
    pub fn release_at(&self, response_open: bool) -> Time {
        let latest = self.last_delivery + MAX_LINGER;
        if response_open {
            latest.min(self.runs_dry.max(self.last_delivery) + OPEN_GRACE)
        } else if self.has_everything() {
            self.last_delivery
        } else if self.delivered <= PROBE_BYTES {
            self.last_delivery + PROBE_GRACE
        } else {
            latest.min(self.runs_dry + GRACE)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_only_a_length_the_rate_is_the_mean_and_a_quarter() {
        assert_eq!(rate_for(Size(50_000_000), Duration::from_secs(100)), Some(Rate::mbit(5)));
        assert_eq!(rate_for(Size(10), Duration::from_secs(100)), Some(MIN_RATE));
        assert_eq!(rate_for(Size(50_000_000), Duration::ZERO), None);
        assert_eq!(rate_for(Size(1 << 40), Duration::from_millis(1)), None);
    }

    #[test]
    fn a_quiet_player_keeps_its_grant_for_what_it_has_buffered() {
        let release = |bytes, end, open| {
            let mut playhead = Playhead::new(Time::ORIGIN, Size(100_000_000), Rate::mbit(8));
            playhead.deliver(Time::ORIGIN, bytes, end);
            playhead.release_at(open).as_secs()
        };

        assert_eq!(release(10_000_000, 10_000_000, false), 13.0);
        assert_eq!(release(90_000_000, 90_000_000, false), 60.0);
        assert_eq!(release(1_000_000, 1_000_000, true), 21.0);
        assert_eq!(release(2, 2, false), 1.0, "a probe");
        assert_eq!(release(1_000_000, 100_000_000, false), 4.0, "an index at the end");
        assert_eq!(release(100_000_000, 100_000_000, false), 0.0, "the whole title");
    }
}
