//! A model of a player's buffer, with no I/O. It starts with 2 s in hand, and after a stall waits for 2 s more.

use std::time::{Duration, Instant};

const NEEDED_TO_PLAY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Playback {
    pub received_bytes: usize,
    pub time_to_start: Option<Duration>,
    rate_bps: u64,
    asked_at: Instant,
    state: State,
    stalls: u32,
}

#[derive(Clone, Copy)]
enum State {
    /// The picture stands still at this time into the title.
    Waiting { position: Duration },
    /// At `since` the picture was at `position`, and it has moved ever since.
    Playing { position: Duration, since: Instant },
}

impl Playback {
    /// It stops reading when it has this much in hand.
    pub const MOST_IN_HAND: Duration = Duration::from_secs(30);

    pub fn new(rate_bps: u64, now: Instant) -> Self {
        let state = State::Waiting { position: Duration::ZERO };
        Self { received_bytes: 0, time_to_start: None, rate_bps, asked_at: now, state, stalls: 0 }
    }

    pub fn receive(&mut self, bytes: usize, now: Instant) {
        if self.has_run_dry(now) {
            self.stalls += 1;
            self.state = State::Waiting { position: self.received() };
        }

        self.received_bytes += bytes;
        if let State::Waiting { position } = self.state
            && self.in_hand(now) >= NEEDED_TO_PLAY
        {
            self.state = State::Playing { position, since: now };
            self.time_to_start.get_or_insert(now - self.asked_at);
        }
    }

    /// How long until it has room for more.
    pub fn pause(&self, now: Instant) -> Duration {
        self.in_hand(now).saturating_sub(Self::MOST_IN_HAND)
    }

    /// A stall that is still going on counts.
    pub fn stalls(&self, now: Instant) -> u32 {
        self.stalls + u32::from(self.has_run_dry(now))
    }

    fn has_run_dry(&self, now: Instant) -> bool {
        matches!(self.state, State::Playing { .. }) && self.in_hand(now).is_zero()
    }

    fn in_hand(&self, now: Instant) -> Duration {
        let shown = match self.state {
            State::Waiting { position } => position,
            State::Playing { position, since } => position + (now - since),
        };
        self.received().saturating_sub(shown)
    }

    fn received(&self) -> Duration {
        Duration::from_secs_f64(8.0 * self.received_bytes as f64 / self.rate_bps as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A byte of this title plays for a second.
    const RATE_BPS: u64 = 8;

    #[test]
    fn it_starts_with_two_seconds_in_hand_and_stalls_each_time_that_it_runs_dry() {
        let asked = Instant::now();
        let at = |seconds: f64| asked + Duration::from_secs_f64(seconds);
        let mut playback = Playback::new(RATE_BPS, asked);

        playback.receive(1, at(1.0));
        assert_eq!((playback.time_to_start, playback.stalls(at(2.9))), (None, 0));
        playback.receive(1, at(3.0));
        playback.receive(1, at(4.9));
        assert_eq!((playback.stalls(at(5.9)), playback.stalls(at(6.1))), (0, 1));

        // One second is not enough to go on with, so the long wait after it is the same stall.
        playback.receive(1, at(7.0));
        playback.receive(1, at(20.0));
        assert_eq!((playback.stalls(at(21.9)), playback.stalls(at(22.1))), (1, 2));
        assert_eq!(playback.time_to_start, Some(Duration::from_secs(3)));
    }

    #[test]
    fn it_stops_reading_while_its_buffer_is_full() {
        let now = Instant::now();
        let mut playback = Playback::new(RATE_BPS, now);
        playback.receive(35, now);
        assert_eq!(playback.pause(now), Duration::from_secs(5));
        assert_eq!(playback.pause(now + Duration::from_secs(6)), Duration::ZERO);
    }
}
