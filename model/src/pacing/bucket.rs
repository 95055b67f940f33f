//! A token bucket that counts exactly, in bit-nanoseconds per second.

use std::time::Duration;

use crate::{Rate, Time};

const PER_BYTE: i128 = 8_000_000_000;
/// When the rate falls, debt beyond this much of the new rate is forgiven, unless it is small.
const MOST_DEBT: Duration = Duration::from_millis(500);
const SMALL_DEBT_BYTES: i128 = 4096;

pub(crate) struct Bucket {
    rate: Rate,
    depth: Duration,
    level: i128,
    spilled: i128,
    filled_at: Time,
}

impl Bucket {
    /// An empty bucket that holds `depth` worth of `rate`.
    pub fn new(now: Time, rate: Rate, depth: Duration) -> Self {
        Self { rate, depth, level: 0, spilled: 0, filled_at: now }
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    pub fn set_rate(&mut self, now: Time, rate: Rate) {
        self.fill(now);
        self.rate = rate;
        // A debt run up at a high rate must not take an age to pay at a low one.
        self.level = self.level.clamp(-self.brim(), self.brim());
    }

    /// For a rate that is renewed more often than one turn is paid off.
    pub fn set_rate_keeping_debt(&mut self, now: Time, rate: Rate) {
        if rate != self.rate {
            self.fill(now);
            self.rate = rate;
            let most_debt =
                (i128::from(rate.0) * MOST_DEBT.as_nanos() as i128).max(SMALL_DEBT_BYTES * PER_BYTE);
            self.level = self.level.clamp(-most_debt, self.brim());
        }
    }

    pub fn level_bytes(&mut self, now: Time) -> u64 {
        self.fill(now);
        u64::try_from(self.level.max(0) / PER_BYTE).unwrap_or(u64::MAX)
    }

    /// Whether the bucket is being filled and is out of debt.
    pub fn has_credit(&mut self, now: Time) -> bool {
        self.fill(now);
        self.rate > Rate::ZERO && self.level >= 0
    }

    pub fn spend(&mut self, bytes: u64) {
        if self.rate != Rate::UNLIMITED {
            self.level -= i128::from(bytes) * PER_BYTE;
        }
    }

    /// For bytes that have gone already, on a rate that may have fallen since.
    pub fn spend_within_depth(&mut self, now: Time, bytes: u64) {
        self.fill(now);
        self.spend(bytes);
        self.level = self.level.max(-self.brim().saturating_add(i128::from(bytes) * PER_BYTE));
    }

    /// When the bucket will hold `bytes`, if ever.
    pub fn time_of(&mut self, now: Time, bytes: u64) -> Option<Time> {
        self.fill(now);
        let missing = (i128::from(bytes) * PER_BYTE - self.level).max(0).unsigned_abs();
        let nanos = (self.rate > Rate::ZERO).then(|| missing.div_ceil(self.rate.0.into()))?;
        Some(now + Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX)))
    }

    /// What has overflowed since the last call.
    pub fn take_spilled_bytes(&mut self, now: Time) -> u64 {
        self.fill(now);
        u64::try_from(std::mem::take(&mut self.spilled) / PER_BYTE).unwrap_or(u64::MAX)
    }

    /// Room for at least one byte, or a very slow flow could never send.
    fn brim(&self) -> i128 {
        (i128::from(self.rate.0) * self.depth.as_nanos() as i128).max(PER_BYTE)
    }

    fn fill(&mut self, now: Time) {
        let earned = i128::from(self.rate.0).saturating_mul((now - self.filled_at).as_nanos() as i128);
        let level = self.level.saturating_add(earned);
        self.level = level.min(self.brim());
        self.spilled = self.spilled.saturating_add(level - self.level);
        self.filled_at = self.filled_at.max(now);
    }
}
