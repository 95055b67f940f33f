//! What is measured of a line: its round trip, the queue on the way here, and the rate that it delivers.
//!
//! The queue is read from how long echoes take one way. The two clocks differ by an unknown amount, which
//! drops out, since only the excess over the quickest echo counts. So an upload in the other direction is
//! not mistaken for a queue in this one.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Echo, MAX_EXTENT_BYTES};
use crate::{Rate, RoundTrip, Time};

/// TCP sends ten packets at once on a new or rested connection. With its headers this is nine, and the tenth is
/// the empty message that shows at once if the ninth was lost.
pub const EXTENT_BYTES: u64 = 12_800;
/// The quickest echo is remembered for one or two of these, in which two clocks drift apart by little.
const MEMORY: Duration = Duration::from_secs(60);
/// A lost echo comes late, and a queue delays them all. So the queue is the least of this many.
const FILTER: usize = 3;
/// So many echoes within so little of each other, while this home sends little, show an empty queue.
const STEADY: (usize, f64) = (8, 0.003);
const RATE_PERIODS: usize = 4;
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Gauge {
    round_trip: RoundTrip,
    shortest: Least,
    /// In seconds, with the difference between the clocks.
    quickest: Least,
    echoes: VecDeque<Sample>,
    clock: u64,
    period_began: Time,
    period_bytes: u64,
    rates: [Rate; RATE_PERIODS],
}

struct Sample {
    at: Time,
    one_way: f64,
    round_trip: f64,
    is_quiet: bool,
}

/// The least value of this spell of [`MEMORY`] and the one before.
#[derive(Default)]
struct Least {
    spells: [Option<f64>; 2],
    began: Time,
}

impl Least {
    fn note(&mut self, now: Time, value: f64) {
        if now - self.began >= MEMORY {
            (self.spells, self.began) = ([None, self.spells[0]], now);
        }
        self.spells[0] = Some(self.spells[0].map_or(value, |least| least.min(value)));
    }

    fn get(&self) -> f64 {
        least(self.spells.iter().flatten().copied())
    }
}

fn least(values: impl Iterator<Item = f64>) -> f64 {
    values.reduce(f64::min).unwrap_or(0.0)
}

impl Gauge {
    /// A handshake's round trip serves until there are echoes.
    pub fn note_handshake(&mut self, now: Time, round_trip: Duration) {
        if self.echoes.is_empty() {
            self.round_trip.note(round_trip);
            self.shortest.note(now, round_trip.as_secs_f64());
        }
    }

    /// `is_quiet` says that next to nothing is being borrowed, and that the floors are not behind.
    pub fn note_echo(&mut self, now: Time, probed: Time, echo: Echo, is_quiet: bool) {
        if std::mem::replace(&mut self.clock, echo.clock) != echo.clock {
            // A route that has become longer can no longer show as a queue, and so be learned below.
            if !self.echoes.is_empty() {
                self.shortest = Least::default();
            }
            (self.quickest, self.echoes) = Default::default();
        }
        let (one_way, round_trip) = (now.as_secs() - echo.sent.as_secs(), (now - probed).as_secs_f64());
        self.round_trip.note(now - probed);
        self.echoes.push_front(Sample { at: now, one_way, round_trip, is_quiet });
        self.echoes.truncate(STEADY.0);

        // A route that has become longer would look like a queue that never drains.
        let quickest = least(self.echoes.iter().map(|sample| sample.one_way));
        let is_steady = |sample: &Sample| sample.is_quiet && sample.one_way - quickest < STEADY.1;
        if self.echoes.len() == STEADY.0 && self.echoes.iter().all(is_steady) {
            (self.quickest, self.shortest) = Default::default();
            self.quickest.note(now, quickest);
            self.shortest.note(now, least(self.echoes.iter().map(|sample| sample.round_trip)));
        }
        self.quickest.note(now, one_way);
        self.shortest.note(now, round_trip);
    }

    pub fn note_bytes(&mut self, now: Time, bytes: u64) {
        let (period, elapsed) = (self.period(), now - self.period_began);
        if elapsed >= period {
            let ended = (elapsed.div_duration_f64(period) as usize).clamp(1, RATE_PERIODS);
            self.rates.rotate_right(ended);
            self.rates[..ended].fill(Rate::ZERO);
            self.rates[ended - 1] = Rate::of(self.period_bytes, elapsed);
            (self.period_began, self.period_bytes) = (now, 0);
        }
        self.period_bytes += bytes;
    }

    pub fn round_trip(&self) -> RoundTrip {
        self.round_trip
    }

    /// The round trip as it is now, with its queues.
    pub fn trip(&self) -> Duration {
        self.round_trip.median().unwrap_or_default()
    }

    /// The round trip without queues.
    pub fn shortest_trip(&self) -> Duration {
        Duration::from_secs_f64(self.shortest.get())
    }

    /// How long bytes wait on their way here, if an echo has lately shown it.
    pub fn queue(&self, now: Time) -> Option<Duration> {
        let latest = self.echoes.front()?;
        let one_way = least(self.echoes.iter().take(FILTER).map(|sample| sample.one_way));
        (now - latest.at < self.round_trip.allow(Duration::from_secs(1), 1))
            .then(|| Duration::from_secs_f64((one_way - self.quickest.get()).max(0.0)))
    }

    /// The most that has lately been delivered.
    pub fn rate(&self) -> Rate {
        self.rates.into_iter().fold(Rate::of(self.period_bytes, self.period()), Rate::max)
    }

    /// Small where a lost packet costs much time, and large where the work for each extent would tell.
    pub fn extent_bytes(&self) -> u64 {
        let near = MAX_EXTENT_BYTES as f64 * 0.001 / self.shortest.get().max(0.001);
        (near as u64)
            .max(self.rate().bytes_in(Duration::from_millis(1)))
            .clamp(EXTENT_BYTES, MAX_EXTENT_BYTES)
    }

    fn period(&self) -> Duration {
        self.trip().max(SHORTEST_PERIOD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_that_has_started_afresh_may_be_further_away_than_before() {
        let mut gauge = Gauge::default();
        for (second, trip_ms, clock) in [(1.0, 4, 1), (2.0, 800, 2)] {
            let (probed, trip) = (Time::from_secs(second), Duration::from_millis(trip_ms));
            let echo = Echo { sent: probed + trip / 2, clock, allowance: Rate::ZERO };
            gauge.note_echo(probed + trip, probed, echo, false);
            assert_eq!(gauge.shortest_trip(), trip);
        }
    }
}
