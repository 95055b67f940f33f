//! From the time stamps of a file's streams to playing time, across clocks that jump, wrap and restart.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

const MOST_STREAMS: usize = 256;

pub struct Clocks {
    /// How far a stream's stamp may be from its last without that being a jump.
    steady_s: RangeInclusive<f64>,
    streams: BTreeMap<u64, Stream>,
    /// The last stamp of any stream, and its playing time.
    last: Option<(f64, f64)>,
    earliest_s: f64,
    latest_s: f64,
    end_s: f64,
}

#[derive(Clone, Copy)]
struct Stream {
    stamp_s: f64,
    time_s: f64,
    /// The least that it has gone on by, which is taken as the length of its last sample.
    interval_s: Option<f64>,
}

impl Clocks {
    /// For a broadcast's formats. Their players too take a gap of over ten seconds for a cut, and play straight on.
    pub fn broadcast() -> Self {
        Self::new(-0.5..=10.0)
    }

    /// For formats in which a gap is a picture that stands still, as in a recording of a screen.
    pub fn recording(longest_step_back_s: f64) -> Self {
        Self::new(-longest_step_back_s..=3600.0)
    }

    fn new(steady_s: RangeInclusive<f64>) -> Self {
        Self { steady_s, streams: BTreeMap::new(), last: None, earliest_s: 0.0, latest_s: 0.0, end_s: 0.0 }
    }

    /// The playing time of a sample of `stream`.
    pub fn time_s(&mut self, stream: u64, stamp_s: f64) -> f64 {
        let known = self.streams.get(&stream).copied();
        let mut interval_s = known.and_then(|known| known.interval_s);
        let time_s = match (known, self.last) {
            (Some(known), _) if self.steady_s.contains(&(stamp_s - known.stamp_s)) => {
                let step_s = stamp_s - known.stamp_s;
                // Pictures that are stored out of order may be neighbours only in a step back.
                if step_s != 0.0 {
                    interval_s = Some(step_s.abs().min(interval_s.unwrap_or(f64::INFINITY)));
                }
                known.time_s + step_s
            }
            // After a jump it goes on where it was, or where the others are if it has only been silent.
            (Some(known), _) => self.latest_s.max(known.time_s + interval_s.unwrap_or(0.0)),
            (None, Some((other_s, time_s))) if (stamp_s - other_s).abs() <= *self.steady_s.end() => {
                time_s + stamp_s - other_s
            }
            (None, _) => self.end_s,
        };

        if known.is_some() || self.streams.len() < MOST_STREAMS {
            self.streams.insert(stream, Stream { stamp_s, time_s, interval_s });
        }
        self.last = Some((stamp_s, time_s));
        (self.earliest_s, self.latest_s) = (self.earliest_s.min(time_s), self.latest_s.max(time_s));
        self.end_s = self.end_s.max(time_s);
        time_s - self.earliest_s
    }

    /// Another file has been joined on, whose stamps have nothing to do with these.
    pub fn restart(&mut self) {
        self.end_s = self.length_s() + self.earliest_s;
        (self.streams, self.last) = Default::default();
    }

    pub fn length_s(&self) -> f64 {
        let ends = self.streams.values().map(|stream| stream.time_s + stream.interval_s.unwrap_or(0.0));
        ends.fold(self.end_s, f64::max) - self.earliest_s
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(100))]

        /// Each recording has its own origin, and is a whole number of seconds of picture and sound.
        #[test]
        fn joined_recordings_last_as_long_as_all_of_them(recordings in prop::collection::vec((0..900_u32, 2..20_u32), 1..6)) {
            let mut clocks = Clocks::broadcast();
            for &(origin, seconds) in &recordings {
                for frame in 0..25 * seconds {
                    let stamp_s = 100.0 * f64::from(origin) + f64::from(frame) / 25.0;
                    clocks.time_s(1, stamp_s);
                    if frame % 5 == 0 {
                        clocks.time_s(2, stamp_s);
                    }
                }
            }

            let expected_s: u32 = recordings.iter().map(|(_, seconds)| seconds).sum();
            prop_assert!((clocks.length_s() - f64::from(expected_s)).abs() < 0.2);
        }
    }

    #[test]
    fn a_still_picture_counts_in_a_recording_and_beside_sound_that_goes_on() {
        let mut recording = Clocks::recording(1.0);
        assert_eq!([5.0, 6.0, 65.0].map(|stamp_s| recording.time_s(1, stamp_s)), [0.0, 1.0, 60.0]);

        let mut broadcast = Clocks::broadcast();
        broadcast.time_s(1, 0.0);
        (0..=30).for_each(|second| _ = broadcast.time_s(2, second.into()));
        assert_eq!(broadcast.time_s(1, 30.0), 30.0);
    }
}
