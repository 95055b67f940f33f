//! What viewers do once admitted: play to the end, or pause, seek and leave early.
//!
//! Restless viewers follow the paper's ratio of 19:1:1:1 between the time spent playing, winding
//! forward, winding back and pausing. The paper gives no speeds or durations, so those are ours.

use matinee_model::Share;
use rand::Rng;

use crate::seeds::{Random, Stream, exponential};

/// The mean time of one wind or pause, in lengths: a minute of a 90-minute title.
const INTERLUDE: f64 = 1.0 / 90.0;
/// The mean time of one stretch of play. One interlude of three kinds follows each.
const STRETCH: f64 = INTERLUDE * 19.0 / 3.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Habits {
    /// The share of viewers who pause and seek.
    pub restless: Share,
    /// The share who leave early, at any point of the title alike.
    pub leave_early: Share,
    /// How many times faster than play winding is.
    pub wind_speed: f64,
}

impl Default for Habits {
    fn default() -> Self {
        Self { restless: Share(0.0), leave_early: Share(0.0), wind_speed: 4.0 }
    }
}

impl Habits {
    /// Whether every viewer plays straight through to the end.
    pub fn are_plain(&self) -> bool {
        self.restless.0 == 0.0 && self.leave_early.0 == 0.0
    }

    /// The share of restless viewers who would overtake a copy, if they start just as `lead` of it is there.
    pub fn overtaking(wind_speed: f64, lead: Share, seed: u64) -> f64 {
        const VIEWERS: u64 = 20_000;

        let habits = Self { restless: Share(1.0), wind_speed, ..Self::default() };
        let overtakes = |&viewer: &u64| {
            let mut frontier = lead.0;
            Itinerary::new(&habits, seed, viewer).any(|step| {
                frontier += step.takes;
                step.ends_at > frontier
            })
        };
        (0..VIEWERS).filter(overtakes).count() as f64 / VIEWERS as f64
    }
}

/// A span in which a viewer does one thing. Times are in lengths, and places run from 0 to 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    pub takes: f64,
    pub ends_at: f64,
    /// As a multiple of play. It is zero in a pause, and negative for winding back.
    pub speed: f64,
}

/// One viewer's steps, which depend on nothing but the seed and the viewer's number.
pub(crate) struct Itinerary {
    /// Only a restless viewer has any use for chance on the way.
    random: Option<Random>,
    wind_speed: f64,
    place: f64,
    leaves_at: f64,
    playing: bool,
}

impl Itinerary {
    pub fn new(habits: &Habits, seed: u64, viewer: u64) -> Self {
        let plain =
            Self { random: None, wind_speed: habits.wind_speed, place: 0.0, leaves_at: 1.0, playing: false };
        if habits.are_plain() {
            return plain;
        }

        let mut random = Stream::Viewer(viewer).of(seed);
        let leaves_at = if random.random::<f64>() < habits.leave_early.0 { random.random() } else { 1.0 };
        Self { leaves_at, random: (random.random::<f64>() < habits.restless.0).then_some(random), ..plain }
    }

    fn is_over(&self) -> bool {
        self.place >= self.leaves_at
    }
}

impl Iterator for Itinerary {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        if self.is_over() {
            return None;
        }

        self.playing = !self.playing;
        let (speed, mut takes) = match &mut self.random {
            None => (1.0, f64::INFINITY),
            Some(random) if self.playing => (1.0, exponential(random, STRETCH)),
            Some(random) => {
                let speeds = [self.wind_speed, -self.wind_speed, 0.0];
                (speeds[random.random_range(0..speeds.len())], exponential(random, INTERLUDE))
            }
        };

        let mut ends_at = (self.place + speed * takes).max(0.0);
        if ends_at >= self.leaves_at {
            (ends_at, takes) = (self.leaves_at, (self.leaves_at - self.place) / speed);
        }
        self.place = ends_at;
        Some(Step { takes, ends_at, speed })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restless_viewers_pause_for_one_part_in_22() {
        let habits = Habits { restless: Share(1.0), ..Habits::default() };
        let steps: Vec<_> = (0..2000).flat_map(|viewer| Itinerary::new(&habits, 1, viewer)).collect();
        let all: f64 = steps.iter().map(|step| step.takes).sum();
        let paused: f64 = steps.iter().filter(|step| step.speed == 0.0).map(|step| step.takes).sum();
        assert!((all / paused - 22.0).abs() < 1.5, "{}", all / paused);
    }

    #[test]
    fn a_longer_lead_or_slower_winding_means_less_overtaking() {
        let overtaking = |speed, lead| Habits::overtaking(speed, Share(lead), 1);
        assert!(overtaking(4.0, 0.02) > 2.0 * overtaking(4.0, 0.2));
        assert_eq!(overtaking(4.0, 1.0), 0.0);
        assert_eq!(overtaking(1.0, 0.01), 0.0);
    }
}
