//! Counting a file's bytes against the time at which they are played.

use std::time::Duration;

const FINEST_STEP_S: f64 = 0.1;

/// Steps are merged in pairs beyond this many, which is first after 3.6 hours.
const MOST_STEPS: usize = 1 << 17;

/// Nothing is believed to play for longer.
pub const LONGEST_S: f64 = 14.0 * 86_400.0;

/// A file's bytes against its playing time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Curve {
    pub length: Duration,
    /// What comes before the first picture or sound, such as an index.
    pub header_bytes: u64,
    pub step: Duration,
    /// The bytes that are played in each step.
    pub bytes: Vec<u64>,
    /// How far a byte may lie from where it would if the file were in the order of play.
    pub disorder_bytes: u64,
}

#[derive(Default)]
pub struct Tally {
    steps: Vec<Step>,
    /// How often the steps have been merged.
    doublings: u8,
    /// Where the first sample starts, and the last ends.
    span: Option<(u64, u64)>,
}

#[derive(Clone, Copy, Default)]
struct Step {
    bytes: u64,
    /// Where the furthest of them ends.
    end: u64,
}

impl Tally {
    /// Notes a sample at `offset`, which is played at `time_s`.
    pub fn add(&mut self, time_s: f64, offset: u64, bytes: u64) {
        let (index, end) = (self.step_at(time_s), offset.saturating_add(bytes));
        let step = &mut self.steps[index];
        (step.bytes, step.end) = (step.bytes.saturating_add(bytes), step.end.max(end));

        let (first, last) = self.span.unwrap_or((offset, end));
        self.span = Some((first.min(offset), last.max(end)));
    }

    /// Where the last sample ends.
    pub fn end(&self) -> u64 {
        self.span.map_or(0, |(_, end)| end)
    }

    /// `None` if there has been no sample. The file has `size` bytes.
    pub fn into_curve(mut self, length_s: f64, size: u64) -> Option<Curve> {
        let (start, end) = self.span.map(|(start, end)| (start.min(size), end.min(size)))?;
        let count = self.step_at(length_s) + 1;
        let beyond = self.steps.split_off(count);
        let last = &mut self.steps[count - 1];
        *last = beyond.into_iter().fold(*last, Step::merged);

        // A container's own bytes between the samples are spread evenly. Samples that a broken index counts twice, or
        // that the file lacks, are cut down to what there is.
        let counted = self.steps.iter().fold(0, |sum: u64, step| sum.saturating_add(step.bytes));
        let overhead = u128::from((end - start).saturating_sub(counted));
        let (mut bytes, mut reached, mut furthest, mut disorder_bytes) = (Vec::new(), start, start, 0);
        for (index, step) in (0..).zip(&self.steps) {
            let share = overhead * (index + 1) / count as u128 - overhead * index / count as u128;
            let own = step.bytes.saturating_add(share as u64).min(end - reached);
            (reached, furthest) = (reached + own, furthest.max(step.end.min(end)));
            disorder_bytes = disorder_bytes.max(furthest.abs_diff(reached));
            bytes.push(own);
        }

        Some(Curve {
            length: Duration::try_from_secs_f64(length_s).ok()?,
            header_bytes: start,
            step: Duration::from_secs_f64(self.step_s()),
            bytes,
            disorder_bytes,
        })
    }

    fn step_s(&self) -> f64 {
        FINEST_STEP_S * f64::from(1_u32 << self.doublings)
    }

    /// The index of the step, which is made if need be.
    fn step_at(&mut self, time_s: f64) -> usize {
        loop {
            let index = (time_s.clamp(0.0, LONGEST_S) / self.step_s()) as usize;
            if index < MOST_STEPS {
                self.steps.resize(self.steps.len().max(index + 1), Step::default());
                return index;
            }
            let merge = |pair: &[Step]| pair.iter().copied().fold(Step::default(), Step::merged);
            self.steps = self.steps.chunks(2).map(merge).collect();
            self.doublings += 1;
        }
    }
}

impl Step {
    fn merged(self, other: Self) -> Self {
        Self { bytes: self.bytes.saturating_add(other.bytes), end: self.end.max(other.end) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(40))]

        #[test]
        fn every_byte_from_the_first_sample_to_the_last_is_counted_once(
            samples in prop::collection::vec((0.0..40_000.0, 0..50_u64, 1..5000_u64), 1..30),
            length_s in 0.1..40_000.0,
        ) {
            let (mut tally, mut offset) = (Tally::default(), 0);
            for &(time_s, gap, bytes) in &samples {
                tally.add(time_s, offset + gap, bytes);
                offset += gap + bytes;
            }
            let curve = tally.into_curve(length_s, offset + 7).unwrap();

            prop_assert_eq!(curve.header_bytes, samples[0].1);
            prop_assert_eq!(curve.header_bytes + curve.bytes.iter().sum::<u64>(), offset);
            prop_assert!(curve.bytes.len() <= MOST_STEPS);
        }
    }
}
