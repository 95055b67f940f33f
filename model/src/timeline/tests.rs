use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::Size;

pub const STEP_S: f64 = 0.1;

/// A video of scenes, each so many seconds at so many bytes a step.
pub fn steps_of(scenes: &[(usize, u64)]) -> Vec<u64> {
    scenes.iter().flat_map(|&(seconds, bytes)| vec![bytes; 10 * seconds]).collect()
}

pub fn measured(bytes: &[u64]) -> (Rate, Option<Timeline>) {
    let step = Duration::from_secs_f64(STEP_S);
    let steps = Steps { length: step * bytes.len() as u32, header_bytes: 0, step, bytes, disorder_bytes: 0 };
    measure(Size(bytes.iter().sum()), steps)
}

/// Whether a player that starts at step `start` runs dry, if the bytes come at `rate` from `BUFFER_S` before.
fn stalls(bytes: &[u64], start: usize, rate: Rate) -> bool {
    let (per_s, mut needed) = (rate.0 as f64 / 8.0, 0);
    bytes[start..].iter().enumerate().any(|(step, own)| {
        needed += own;
        needed as f64 > per_s * (BUFFER_S + step as f64 * STEP_S) + 1e-3
    })
}

#[test]
fn a_steady_video_has_its_mean_rate_and_no_timeline() {
    assert_eq!(measured(&steps_of(&[(100, 50_000)])), (Rate::mbit(4), None));
}

#[test]
fn a_file_that_is_not_in_the_order_of_play_has_a_rate_and_no_timeline() {
    let (bytes, step) = (steps_of(&[(10, 90_000), (90, 10_000)]), Duration::from_millis(100));
    let steps =
        Steps { length: 1000 * step, header_bytes: 0, step, bytes: &bytes, disorder_bytes: 9_000_000 };
    assert_eq!(measure(Size(18_000_000), steps), (measured(&bytes).0, None));
}

proptest! {
    #![proptest_config(crate::seeded(60))]

    #[test]
    fn the_rate_is_the_least_at_which_nobody_stalls_wherever_they_start(
        scenes in prop::collection::vec((1..4_usize, 1000..900_000_u64), 1..50),
    ) {
        let bytes = steps_of(&scenes);
        let (rate, timeline) = measured(&bytes);
        let mean = Rate::of(bytes.iter().sum(), Duration::from_millis(100 * bytes.len() as u64));

        prop_assert!(rate >= mean);
        prop_assert!((0..bytes.len()).all(|start| !stalls(&bytes, start, rate)));
        prop_assert!(rate == mean || (0..bytes.len()).any(|start| stalls(&bytes, start, Rate(rate.0 - 2))));

        let mut offset = 0;
        for (step, own) in bytes.iter().enumerate() {
            offset += own;
            let Some(timeline) = &timeline else { break };
            let time_s = step as f64 * STEP_S;
            prop_assert!(timeline.earliest_s(offset) <= time_s + 1e-6 && time_s <= timeline.latest_s(offset) + 1e-6);
            prop_assert!(!stalls(&bytes, step, timeline.rate_to_start(offset, u64::MAX)));
        }
    }
}
