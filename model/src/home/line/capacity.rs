//! What a site's line can bring in, and whether a new viewer would fit on it.
//!
//! The capacity is what the line delivered while more was wanted and a queue stood on it. A rate that was held
//! down by anything else, such as the link's setting or random loss, says only that it carries at least that.
//!
//! The queue may have stood on a source's line and not on this site's. So a measure limits only the sources that
//! took part in it, which is right in either case.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::{MemberName, Rate, Time};

const PERIOD: Duration = Duration::from_secs(1);
const PERIODS: usize = 5;
/// Fewer full periods than this may have been a hiccup.
const LEAST_PERIODS: usize = 2;
/// How long a measure keeps viewers out: while others watch, and while nobody does. A line that has recovered
/// shows that only when it is used, so in the end a viewer must be let in to try.
const TRUST: (Duration, Duration) = (Duration::from_secs(300), Duration::from_secs(20));

/// It counts what comes from all sources together.
#[derive(Default)]
pub struct Capacity {
    period: Period,
    /// The last periods in which the line was full, or carried more than it was thought to. The latest is first.
    telling: VecDeque<(Rate, Period)>,
    last_full: Time,
    floors: BTreeMap<MemberName, Rate>,
}

#[derive(Default)]
struct Period {
    began: Time,
    bytes: u64,
    bytes_when_full: u64,
    sources: BTreeSet<MemberName>,
}

impl Capacity {
    pub fn note(&mut self, now: Time, source: &MemberName, bytes: u64, is_full: bool) {
        let elapsed = now - self.period.began;
        if elapsed >= PERIOD {
            let period = std::mem::replace(&mut self.period, Period { began: now, ..Period::default() });
            let (rate, was_full) =
                (Rate::of(period.bytes, elapsed), period.bytes_when_full > period.bytes / 4 * 3);
            if elapsed < 2 * PERIOD && (was_full || self.measured().is_some_and(|measured| rate > measured)) {
                self.last_full = if was_full { now } else { self.last_full };
                self.telling.push_front((rate, period));
                self.telling.truncate(PERIODS);
            }
        }
        self.period.bytes += bytes;
        self.period.bytes_when_full += if is_full { bytes } else { 0 };
        if !self.period.sources.contains(source) {
            self.period.sources.insert(source.clone());
        }
    }

    /// `None` until the line has been full.
    pub fn measured(&self) -> Option<Rate> {
        let mut rates: Vec<_> = self.telling.iter().map(|&(rate, _)| rate).collect();
        rates.sort_unstable();
        (rates.len() >= LEAST_PERIODS).then(|| rates[(rates.len() - 1) / 2])
    }

    /// What the floors leave for a new viewer from `source`. In doubt it is the most that was measured.
    pub fn spare(&self, now: Time, source: &MemberName) -> Rate {
        let with_source = || self.telling.iter().filter(|(_, period)| period.sources.contains(source));
        let spare = |(rate, period): &(Rate, Period)| {
            let floors = period.sources.iter().filter_map(|source| self.floors.get(source));
            floors.fold(*rate, |spare, &floor| spare.less(floor))
        };
        let was_full = with_source().filter(|(_, period)| period.bytes_when_full > period.bytes / 4 * 3);
        let trust = if self.floors.is_empty() { TRUST.1 } else { TRUST.0 };
        let is_trusted =
            with_source().count() >= LEAST_PERIODS && was_full.count() > 0 && now - self.last_full < trust;
        with_source().map(spare).max().filter(|_| is_trusted).unwrap_or(Rate::UNLIMITED)
    }

    pub fn reserve(&mut self, source: &MemberName, floor: Rate) {
        if floor > Rate::ZERO {
            let floors = self.floors.entry(source.clone()).or_default();
            floors.0 = floors.0.saturating_add(floor.0);
        }
    }

    pub fn release(&mut self, source: &MemberName, floor: Rate) {
        self.floors.entry(source.clone()).and_modify(|floors| floors.0 = floors.0.saturating_sub(floor.0));
        self.floors.retain(|_, floors| *floors > Rate::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> MemberName {
        text.parse().unwrap()
    }

    fn carry(capacity: &mut Capacity, seconds: std::ops::Range<u64>, source: &str, mbit: u64, is_full: bool) {
        for tenth in 10 * seconds.start..=10 * seconds.end {
            capacity.note(Time::from_nanos(tenth * 100_000_000), &name(source), mbit * 12_500, is_full);
        }
    }

    #[test]
    fn a_full_line_limits_new_viewers_from_the_sources_that_filled_it() {
        let (mut capacity, now) = (Capacity::default(), Time::from_secs(10.0));
        carry(&mut capacity, 0..4, "thin", 19, false);
        assert_eq!(capacity.spare(now, &name("thin")), Rate::UNLIMITED, "it may carry far more");

        carry(&mut capacity, 5..9, "thin", 19, true);
        capacity.reserve(&name("thin"), Rate::mbit(16));
        capacity.reserve(&name("other"), Rate::mbit(50));
        assert_eq!(capacity.spare(now, &name("thin")), Rate::mbit(3));
        assert_eq!(capacity.spare(now, &name("other")), Rate::UNLIMITED);

        capacity.release(&name("thin"), Rate::mbit(4));
        assert_eq!(capacity.spare(now, &name("thin")), Rate::mbit(7));
    }

    #[test]
    fn a_line_that_has_recovered_takes_viewers_again() {
        let (mut capacity, thin) = (Capacity::default(), name("thin"));
        carry(&mut capacity, 0..5, "thin", 2, true);
        assert_eq!(capacity.spare(Time::from_secs(20.0), &thin), Rate::mbit(2));
        assert_eq!(capacity.spare(Time::from_secs(30.0), &thin), Rate::UNLIMITED, "nobody could find out");

        capacity.reserve(&thin, Rate::mbit(1));
        assert_eq!(capacity.spare(Time::from_secs(30.0), &thin), Rate::mbit(1));
        carry(&mut capacity, 30..31, "thin", 20, false);
        assert_eq!(capacity.spare(Time::from_secs(31.0), &thin), Rate::mbit(19));
    }
}
