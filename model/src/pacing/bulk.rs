//! When a `put` or `get`, which has no grant, counts as starved, and when it is given up.
//!
//! Only time spent waiting for capacity counts, so a slow client is never mistaken for a full link.

use std::time::Duration;

use crate::Rate;

pub const MIN_BULK_RATE: Rate = Rate(64_000);
/// How long a transfer may stay under [`MIN_BULK_RATE`] before it is refused.
pub const BULK_PATIENCE: Duration = Duration::from_secs(20);
const WINDOW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hunger {
    Fed,
    /// It should get the next capacity that is freed, before any new viewer.
    Starved,
    /// It should be refused. This is the rate that it last got.
    Hopeless(Rate),
}

#[derive(Debug, Default)]
pub struct Starvation {
    waited: Duration,
    bytes: u64,
    starved_for: Duration,
    last_rate: Rate,
}

impl Starvation {
    /// Notes that waiting for `waited` brought `bytes`, which may be none.
    pub fn note(&mut self, waited: Duration, bytes: u64) -> Hunger {
        self.waited += waited;
        self.bytes += bytes;
        if self.waited >= WINDOW {
            let waited = std::mem::take(&mut self.waited);
            self.last_rate = Rate::of(std::mem::take(&mut self.bytes), waited);
            self.starved_for =
                if self.last_rate < MIN_BULK_RATE { self.starved_for + waited } else { Duration::ZERO };
        }

        match self.starved_for {
            Duration::ZERO => Hunger::Fed,
            time if time < BULK_PATIENCE => Hunger::Starved,
            _ => Hunger::Hopeless(self.last_rate),
        }
    }
}
