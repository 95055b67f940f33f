//! What a site's line can bring in: what it delivered while more was wanted and a queue stood on it.
//!
//! A rate that was held down by anything else, such as the link's setting or random loss, says only that
//! the line carries at least that.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Rate, Time};

const PERIOD: Duration = Duration::from_secs(1);
const PERIODS: usize = 5;
/// Fewer full periods than this may have been a hiccup.
const LEAST_PERIODS: usize = 2;

/// It counts what comes from all sources together.
#[derive(Default)]
pub struct Capacity {
    period_began: Time,
    bytes: u64,
    bytes_when_full: u64,
    /// The rates of the last periods in which the line was full.
    rates: VecDeque<Rate>,
}

impl Capacity {
    pub fn note(&mut self, now: Time, bytes: u64, is_full: bool) {
        let elapsed = now - self.period_began;
        if elapsed >= PERIOD {
            let (rate, was_full) = (Rate::of(self.bytes, elapsed), self.bytes_when_full > self.bytes / 4 * 3);
            let has_grown = self.measured().is_some_and(|measured| rate > measured);
            if elapsed < 2 * PERIOD && (was_full || has_grown) {
                self.rates.push_front(rate);
                self.rates.truncate(PERIODS);
            }
            (self.period_began, self.bytes, self.bytes_when_full) = (now, 0, 0);
        }
        self.bytes += bytes;
        self.bytes_when_full += if is_full { bytes } else { 0 };
    }

    /// `None` until the line has been full.
    pub fn measured(&self) -> Option<Rate> {
        let mut rates = Vec::from(self.rates.clone());
        rates.sort_unstable();
        (rates.len() >= LEAST_PERIODS).then(|| rates[(rates.len() - 1) / 2])
    }
}
