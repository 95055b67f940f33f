//! A title as the planner knows it: a length and a rate.

use std::time::Duration;

use matinee_model::cluster::Capacity;
use matinee_model::playback::check_rate;
use matinee_model::{Rate, Size};

use crate::PlanError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Film {
    pub length: Duration,
    pub rate: Rate,
}

impl Film {
    /// Ninety minutes at 4 Mbit/s.
    pub const FEATURE: Self = Self { length: Duration::from_secs(90 * 60), rate: Rate::mbit(4) };
    pub(crate) const SHORTEST: Duration = Duration::from_millis(100);
    pub(crate) const LONGEST: Duration = Duration::from_secs(7 * 86_400);

    pub fn size(self) -> Size {
        Size(self.rate.bytes_in(self.length))
    }

    /// The rate of `count` streams of this title.
    pub fn streams(self, count: u64) -> Rate {
        Rate(self.rate.0.saturating_mul(count))
    }

    /// The size of `count` titles like this.
    pub fn slots(self, count: u64) -> Size {
        Size(self.size().0.saturating_mul(count))
    }

    /// How many streams of this title `rate` would carry.
    pub fn streams_in(self, rate: Rate) -> f64 {
        rate.0 as f64 / self.rate.0.max(1) as f64
    }

    pub fn node(self, streams: u64, slots: u64) -> Capacity {
        Capacity::new(self.streams(streams), self.slots(slots))
    }

    pub fn total_size(library: &[Self]) -> Size {
        Size(library.iter().fold(0, |sum, film| sum.saturating_add(film.size().0)))
    }

    pub(crate) fn check(self) -> Result<(), PlanError> {
        let lengths = Self::SHORTEST..=Self::LONGEST;
        PlanError::unless(lengths.contains(&self.length), "a title's length", "from 100ms to 7d")?;
        PlanError::unless(check_rate(self.rate).is_ok(), "a title's rate", "from 8kbit to 100Gbit")
    }
}
