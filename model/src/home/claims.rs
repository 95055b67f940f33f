//! Which feed is fetching which of a track's missing bytes, so that none crosses the link twice.

use std::ops::Range;

use super::FeedId;
use crate::Rate;

#[derive(Default)]
pub(super) struct Claims(Vec<Claim>);

/// No two overlap, and none is empty.
struct Claim {
    feed: FeedId,
    rate: Rate,
    range: Range<u64>,
}

impl Claims {
    /// Claims as much from the start of `range` as no other feed has, in place of the feed's last claim.
    ///
    /// A feed that has other bytes to fetch first gives up its claim from there on, as it would come to them too late.
    /// If another is fetching that very byte the result is empty, unless it is slower and this one's reader
    /// `is_pressed`.
    pub fn claim(&mut self, feed: FeedId, rate: Rate, mut range: Range<u64>, is_pressed: bool) -> Range<u64> {
        // What has been asked for is on its way, so a claim that goes on never gets shorter.
        let own = self.0.iter().position(|claim| claim.feed == feed).map(|index| self.0.swap_remove(index));
        if let Some(own) = own.filter(|own| own.range.start == range.start) {
            range.end = range.end.max(own.range.end);
        }

        let is_wanted = !range.is_empty();
        self.0.retain_mut(|other| {
            if is_wanted
                && other.range.contains(&range.start)
                && (other.range.start < range.start || (is_pressed && other.rate < rate))
            {
                other.range.end = range.start;
            }
            !other.range.is_empty()
        });
        for other in self.0.iter().filter(|other| other.range.end > range.start) {
            range.end = range.end.min(other.range.start);
        }
        range.end = range.end.max(range.start);
        if !range.is_empty() {
            self.0.push(Claim { feed, rate, range: range.clone() });
        }
        range
    }

    /// The feed has brought everything before `offset`.
    pub fn note_arrival(&mut self, feed: FeedId, offset: u64) {
        self.0.retain_mut(|claim| {
            if claim.feed == feed {
                claim.range.start = claim.range.start.max(offset);
            }
            !claim.range.is_empty()
        });
    }

    pub fn release(&mut self, feed: FeedId) {
        self.0.retain(|claim| claim.feed != feed);
    }

    pub fn covers(&self, offset: u64) -> bool {
        self.feed_at(offset).is_some()
    }

    pub fn feed_at(&self, offset: u64) -> Option<FeedId> {
        self.0.iter().find(|claim| claim.range.contains(&offset)).map(|claim| claim.feed)
    }
}
