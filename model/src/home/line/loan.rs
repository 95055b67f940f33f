//! What a source lets this home borrow, and how much the home tells it that it could use.

use std::time::Duration;

use crate::pacing::{Appetite, Bucket};
use crate::{Rate, RoundTrip, Time};

const DEPTH: Duration = Duration::from_millis(50);
/// How long an allowance is good for on a fast network. Every echo renews it.
const LIFE: Duration = Duration::from_secs(1);
const SHORTEST_PERIOD: Duration = Duration::from_millis(250);

pub struct Loan {
    bucket: Bucket,
    ends: Time,
    period_began: Time,
    borrowed_bytes: u64,
    /// The most holds that waited at once in this period, and in the one before.
    peaks: [u32; 2],
    ceiling: Rate,
}

impl Loan {
    pub fn new(now: Time) -> Self {
        Self {
            bucket: Bucket::new(now, Rate::ZERO, DEPTH),
            ends: now,
            period_began: now,
            borrowed_bytes: 0,
            peaks: [0; 2],
            ceiling: Rate::UNLIMITED,
        }
    }

    pub fn rate(&self) -> Rate {
        self.bucket.rate()
    }

    pub fn renew(&mut self, now: Time, allowance: Rate, round_trip: RoundTrip) {
        self.bucket.set_rate_keeping_debt(now, allowance);
        self.ends = now + round_trip.allow(LIFE, 2);
    }

    /// Lets the allowance lapse, and judges at the end of each period whether it was more than was used.
    pub fn review(&mut self, now: Time, waiting: usize, trip: Duration) {
        if now >= self.ends && self.rate() > Rate::ZERO {
            self.bucket.set_rate_keeping_debt(self.ends, Rate::ZERO);
        }
        let period = now - self.period_began;
        if period >= trip.max(SHORTEST_PERIOD) {
            let borrowed = std::mem::take(&mut self.borrowed_bytes);
            let is_modest = self.bucket.take_spilled_bytes(now) > borrowed / 2 && borrowed > 0;
            self.ceiling = if is_modest { Rate::of(2 * borrowed, period) } else { Rate::UNLIMITED };
            self.peaks = [0, if period < 2 * trip.max(SHORTEST_PERIOD) { self.peaks[0] } else { 0 }];
            self.period_began = now;
        }
        self.peaks[0] = self.peaks[0].max(u32::try_from(waiting).unwrap_or(u32::MAX));
    }

    /// When the last extent will have been paid for, if ever.
    pub fn opens_at(&mut self, now: Time) -> Option<Time> {
        self.bucket.time_of(now, 0)
    }

    /// The most that is worth asking for at once.
    pub fn step_bytes(&self) -> u64 {
        self.rate().bytes_in(DEPTH)
    }

    pub fn spend(&mut self, bytes: u64) {
        self.bucket.spend(bytes);
        self.borrowed_bytes += bytes;
    }

    pub fn appetite(&self, starved: u32) -> Appetite {
        Appetite { streams: self.peaks[0].max(self.peaks[1]), ceiling: self.ceiling, starved }
    }
}
