//! How far away another process is, and so how long to wait for it.
//!
//! Every timeout between processes is a floor, which suits a fast network, stretched by this measure.

use std::time::Duration;

const SAMPLES: usize = 8;
/// No line is slower than this, so a longer sample was a pause at one of its ends.
const LONGEST: Duration = Duration::from_secs(10);
/// The round trips that it takes TCP to get a packet through when that packet is lost twice in a row.
const TRIPS_OF_BAD_LUCK: u32 = 6;

/// The last few round trips to one process. Until there is a sample it counts as next door.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RoundTrip {
    samples: [Duration; SAMPLES],
    count: usize,
}

impl RoundTrip {
    pub fn of(sample: Duration) -> Self {
        let mut round_trip = Self::default();
        round_trip.note(sample);
        round_trip
    }

    pub fn note(&mut self, sample: Duration) {
        self.samples[self.count % SAMPLES] = sample.min(LONGEST);
        self.count += 1;
    }

    /// The median, so that one lost packet does not move it.
    pub fn median(&self) -> Option<Duration> {
        (self.count > 0).then(|| self.median_of(|sample| sample))
    }

    /// What most round trips stay under: the median, and twice the usual distance from it.
    pub fn usual(&self) -> Duration {
        self.median()
            .map_or(Duration::ZERO, |median| median + 2 * self.median_of(|sample| sample.abs_diff(median)))
    }

    /// The time to allow for work of `trips` round trips, for which `floor` is ample on a fast network.
    ///
    /// Half of the floor is taken to be for the processes themselves, so it stays as it is until the round
    /// trips need more than the other half.
    pub fn allow(&self, floor: Duration, trips: u32) -> Duration {
        floor.max(floor / 2 + trips * self.usual())
    }

    /// How long a silence must last before it means more than lost packets.
    pub fn patience(&self, floor: Duration) -> Duration {
        self.allow(floor, TRIPS_OF_BAD_LUCK)
    }

    /// Whichever of the two is further away.
    pub fn further(self, other: Self) -> Self {
        if other.usual() > self.usual() { other } else { self }
    }

    fn median_of(&self, value: impl Fn(Duration) -> Duration) -> Duration {
        let (mut values, count) = (self.samples.map(value), self.count.clamp(1, SAMPLES));
        values[..count].sort_unstable();
        values[(count - 1) / 2]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLOOR: Duration = Duration::from_secs(2);

    fn after(samples_ms: &[u64]) -> RoundTrip {
        let mut round_trip = RoundTrip::default();
        samples_ms.iter().for_each(|&millis| round_trip.note(Duration::from_millis(millis)));
        round_trip
    }

    #[test]
    fn a_fast_network_keeps_the_floor_and_a_slow_one_stretches_it() {
        assert_eq!(after(&[]).patience(FLOOR), FLOOR);
        assert_eq!(after(&[30, 31, 29]).patience(FLOOR), FLOOR);
        assert_eq!(after(&[650, 650, 650]).patience(FLOOR), Duration::from_millis(4900));
    }

    #[test]
    fn one_pause_changes_nothing_but_jitter_does() {
        assert_eq!(after(&[1, 1, 9000, 1]).patience(FLOOR), FLOOR);
        assert_eq!(after(&[400, 600, 500, 300, 700]).usual(), Duration::from_millis(700));
    }

    #[test]
    fn a_line_that_has_changed_is_believed_after_a_few_samples() {
        let samples = [[30; 8], [650; 8]].concat();
        assert_eq!(after(&samples[..11]).median(), Some(Duration::from_millis(30)));
        assert_eq!(after(&samples[..13]).median(), Some(Duration::from_millis(650)));
    }
}
