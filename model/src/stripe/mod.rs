//! Inside a node: where a replica's blocks lie on the disks, and which disk reads what, and when.
//!
//! Every layout is a row of *groups*. A group is some consecutive data blocks and the blocks that protect
//! them, each on a disk of its own.

mod code;
mod deal;
mod heat;
mod map;
mod moves;
mod parity_use;
mod schedule;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub use deal::{Dealer, block_bytes_for};
pub use heat::{Heat, choose_mirrors};
pub use map::{BadMap, BlockMap, Place, Role};
pub use moves::{Move, NoRoom};
pub use parity_use::ParityUse;
pub use schedule::{Class, Due, Scheduler, Started, Work};

/// The most bytes under one checksum. Blocks are whole numbers of pieces.
pub const PIECE_BYTES: u64 = 64 * 1024;
pub const MAX_DISKS: usize = 255;
/// The most data blocks in a group. More would save little, and cost more to read round.
pub const MAX_GROUP: u8 = 5;

/// What an operator asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Layout {
    /// Popular titles are mirrored, and the rest have parity.
    #[default]
    Auto,
    Parity,
    Mirror,
    Segment,
    DoubleParity,
}

impl Layout {
    pub const ALL: [Self; 5] = [Self::Auto, Self::Parity, Self::Mirror, Self::Segment, Self::DoubleParity];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Parity => "parity",
            Self::Mirror => "mirror",
            Self::Segment => "segment",
            Self::DoubleParity => "double-parity",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a layout; choose one of auto, parity, double-parity, mirror, segment")]
pub struct UnknownLayout(String);

impl FromStr for Layout {
    type Err = UnknownLayout;

    fn from_str(text: &str) -> Result<Self, UnknownLayout> {
        let known = Self::ALL.into_iter().find(|layout| layout.name().eq_ignore_ascii_case(text.trim()));
        known.ok_or_else(|| UnknownLayout(text.chars().take(80).collect()))
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// What a layout comes to on particular disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Each block once.
    Segment,
    /// Each block this many times, at least twice.
    Mirror(u8),
    /// This many data blocks, at least two, and their XOR.
    Parity(u8),
    /// This many data blocks, at least two, and two blocks of a Reed-Solomon code.
    DoubleParity(u8),
}

impl Shape {
    /// The shape that `layout` takes on disks with this much room each. With one disk nothing can be
    /// protected. With no more disks than a parity's blocks and one, it is a mirror on all of them.
    pub fn of(layout: Layout, mirrors: u8, room: &[u64]) -> Self {
        let disks = u8::try_from(room.iter().filter(|&&room| room > 0).count()).unwrap_or(u8::MAX);
        // Narrower groups leave a small disk out more often, and so may hold more.
        let roomiest = |parities: u8, shape: fn(u8) -> Self| {
            let mirror = Self::Mirror(disks.min(parities + 1));
            let shapes = [mirror].into_iter().chain((2..=MAX_GROUP.min(disks - parities)).map(shape));
            shapes.max_by_key(|shape| shape.capacity(room)).unwrap_or(mirror)
        };
        match layout {
            _ if disks < 2 => Self::Segment,
            Layout::Segment => Self::Segment,
            Layout::Mirror => Self::Mirror(mirrors.clamp(2, disks)),
            Layout::Auto | Layout::Parity => roomiest(1, Self::Parity),
            Layout::DoubleParity => roomiest(2, Self::DoubleParity),
        }
    }

    /// The one whose groups have so many data blocks, on so many disks.
    pub fn with(data: u8, width: u8) -> Option<Self> {
        match (data, width.checked_sub(data)?) {
            (1, 0) => Some(Self::Segment),
            (1, _) => Some(Self::Mirror(width)),
            (2.., 1) => Some(Self::Parity(data)),
            (2.., 2) => Some(Self::DoubleParity(data)),
            _ => None,
        }
    }

    pub fn layout(self) -> Layout {
        match self {
            Self::Segment => Layout::Segment,
            Self::Mirror(_) => Layout::Mirror,
            Self::Parity(_) => Layout::Parity,
            Self::DoubleParity(_) => Layout::DoubleParity,
        }
    }

    /// The data blocks in a group.
    pub fn data(self) -> usize {
        match self {
            Self::Segment | Self::Mirror(_) => 1,
            Self::Parity(data) | Self::DoubleParity(data) => data.into(),
        }
    }

    /// The disks in a group.
    pub fn width(self) -> usize {
        match self {
            Self::Segment => 1,
            Self::Mirror(copies) => copies.into(),
            Self::Parity(data) => usize::from(data) + 1,
            Self::DoubleParity(data) => usize::from(data) + 2,
        }
    }

    /// Whether a group's other blocks are parity, and not copies.
    pub fn has_parity(self) -> bool {
        self.data() > 1
    }

    /// The disks that can be lost.
    pub fn tolerance(self) -> usize {
        self.width() - self.data()
    }

    /// The bytes of titles that fit on disks with this much room each.
    pub fn capacity(self, room: &[u64]) -> u64 {
        u64::try_from(self.depth(room) * self.data() as u128).unwrap_or(u64::MAX)
    }

    /// The share of the groups that each disk should be in, so that they fill together.
    fn shares(self, room: &[u64]) -> Option<Vec<f64>> {
        let depth = self.depth(room) as f64;
        (depth > 0.0).then(|| room.iter().map(|&room| (room as f64 / depth).min(1.0)).collect())
    }

    /// The most that one disk can be given. No group uses a disk twice, so a very large one cannot be filled.
    fn depth(self, room: &[u64]) -> u128 {
        let mut room: Vec<_> = room.iter().map(|&room| u128::from(room)).collect();
        room.sort_unstable_by(|one, other| other.cmp(one));
        let without_the_largest =
            |count: usize| room.iter().skip(count).sum::<u128>() / (self.width() - count) as u128;
        (0..self.width()).map(without_the_largest).min().unwrap_or(0)
    }
}
