//! From the bytes that are played in each tenth of a second to a title's rate and its small timeline.

use std::time::Duration;

use super::{BUFFER_S, MAX_POINTS, Point, Timeline, highest};
use crate::playback::{MAX_RATE, MIN_RATE};
use crate::{Rate, Size};

/// A title whose rate is less than this many times its mean has too little to gain from a timeline.
const WORTH_KEEPING: f64 = 1.1;

/// A file is played in ranges from all over it if its bytes are further than this share of it from their places in
/// the order of play. A position in it then says nothing of the time.
const MOST_DISORDER: f64 = 0.05;

#[derive(Clone, Copy)]
pub struct Steps<'a> {
    pub length: Duration,
    /// What a player reads before it starts.
    pub header_bytes: u64,
    pub step: Duration,
    /// Those that are played in each step.
    pub bytes: &'a [u64],
    pub disorder_bytes: u64,
}

/// The title's rate, which is never under its mean, and its timeline if that is worth keeping.
pub fn measure(size: Size, steps: Steps) -> (Rate, Option<Timeline>) {
    // `needed[i]` is what has been played before step `i`, so `needed[i + 1]` must be there when that begins.
    let mut needed = vec![steps.header_bytes];
    steps.bytes.iter().for_each(|&bytes| needed.push(needed[needed.len() - 1].saturating_add(bytes)));

    let step_s = steps.step.as_secs_f64();
    let (rates, mean) = (rates_from_each_step(&needed, step_s), Rate::of(size.0, steps.length));
    let rate = highest(rates.iter().copied()).max(mean).clamp(MIN_RATE, MAX_RATE);
    if rate.0 as f64 <= WORTH_KEEPING * mean.max(MIN_RATE).0 as f64
        || steps.disorder_bytes as f64 > MOST_DISORDER * size.0 as f64
        || rates.len() < 2
    {
        return (rate, None);
    }

    let (chosen, slack_bytes) = choose_points(&needed[1..], (2.0 * BUFFER_S / step_s) as usize);
    let point = |(place, &index): (usize, &usize)| Point {
        time_ms: (index as u128 * steps.step.as_millis()) as u64,
        offset: needed[index + 1],
        rate: highest(rates[index..=chosen.get(place + 1).copied().unwrap_or(index)].iter().copied()),
    };
    let points = chosen.iter().enumerate().map(point).collect();
    (rate, Timeline::new(points, slack_bytes.saturating_add(steps.disorder_bytes)))
}

/// For each step, the least bytes a second that bring it and all later ones in time, if they start to come
/// `BUFFER_S` before it is played.
///
/// That is the steepest line from there to a later point of the curve. It touches the curve's upper hull, which is kept
/// as the steps are taken from the last to the first.
fn rates_from_each_step(needed: &[u64], step_s: f64) -> Vec<f64> {
    let slope = |from: (f64, f64), to: (f64, f64)| (to.1 - from.1) / (to.0 - from.0);
    let (mut hull, mut rates) = (Vec::new(), vec![0.0; needed.len() - 1]);

    for (step, rate) in rates.iter_mut().enumerate().rev() {
        let point = (step as f64 * step_s, needed[step + 1] as f64);
        while let [.., further, nearer] = hull[..]
            && slope(point, nearer) <= slope(point, further)
        {
            hull.pop();
        }
        hull.push(point);

        // Along the hull the slope rises to its peak and then falls.
        let start = (point.0 - BUFFER_S, needed[step] as f64);
        let (mut low, mut high) = (0, hull.len() - 1);
        while low < high {
            let middle = (low + high) / 2;
            if slope(start, hull[middle]) < slope(start, hull[middle + 1]) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        *rate = slope(start, hull[low]);
    }
    rates
}

/// The indexes of a few of `offsets`, and how far the others are from the straight lines between those. Each new one
/// is where that is furthest. The `opening` gets one in any case, since most viewers are admitted by its rate.
fn choose_points(offsets: &[u64], opening: usize) -> (Vec<usize>, u64) {
    let mut chosen = vec![0, opening.min(offsets.len() - 1), offsets.len() - 1];
    chosen.dedup();

    loop {
        let strays = chosen.windows(2).flat_map(|pair| {
            let (start, end) = (pair[0], pair[1]);
            let per_step = (offsets[end] - offsets[start]) as f64 / (end - start) as f64;
            let stray = move |index: usize| {
                ((offsets[index] - offsets[start]) as f64 - per_step * (index - start) as f64).abs()
            };
            (start + 1..end).map(move |index| (stray(index).ceil() as u64, index))
        });
        match strays.max() {
            Some((1.., index)) if chosen.len() < MAX_POINTS => {
                chosen.insert(chosen.partition_point(|&other| other < index), index)
            }
            furthest => return (chosen, furthest.map_or(0, |(bytes, _)| bytes)),
        }
    }
}
