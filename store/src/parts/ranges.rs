//! Sets of byte offsets in a track.

use std::ops::Range;

/// It panics if it is given an empty range.
pub type Ranges = rangemap::RangeSet<u64>;

pub fn length(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

pub fn total(ranges: &Ranges) -> u64 {
    ranges.iter().map(length).sum()
}

/// What `ranges` has of `bounds`.
pub fn within(ranges: &Ranges, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let Range { start, end } = bounds;
    ranges.overlapping(bounds).map(move |range| range.start.max(start)..range.end.min(end))
}

pub fn difference(ranges: &Ranges, without: &Ranges) -> Ranges {
    ranges.iter().flat_map(|range| without.gaps(range)).collect()
}

/// `range`, widened to multiples of `unit`.
pub fn widen(range: &Range<u64>, unit: u64) -> Range<u64> {
    range.start - range.start % unit..range.end.next_multiple_of(unit)
}
