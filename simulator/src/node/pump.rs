//! What carries one feed: a hold at a source, and a want under it that follows what the home asks for.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use matinee_model::budget::Priority;
use matinee_model::cluster::NodeId;
use matinee_model::home::line::{HoldId, Terms, WantId};
use matinee_model::home::{FeedId, Home, TrackId};
use matinee_model::{Rate, Time};

use super::line::Line;
use crate::world::{Call, World};

/// The pause after every source has been tried: at first, and at most.
const RETRY: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));

pub struct Pump {
    pub feed: FeedId,
    pub track: TrackId,
    /// The one that it fetches from, or will try next.
    pub source: NodeId,
    pub holders: Vec<NodeId>,
    pub hold: Option<Hold>,
    pub want: Option<Want>,
    /// A copy for demand leaves the loans to viewers.
    pub may_borrow: bool,
    /// A pin takes only what nobody else wants.
    pub is_background: bool,
    priority: Priority,
    /// Since when no byte has come from any source that it has tried, and how many those are.
    pub failures: Option<(Time, u32)>,
    retry_at: Time,
}

pub struct Hold {
    pub id: HoldId,
    pub terms: Terms,
    /// What the source was last asked to reserve.
    pub reserved: Rate,
}

pub struct Want {
    pub id: WantId,
    /// What has not been stored.
    rest: Range<u64>,
    /// The end of what has been asked for.
    asked: u64,
    /// The ends of the extents that came before their turn, by their starts.
    early: BTreeMap<u64, u64>,
}

impl Pump {
    pub fn new(feed: FeedId, track: TrackId, source: NodeId, priority: Priority) -> Self {
        Self {
            feed,
            track,
            source,
            holders: Vec::new(),
            hold: None,
            want: None,
            may_borrow: true,
            is_background: false,
            priority,
            failures: None,
            retry_at: Time::ORIGIN,
        }
    }

    pub fn has_want(&self, source: NodeId, id: WantId) -> bool {
        self.source == source && self.want.as_ref().is_some_and(|want| want.id == id)
    }

    /// Brings the hold and the want into line with the feed.
    pub fn run(&mut self, world: &mut World, home: &mut Home, line: &mut Line) {
        let (now, Some((feed, reader))) = (world.now, home.feed(self.feed)) else { return };
        if now < self.retry_at {
            return;
        }
        let terms = Terms {
            floor: feed.rate,
            borrows: feed.borrows && self.may_borrow,
            rank: feed.rank,
            is_background: self.is_background,
        };
        let hold = self.hold.get_or_insert_with(|| {
            let id = HoldId(world.next_id());
            line.call(
                world,
                Call::Hold { id, title: self.track.version, rate: feed.rate, priority: self.priority },
            );
            line.change().open_hold(now, id, terms);
            Hold { id, terms, reserved: feed.rate }
        });
        if std::mem::replace(&mut hold.terms, terms) != terms {
            line.change().set_terms(now, hold.id, terms);
        }

        let range = home.want(self.feed, line.transit_bytes(self.want.as_ref().map(|want| want.id)));
        let is_same_track =
            std::mem::replace(&mut self.track, home.track_of(reader)) == home.track_of(reader);
        // A want cannot be shortened, so it goes on for as long as its next byte is the one that is wanted.
        let goes_on = |want: &Want| {
            is_same_track && want.rest.start == range.start && (want.rest.is_empty() || !range.is_empty())
        };

        if let Some(want) = self.want.take_if(|want| !goes_on(want)) {
            line.change().close_want(now, want.id);
        }
        match &mut self.want {
            Some(want) if want.rest.end < range.end => {
                want.rest.end = range.end;
                line.change().extend_want(now, want.id, range.end, home.lead(reader));
            }
            None if !range.is_empty() => {
                let id = line.change().open_want(now, hold.id, range.clone());
                self.want = id.map(|id| Want { id, asked: range.start, rest: range, early: BTreeMap::new() });
            }
            _ => {}
        }
    }

    /// Returns how many of the bytes before `end` are asked for for the first time.
    pub fn note_asked(&mut self, end: u64) -> u64 {
        let Some(want) = &mut self.want else { return 0 };
        let new_bytes = end.saturating_sub(want.asked);
        want.asked += new_bytes;
        new_bytes
    }

    pub fn resize(&mut self, world: &mut World, line: &Line, rate: Rate) {
        if let Some(hold) = self.hold.as_mut().filter(|hold| hold.reserved != rate) {
            hold.reserved = rate;
            line.call(world, Call::Resize(hold.id, rate));
        }
    }

    /// Returns what can now be stored, which is nothing while an earlier extent is missing.
    pub fn take(&mut self, now: Time, line: &mut Line, extent: Range<u64>) -> Option<Range<u64>> {
        let want = self.want.as_mut()?;
        self.failures = None;
        if extent.start != want.rest.start {
            want.early.insert(extent.start, extent.end);
            return None;
        }
        want.rest.start = extent.end;
        while let Some(end) = want.early.remove(&want.rest.start) {
            want.rest.start = end;
        }
        line.change().taken(now, want.id, want.rest.start);
        Some(extent.start..want.rest.start)
    }

    pub fn stop(&mut self, world: &mut World, line: &mut Line) {
        self.want = None;
        if let Some(hold) = self.hold.take() {
            line.change().close_hold(hold.id);
            line.call(world, Call::Release(hold.id));
        }
    }

    /// For a pump that has been stopped. Each source is tried at once, and then all again after growing pauses.
    pub fn turn_to_next_source(&mut self, now: Time) {
        let (_, failures) = self.failures.get_or_insert((now, 0));
        *failures += 1;
        let rounds = *failures / self.holders.len().max(1) as u32;
        self.retry_at = now + (RETRY.0 * ((1 << rounds.min(5)) - 1)).min(RETRY.1);

        let after = self.holders.iter().position(|&other| other == self.source).map_or(0, |place| place + 1);
        self.source = self.holders.get(after).or(self.holders.first()).copied().unwrap_or(self.source);
        if self.priority == Priority::New {
            self.priority = Priority::Returning;
        }
    }
}
