//! What a viewer needs of the link, where their title has a timeline.
//!
//! The title's rate is that of its busiest scene. A slower feed will do, if it runs without a break and may get far
//! enough ahead before each such scene.

use std::sync::Arc;

use super::feeds::Feed;
use crate::timeline::{BUFFER_S, Timeline};
use crate::{Rate, Time};

/// Bytes take a while to cross, so they are asked for this much sooner than the timeline says.
const SAFETY_S: f64 = 2.0;

/// A steady rate, and the lead that it counts on. Together they hold to the end of the title.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pace {
    pub rate: Rate,
    lead_bytes: u64,
}

pub(super) struct Schedule {
    pub timeline: Arc<Timeline>,
    /// Where the viewer began or last jumped to.
    start: u64,
    /// The furthest that their player can have played, since it neither runs fast nor plays what it has not read.
    played_s: f64,
    /// How far a feed that has kept its pace has come.
    paced_to: u64,
    updated: Time,
}

impl Schedule {
    pub fn new(now: Time, timeline: Arc<Timeline>, start: u64) -> Self {
        Self { played_s: timeline.latest_s(start), timeline, start, paced_to: 0, updated: now }
    }

    pub fn jump(&mut self, now: Time, position: u64) {
        *self = Self::new(now, self.timeline.clone(), position);
    }

    /// Settles the pace of a viewer at `position`, for whom everything before `front` is here, and notes it in their
    /// feed if that is fast enough. Returns the rate, and how far in front of them the feed must be free to fetch.
    pub fn review(
        &mut self,
        now: Time,
        (position, front): (u64, u64),
        most_lead_bytes: u64,
        feed: Option<&mut Feed>,
    ) -> (Rate, u64) {
        let elapsed = now - std::mem::replace(&mut self.updated, now);
        self.played_s = (self.played_s + elapsed.as_secs_f64()).min(self.timeline.latest_s(position));

        let fresh = Pace { rate: self.rate(position, front, most_lead_bytes), lead_bytes: most_lead_bytes };
        let Some(feed) = feed else { return (fresh.rate, 0) };

        // A pace that has been kept is still good, though little may be known of the player in the middle of a busy scene.
        let kept = feed.pace.filter(|kept| kept.rate <= feed.rate.min(fresh.rate));
        let pace = kept.unwrap_or(fresh);
        feed.pace = Some(pace).filter(|pace| pace.rate <= feed.rate);

        // The lead grows at the pace and no faster, so that someone who leaves early has cost little.
        let paced_to = self.paced_to.saturating_add(pace.rate.bytes_in(elapsed)).max(front);
        self.paced_to = paced_to.min(position.saturating_add(pace.lead_bytes));
        let in_transit = (pace.rate.0 as f64 / 8.0 * SAFETY_S) as u64;
        let has_begun = position > self.start && feed.pace.is_some();
        let lead_bytes = if has_begun { (self.paced_to - position).saturating_add(in_transit) } else { 0 };
        (pace.rate, lead_bytes.min(pace.lead_bytes))
    }

    fn rate(&self, position: u64, front: u64, lead_bytes: u64) -> Rate {
        let timeline = &self.timeline;
        let has_buffer = position == self.start || self.played_s + BUFFER_S <= timeline.earliest_s(position);
        let with_buffer = if has_buffer { timeline.rate_with_buffer(position) } else { Rate::UNLIMITED };
        let with_lead = timeline.rate_with_lead(self.played_s + SAFETY_S, front);

        with_buffer
            .min(with_lead)
            .max(timeline.rate_for_later_scenes(timeline.earliest_s(position), lead_bytes))
    }
}
