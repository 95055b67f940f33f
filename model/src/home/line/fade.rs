//! Who keeps their rate when a line carries less than has been granted on it.
//!
//! If all went on asking, all would stall. So the floors that fit are kept, the oldest viewings' first, and the
//! others *wait*: they get only what the window finds to be left over, again the oldest first. When that has
//! become enough for all of them, the fade is over.
//!
//! Only bytes that fail to come show a fade. A queue does not, as it may be a neighbour's.

use std::time::Duration;

use super::gauge::Gauge;
use crate::{Rate, Time};

const SHORTEST_PERIOD: Duration = Duration::from_millis(500);
/// A line has faded when the floors are behind by this and two round trips, which no lost packet explains.
const ARREARS: Duration = Duration::from_millis(500);
const LONGEST_QUEUE: Duration = Duration::from_secs(1);
/// Extents that straddle a period make the measure this uncertain.
const TOLERANCE: f64 = 0.02;
/// Random loss has up to this share of a floor spent on second asks. More than that comes of overload.
const MOST_TWICE: f64 = 0.04;
/// The floors that are kept leave this share of the line free, for the queue to drain.
const MARGIN: f64 = 0.1;
/// A hold that waits is served if it could ask for this share of its need, and a fade is over after so many periods
/// in which all were.
const SERVED: (f64, u32) = (0.9, 3);

/// What one hold needed of its floor in a period, and what it could ask for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub rank: u64,
    pub needed: Rate,
    pub asked: Rate,
}

#[derive(Default)]
pub struct Fade {
    period_began: Time,
    fresh_bytes: u64,
    twice_bytes: u64,
    arrears_bytes: f64,
    served_periods: u32,
    /// The rank from which holds wait.
    pub cutoff: Option<u64>,
}

impl Fade {
    pub fn note_arrival(&mut self, bytes: u64, is_twice: bool) {
        *if is_twice { &mut self.twice_bytes } else { &mut self.fresh_bytes } += bytes;
    }

    pub fn has_arrears(&self) -> bool {
        self.arrears_bytes > 0.0
    }

    /// Whether the line has faded, and already owes more than it will bring in a round trip and [`LONGEST_QUEUE`].
    ///
    /// More asks would only wait behind those, until all were taken for stuck and asked for again, and none came.
    pub fn is_swamped(&self, asked_bytes: impl FnOnce() -> u64, gauge: &Gauge) -> bool {
        let most_bytes = || gauge.rate().bytes_in(trip(gauge) + LONGEST_QUEUE).max(2 * gauge.extent_bytes());
        self.cutoff.is_some() && asked_bytes() > most_bytes()
    }

    /// The length of the period, if it is over.
    pub fn period_ended(&self, now: Time, gauge: &Gauge) -> Option<Duration> {
        Some(now - self.period_began).filter(|&period| period >= SHORTEST_PERIOD.max(2 * trip(gauge)))
    }

    /// Ends a period in which the holds had `needs`, in the order of their ranks.
    /// `is_excused` means that the line is not to blame for what did not come.
    pub fn review(&mut self, now: Time, needs: &[Need], is_excused: bool, gauge: &Gauge) {
        let period = now - std::mem::replace(&mut self.period_began, now);
        let (arrived, twice) = (std::mem::take(&mut self.fresh_bytes), std::mem::take(&mut self.twice_bytes));
        // A line that is gone is no reason to prefer anyone.
        if arrived == 0 || is_excused {
            self.arrears_bytes = 0.0;
            self.cutoff = self.cutoff.filter(|_| !needs.is_empty());
            return;
        }

        let (kept, waiting) =
            needs.split_at(needs.partition_point(|need| self.cutoff.is_none_or(|cutoff| need.rank < cutoff)));
        let kept_rate = Rate(kept.iter().fold(0, |sum, need| sum.saturating_add(need.needed.0)));
        let owed = kept_rate.bytes_in(period) as f64 * (1.0 - TOLERANCE);
        let paid = arrived as f64 + (twice as f64).min(arrived as f64 * MOST_TWICE);
        self.arrears_bytes = (self.arrears_bytes + owed - paid).max(0.0);

        let is_served = |need: &Need| need.asked.0 as f64 >= need.needed.0 as f64 * SERVED.0;
        self.served_periods =
            if waiting.iter().all(is_served) { self.served_periods.saturating_add(1) } else { 0 };
        if self.arrears_bytes > kept_rate.bytes_in(ARREARS + 2 * trip(gauge)) as f64 {
            // One period is a rough measure, so at least one more hold waits, whatever it says.
            let fit = count_within(kept, Rate::of(arrived, period).0 as f64 * (1.0 - MARGIN));
            self.cutoff = needs.get(fit.min(kept.len().saturating_sub(1))).map(|need| need.rank);
            (self.arrears_bytes, self.served_periods) = (0.0, 0);
        } else if self.served_periods >= SERVED.1 {
            self.cutoff = None;
        }
        // The oldest is always kept, to take whatever there is.
        let after_oldest = needs.first().map_or(0, |oldest| oldest.rank.saturating_add(1));
        self.cutoff = self.cutoff.map(|cutoff| cutoff.max(after_oldest));
    }
}

/// The round trip, with as much of its queue as a neighbour may have built. An overload's own grows without end.
fn trip(gauge: &Gauge) -> Duration {
    gauge.trip().min(gauge.shortest_trip() + LONGEST_QUEUE)
}

/// How many of `needs` fit, from the first on.
fn count_within(needs: &[Need], mut room_bps: f64) -> usize {
    let fits = |need: &&Need| {
        room_bps -= need.needed.0 as f64;
        room_bps >= 0.0
    };
    needs.iter().take_while(fits).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cutoff after a minute in which five floors of 4 Mbit/s got so many kbit/s.
    fn cutoff_after(fresh_kbit: u64, twice_kbit: u64) -> Option<u64> {
        let need = |rank| Need { rank, needed: Rate::mbit(4), asked: Rate::mbit(3) };
        let (mut fade, needs) = (Fade::default(), [0, 1, 2, 3, 4].map(need));
        for second in 1..=60 {
            fade.note_arrival(fresh_kbit * 125, false);
            fade.note_arrival(twice_kbit * 125, true);
            fade.review(Time::from_secs(second.into()), &needs, false, &Gauge::default());
        }
        fade.cutoff
    }

    #[test]
    fn second_asks_hide_no_fade_and_make_none_of_a_lossy_line() {
        assert_eq!(cutoff_after(17_000, 2_700), Some(3));
        assert_eq!(cutoff_after(19_300, 700), None);
        assert_eq!(cutoff_after(0, 0), None);
    }
}
