//! Who keeps their rate when a line carries less than has been granted on it.
//!
//! If all went on asking, all would stall. So the floors that fit are kept, the oldest viewings' first, and the
//! others *wait*: they get only what the window finds to be left over, again the oldest first. When that has
//! become enough for one of them, its floor is kept again.
//!
//! Only bytes that fail to come show a fade. A queue does not, as it may be a neighbour's.

use std::time::Duration;

use super::gauge::Gauge;
use crate::{Rate, Time};

const SHORTEST_PERIOD: Duration = Duration::from_millis(500);
/// A line has faded when the floors are behind by this and two round trips, which no lost packet explains.
const ARREARS: Duration = Duration::from_millis(500);
/// Extents that straddle a period make the measure this uncertain.
const TOLERANCE: f64 = 0.02;
/// Random loss has up to this share of a floor spent on second asks. More than that comes of overload.
const MOST_TWICE: f64 = 0.04;
/// The floors that are kept leave this share of the line free, for the queue to drain.
const MARGIN: f64 = 0.05;

#[derive(Default)]
pub struct Fade {
    period_began: Time,
    fresh_bytes: u64,
    twice_bytes: u64,
    arrears_bytes: f64,
    /// The rank from which holds wait.
    pub cutoff: Option<u64>,
}

impl Fade {
    pub fn note_arrival(&mut self, bytes: u64, is_twice: bool) {
        *if is_twice { &mut self.twice_bytes } else { &mut self.fresh_bytes } += bytes;
    }

    /// The length of the period, if it is over.
    pub fn period_ended(&self, now: Time, gauge: &Gauge) -> Option<Duration> {
        Some(now - self.period_began).filter(|&period| period >= SHORTEST_PERIOD.max(2 * gauge.trip()))
    }

    /// Ends a period in which the holds needed `needs`, each after its rank and in the order of their ranks.
    /// `is_excused` means that the line is not to blame for what did not come.
    pub fn review(&mut self, now: Time, needs: &[(u64, Rate)], is_excused: bool, gauge: &Gauge) {
        let period = now - std::mem::replace(&mut self.period_began, now);
        let (arrived, twice) = (std::mem::take(&mut self.fresh_bytes), std::mem::take(&mut self.twice_bytes));
        // A line that is gone is no reason to prefer anyone.
        if arrived == 0 || is_excused {
            self.arrears_bytes = 0.0;
            self.cutoff = self.cutoff.filter(|_| !needs.is_empty());
            return;
        }

        let is_kept = |rank: u64| self.cutoff.is_none_or(|cutoff| rank < cutoff);
        let kept = needs.iter().filter(|(rank, _)| is_kept(*rank));
        let kept = Rate(kept.fold(0, |sum, (_, need)| sum.saturating_add(need.0)));
        let owed = kept.bytes_in(period) as f64 * (1.0 - TOLERANCE);
        let paid = arrived as f64 + (twice as f64).min(arrived as f64 * MOST_TWICE);
        self.arrears_bytes = (self.arrears_bytes + owed - paid).max(0.0);

        let carried = Rate::of(arrived, period).0 as f64;
        if self.arrears_bytes > kept.bytes_in(ARREARS + 2 * gauge.trip()) as f64 {
            self.arrears_bytes = 0.0;
            self.cutoff = first_beyond(needs, carried * (1.0 - MARGIN)).or(self.cutoff);
        } else if let Some(cutoff) = self.cutoff.filter(|_| self.arrears_bytes == 0.0) {
            self.cutoff = first_beyond(needs, carried * (1.0 + TOLERANCE)).map(|rank| rank.max(cutoff));
        }
    }
}

/// The rank of the first hold that does not fit. The oldest is always kept, to take whatever there is.
fn first_beyond(needs: &[(u64, Rate)], mut room_bps: f64) -> Option<u64> {
    needs.iter().enumerate().find_map(|(index, &(rank, need))| {
        room_bps -= need.0 as f64;
        (room_bps < 0.0 && index > 0).then_some(rank)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The cutoff after a minute in which five floors of 4 Mbit/s got so many kbit/s.
    fn cutoff_after(fresh_kbit: u64, twice_kbit: u64) -> Option<u64> {
        let (mut fade, needs) = (Fade::default(), [0, 1, 2, 3, 4].map(|rank| (rank, Rate::mbit(4))));
        for second in 1..=60 {
            fade.note_arrival(fresh_kbit * 125, false);
            fade.note_arrival(twice_kbit * 125, true);
            fade.review(Time::from_secs(second.into()), &needs, false, &Gauge::default());
        }
        fade.cutoff
    }

    #[test]
    fn second_asks_hide_no_fade_and_make_none_of_a_lossy_line() {
        assert_eq!(cutoff_after(17_000, 2_700), Some(4));
        assert_eq!(cutoff_after(19_300, 700), None);
        assert_eq!(cutoff_after(0, 0), None);
    }
}
