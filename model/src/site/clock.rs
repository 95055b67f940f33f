//! The date at a site whose own clock may be useless.
//!
//! A machine with no battery wakes in 1970, and a ship may have no time server. So the leader's word stands in for a
//! clock that cannot be right, and is carried forward by the time that has passed.

use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;

/// In Unix seconds: from before any release until 2200.
const PLAUSIBLE: Range<i64> = 1_735_689_600..7_258_118_400;

#[derive(Clone, Copy, Debug, Default)]
pub struct WallClock(Option<Timestamp>);

impl WallClock {
    /// `elapsed` is the time since the last call, by a clock that cannot be set. `None` if the date is not known.
    pub fn read(&mut self, system_unix_s: i64, elapsed: Duration) -> Option<Timestamp> {
        self.0 = plausible(system_unix_s).or_else(|| self.0?.checked_add(elapsed).ok());
        self.0
    }

    pub fn hear_leader(&mut self, unix_s: i64) {
        self.0 = plausible(unix_s).or(self.0);
    }
}

fn plausible(unix_s: i64) -> Option<Timestamp> {
    Timestamp::from_second(unix_s).ok().filter(|_| PLAUSIBLE.contains(&unix_s))
}
