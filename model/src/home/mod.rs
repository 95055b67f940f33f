//! What a home decides for everyone who reads from it what it does not hold whole.
//!
//! ```text
//! reader <- parts <- feed <- line <- source
//! ```
//!
//! - A *track* is a title, or one rendition of it. Its *parts* are the ranges of it that are here.
//! - A *reader* is a place in a track that moves forward: a viewer, a copy or a download.
//! - A *feed* fetches what is missing in front of a reader, at the rate of a grant and on loans.
//! - A *promise* keeps parts for a reader. What is here or promised needs no grant.
//!
//! [`Home`] is a state machine: events and the time go in, and [`Command`]s come out. The node and the planner are
//! both shells around it. How a feed's bytes then cross to here is decided in [`line`].

mod claims;
mod eviction;
mod feeds;
pub mod line;
mod promises;
mod ranges;
mod reader;
mod schedule;
mod state;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod timed_tests;
mod track;
mod tracks;

use std::ops::Range;
use std::time::Duration;

pub use self::feeds::{Feed, FeedId};
pub use self::ranges::Ranges;
pub use self::reader::{Opening, ReaderId, Role};
pub use self::state::Home;
pub use self::track::{TrackId, TrackKind};
use crate::{Rate, Size};

/// What a home has to work with. It may change from one review to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Means {
    /// Whether parts are kept for viewers who have yet to come, and not only for those who are about to play them.
    pub keeps_parts: bool,
    /// The most that is fetched ahead of a viewer.
    pub ahead: Duration,
    /// The room that replicas leave.
    pub disk: Size,
    /// What may be promised where the disks have less room than this.
    pub memory: Size,
    /// The home's own bandwidth that nobody has reserved. What a viewer no longer needs from the link, they need
    /// from this.
    pub spare_bandwidth: Rate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// The reader has another feed than before, or none, or its feed has a lower rate. See [`Home::booking`].
    Rebook(ReaderId),
    /// Nobody needs this feed. Its grant goes back.
    EndFeed(FeedId),
    /// The reader needs [`Home::shortfall`] more of the link. This is repeated until [`Home::fund`] has brought it.
    Ask(ReaderId),
    /// These parts are no longer counted as here.
    Remove(TrackId, Range<u64>),
    /// Nobody will fetch what this keeper lacks, or its room has been promised to viewers. It should be closed.
    GiveUp(ReaderId),
}

/// Where a viewer's rate is reserved. The two shares add up to the track's rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Booking {
    pub feed: Option<Feed>,
    /// On the home's own bandwidth.
    pub at_home: Rate,
}
