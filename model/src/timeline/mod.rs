//! A video's bytes against its playing time, and the rates that follow from that.
//!
//! A title's *rate* is the least at which a player that starts with [`BUFFER_S`] in hand never stalls, wherever it
//! starts. One busy scene can set that far above the mean. A home that fetches ahead needs much less, and the
//! [`Timeline`] that is stored with the title says how much.

mod measure;
#[cfg(test)]
pub(crate) mod tests;

pub use self::measure::{Steps, measure};
use crate::Rate;

/// Players start with 2 s or more. The other half second is left for a line's jitter.
pub const BUFFER_S: f64 = 1.5;

pub const MAX_POINTS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub time_ms: u64,
    /// A player needs the bytes before this by then.
    pub offset: u64,
    /// What is enough, with no lead, for whoever starts between here and the next point, up to where a busier scene
    /// starts.
    pub rate: Rate,
}

/// The true curve goes through the points, and strays from the straight lines between them by `slack_bytes` at most.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timeline {
    /// At least two, in order.
    points: Vec<Point>,
    slack_bytes: u64,
}

impl Point {
    fn time_s(&self) -> f64 {
        self.time_ms as f64 / 1e3
    }
}

impl Timeline {
    /// `None` unless the points make a timeline.
    pub fn new(points: Vec<Point>, slack_bytes: u64) -> Option<Self> {
        let is_in_order =
            |pair: &[Point]| pair[0].time_ms < pair[1].time_ms && pair[0].offset <= pair[1].offset;
        let is_sound = (2..=4 * MAX_POINTS).contains(&points.len()) && points.windows(2).all(is_in_order);
        is_sound.then_some(Self { points, slack_bytes })
    }

    pub fn points(&self) -> &[Point] {
        &self.points
    }

    pub fn slack_bytes(&self) -> u64 {
        self.slack_bytes
    }

    pub fn mean_bytes_per_s(&self) -> f64 {
        let last = self.last();
        (last.offset as f64 / last.time_s()).max(1.0)
    }

    /// About when a player needs the byte at `offset`.
    pub fn time_s(&self, offset: u64) -> f64 {
        self.time_within(offset, offset)
    }

    /// It is needed no sooner than this,
    pub fn earliest_s(&self, offset: u64) -> f64 {
        self.time_within(offset, offset.saturating_sub(self.slack_bytes))
    }

    /// and no later than this.
    pub fn latest_s(&self, offset: u64) -> f64 {
        self.time_within(offset, offset.saturating_add(self.slack_bytes))
    }

    /// What a home that may run `lead_bytes` ahead needs for a viewer who starts at `offset`.
    pub fn rate_to_start(&self, offset: u64, lead_bytes: u64) -> Rate {
        self.rate_with_buffer(offset).max(self.rate_for_later_scenes(self.earliest_s(offset), lead_bytes))
    }

    /// What is enough for a player at `offset` that has its buffer in hand or is about to wait for that, as long as
    /// the home has a lead wherever a later scene needs one.
    pub fn rate_with_buffer(&self, offset: u64) -> Rate {
        let (first_s, last_s) = (self.earliest_s(offset), self.latest_s(offset) + BUFFER_S);
        let near =
            self.points.windows(2).filter(|pair| pair[0].time_s() <= last_s && first_s <= pair[1].time_s());
        near.map(|pair| pair[0].rate).max().unwrap_or(Rate::ZERO)
    }

    /// The same for one that plays on from `from_s`, if everything before `offset` is here already.
    pub fn rate_with_lead(&self, from_s: f64, offset: u64) -> Rate {
        let lacking =
            |needed: f64| (needed + self.slack_bytes as f64).min(self.last().offset as f64) - offset as f64;
        if lacking(self.offset_at(from_s)) > 0.0 {
            return Rate::UNLIMITED;
        }
        let later = self.points.iter().filter(|point| point.time_s() > from_s);
        highest(later.map(|point| lacking(point.offset as f64) / (point.time_s() - from_s)))
    }

    /// What is enough for every scene that begins after `from_s`, if the home comes to it `lead_bytes` ahead.
    ///
    /// The curve is straight between the points, so the hardest stretch of it runs from one point to another.
    pub fn rate_for_later_scenes(&self, from_s: f64, lead_bytes: u64) -> Rate {
        let credit = lead_bytes as f64 - 2.0 * self.slack_bytes as f64;
        let with_lead = |index: usize| {
            let start = self.points[index];
            let stretch = |end: &Point| {
                ((end.offset - start.offset) as f64 - credit) / (end.time_s() - start.time_s() + BUFFER_S)
            };
            highest(self.points[index..].iter().map(stretch))
        };

        let scenes = (1..self.points.len()).filter(|&end| self.points[end].time_s() > from_s);
        scenes
            .map(|end| self.points[end - 1].rate.min(with_lead(end - 1).max(with_lead(end))))
            .max()
            .unwrap_or(Rate::ZERO)
    }

    fn last(&self) -> Point {
        self.points[self.points.len() - 1]
    }

    /// Where the straight line between the points on either side of `offset` reaches `target`.
    fn time_within(&self, offset: u64, target: u64) -> f64 {
        match self.points.partition_point(|point| point.offset <= offset) {
            0 => 0.0,
            end if end == self.points.len() => self.last().time_s(),
            end => {
                let (start, end) = (self.points[end - 1], self.points[end]);
                let share = (target.clamp(start.offset, end.offset) - start.offset) as f64
                    / (end.offset - start.offset) as f64;
                start.time_s() + share * (end.time_s() - start.time_s())
            }
        }
    }

    fn offset_at(&self, time_s: f64) -> f64 {
        let end =
            self.points.partition_point(|point| point.time_s() <= time_s).clamp(1, self.points.len() - 1);
        let (start, end) = (self.points[end - 1], self.points[end]);
        let share = ((time_s - start.time_s()) / (end.time_s() - start.time_s())).clamp(0.0, 1.0);
        start.offset as f64 + share * (end.offset - start.offset) as f64
    }
}

fn highest(bytes_per_s: impl Iterator<Item = f64>) -> Rate {
    Rate((8.0 * bytes_per_s.fold(0.0, f64::max)).ceil() as u64)
}
