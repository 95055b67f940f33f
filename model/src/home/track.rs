//! What a home keeps parts of.

use crate::Version;

/// A run of bytes that is played from its start to its end. Its offsets count from its own start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TrackId {
    pub version: Version,
    pub kind: TrackKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TrackKind {
    /// The title as it is stored.
    Whole,
    /// The segments of one of an HLS or DASH title's renditions, one after another.
    Rendition(u32),
    /// The whole title, for one viewing that may not use the home's disks. It stays in memory and is not shared.
    Relayed(u64),
}

impl TrackId {
    pub fn whole(version: Version) -> Self {
        Self { version, kind: TrackKind::Whole }
    }

    pub fn is_relayed(self) -> bool {
        matches!(self.kind, TrackKind::Relayed(_))
    }
}
