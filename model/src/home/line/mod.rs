//! How bytes cross the line from one source: which to ask for, when, and on which connection.
//!
//! The receiver asks, because only it knows what is missing and when that will be needed. A [`Fetcher`]
//! is a state machine: events and the time go in, and commands and
//! the next time to look come out.
//!
//! - A *hold* is a rate that the source has reserved, its *floor*, and perhaps the right to borrow more.
//! - A *want* is a range that some reader needs under a hold.
//! - An *extent* is the small part of a want that one *ask* is for.

mod agenda;
mod asks;
mod capacity;
mod fade;
mod fetcher;
mod gauge;
mod loan;
mod pool;
mod probes;
#[cfg(test)]
mod tests;
mod wants;
mod window;

use std::ops::Range;

pub use self::capacity::Capacity;
pub use self::fetcher::Fetcher;
pub use self::pool::{PoolLimits, WARM_LINES};
use crate::pacing::Appetite;
use crate::{Rate, Time};

/// The largest extent, which only a fast line is asked for.
pub const MAX_EXTENT_BYTES: u64 = 256 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HoldId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WantId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AskId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// Zero for bulk work.
    pub floor: Rate,
    pub borrows: bool,
    /// Where the line falls short, the lowest ranks keep their floors.
    pub rank: u64,
    /// Bulk work that nobody is waiting for. However little it is lent, it is not given up and holds no viewer back.
    pub is_background: bool,
}

impl Terms {
    pub const BULK: Self = Self { floor: Rate::ZERO, borrows: true, rank: u64::MAX, is_background: false };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Answered by [`Fetcher::connected`] or [`Fetcher::lost`].
    Dial(ConnectionId),
    HangUp(ConnectionId),
    Ask(ConnectionId, Ask),
    /// Answered by [`Fetcher::echoed`].
    Probe(ConnectionId, Appetite),
    /// The want has ended. What had arrived of it without a gap is still good.
    Fail(WantId, Trouble),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ask {
    pub id: AskId,
    pub hold: HoldId,
    pub want: WantId,
    pub extent: Range<u64>,
    /// From the first byte that is missing to the end of the want, for the source to read ahead by.
    pub rest: Range<u64>,
    pub is_lent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// No connection is left, and none can be made.
    Unreachable,
    Silent,
    /// Bulk work has been lent only this for too long.
    Starved(Rate),
}

/// A source's answer to a probe.
#[derive(Clone, Copy, Debug)]
pub struct Echo {
    /// When it was sent, on the source's clock, and a number that changes when that clock starts afresh.
    pub sent: Time,
    pub clock: u64,
    /// What the home may ask for on top of its floors.
    pub allowance: Rate,
}

/// What an extent that has arrived is good for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Arrival {
    Fresh(WantId, Range<u64>),
    /// It was asked for twice, and the other answer came first.
    Twice,
    /// Its reader has left.
    Unwanted,
}
