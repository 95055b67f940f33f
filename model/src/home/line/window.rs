//! How much that is lent may be on its way, so that a line is filled and its queue is not.
//!
//! The line is shared with people's calls, and with viewers' floors. So the window steers by delay, in the
//! manner of LEDBAT (RFC 6817) and FAST TCP. Loss plays no part: on a radio line it says nothing about
//! congestion, and a queue delays long before it drops.

use std::time::Duration;

use super::gauge::Gauge;
use crate::{Rate, Time};

/// The queue that borrowing aims at: enough to keep the line busy, and too little to disturb a call.
pub const TARGET: Duration = Duration::from_millis(25);
const FIRST_BYTES: f64 = 32_000.0;
const LEAST_BYTES: f64 = 4_000.0;
/// The growth in one round trip just after there was a queue.
const LEAST_GROWTH: f64 = 1.0 / 32.0;
/// Where the queue is too short to reach the target, the window stops at this many times what gets through.
const MOST_TRIPS: f64 = 3.0;
/// Borrowing rests now and then, or the gauge would forget what an empty queue is like.
const REST: (Duration, Duration) = (Duration::from_secs(30), Duration::from_millis(150));
/// How far the pace may fall behind and be made good. Timers are no finer than this.
const PACE_SLACK: Duration = Duration::from_millis(4);

pub struct Window {
    bytes: f64,
    in_flight: u64,
    /// The share by which it grows in a round trip without a queue. That doubles after each such trip.
    growth: f64,
    calm_bytes: f64,
    last_held_back: Option<Time>,
    next_ask: Time,
    last_rest: Time,
}

impl Window {
    pub fn new(now: Time) -> Self {
        Self {
            bytes: FIRST_BYTES,
            in_flight: 0,
            growth: 1.0,
            calm_bytes: 0.0,
            last_held_back: None,
            next_ask: now,
            last_rest: now,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes as u64
    }

    pub fn is_shut(&self) -> bool {
        self.bytes <= LEAST_BYTES
    }

    pub fn is_quiet(&self) -> bool {
        self.in_flight as f64 <= 2.0 * LEAST_BYTES
    }

    /// A line on which `floor` was granted need not be sounded from nothing.
    pub fn expect(&mut self, floor: Rate, gauge: &Gauge) {
        if self.growth >= 1.0 {
            self.bytes = self.bytes.max(floor.bytes_in(gauge.shortest_trip() / 2) as f64);
        }
    }

    /// When more may be asked for. `None` means after something has arrived.
    pub fn opens_at(&mut self, now: Time) -> Option<Time> {
        let at = (self.in_flight < self.bytes()).then_some(self.next_ask);
        if at.is_none_or(|at| at > now) {
            self.last_held_back = Some(now);
        }
        at
    }

    /// Whether the window has lately been what kept more from being asked for.
    pub fn is_the_limit(&self, now: Time, gauge: &Gauge) -> bool {
        self.last_held_back.is_some_and(|time| now - time < 2 * gauge.trip() + TARGET)
    }

    /// Asks are spread over the round trip, since a burst makes a queue of its own.
    pub fn note_asked(&mut self, now: Time, bytes: u64, gauge: &Gauge) {
        self.in_flight += bytes;
        let share = bytes as f64 / self.bytes / (1.25 + self.growth);
        self.next_ask = self.next_ask.max(now.before(PACE_SLACK)) + gauge.shortest_trip().mul_f64(share);

        if now - self.last_rest >= REST.0 {
            self.last_rest = now;
            if gauge.queue(now) > Some(TARGET / 4) {
                self.next_ask = now + REST.1;
            }
        }
    }

    pub fn note_settled(&mut self, bytes: u64) {
        self.in_flight -= bytes;
    }

    /// Steers by the queue, for bytes that were in the window.
    pub fn note_arrival(&mut self, now: Time, bytes: u64, gauge: &Gauge) {
        let Some(queue) = gauge.queue(now) else { return };
        let (bytes, is_the_limit) = (bytes as f64, self.is_the_limit(now, gauge));

        // Over one round trip these steps take the window half of the way to where the queue is on target.
        let miss = TARGET.as_secs_f64() - queue.as_secs_f64();
        let mut step =
            (miss / (gauge.shortest_trip() + queue).as_secs_f64().max(1e-6)).clamp(-1.0, 1.0) / 2.0;
        if queue > TARGET / 2 {
            (self.growth, self.calm_bytes) = (LEAST_GROWTH, 0.0);
        } else if is_the_limit {
            step = step.max(self.growth);
            self.calm_bytes += bytes;
            if self.calm_bytes >= self.bytes {
                (self.growth, self.calm_bytes) = ((2.0 * self.growth).min(1.0), 0.0);
            }
        }

        let most = FIRST_BYTES.max(MOST_TRIPS * gauge.rate().bytes_in(gauge.shortest_trip() + TARGET) as f64);
        self.bytes = match (step > 0.0, is_the_limit) {
            (true, true) => (self.bytes + step * bytes).min(most.max(self.bytes)),
            (true, false) => self.bytes.min(most),
            (false, true) => self.bytes + step * bytes,
            (false, false) => (self.bytes + step * bytes).min(self.in_flight as f64 + bytes),
        }
        .max(LEAST_BYTES);
    }
}
