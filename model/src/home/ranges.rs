//! A set of offsets, as the fewest ranges that make it up.

use std::ops::Range;

/// In order, and with a gap between any two. A track has few, so a list is quicker than a tree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<Range<u64>>);

impl Ranges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns how many offsets are new.
    pub fn insert(&mut self, range: Range<u64>) -> u64 {
        if range.is_empty() {
            return 0;
        }
        let first = self.0.partition_point(|held| held.end < range.start);
        let count = self.0[first..].iter().take_while(|held| held.start <= range.end).count();
        let touched = &self.0[first..first + count];
        let before: u64 = touched.iter().map(length).sum();
        let merged = touched.iter().fold(range, |all, held| all.start.min(held.start)..all.end.max(held.end));

        let added = length(&merged) - before;
        if count == 0 {
            self.0.insert(first, merged);
        } else {
            self.0[first] = merged;
            self.0.drain(first + 1..first + count);
        }
        added
    }

    /// Returns how many offsets were there.
    pub fn remove(&mut self, range: Range<u64>) -> u64 {
        let first = self.0.partition_point(|held| held.end <= range.start);
        let count = self.0[first..].iter().take_while(|held| held.start < range.end).count();
        if range.is_empty() || count == 0 {
            return 0;
        }

        let removed = self.count_within(range.clone());
        let left_over = [self.0[first].start..range.start, range.end..self.0[first + count - 1].end];
        self.0.splice(first..first + count, left_over.into_iter().filter(|rest| !rest.is_empty()));
        removed
    }

    /// Those that overlap `range`, cut to it.
    pub fn within(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> {
        let from = &self.0[self.0.partition_point(|held| held.end <= range.start)..];
        let count = if range.is_empty() { 0 } else { from.partition_point(|held| held.start < range.end) };
        from[..count].iter().map(move |held| held.start.max(range.start)..held.end.min(range.end))
    }

    pub fn count_within(&self, range: Range<u64>) -> u64 {
        self.within(range).map(|held| length(&held)).sum()
    }

    /// The first stretch from `offset` on that is not in the set. It may go on for ever.
    pub fn gap_from(&self, offset: u64) -> Range<u64> {
        let mut later = self.0[self.0.partition_point(|held| held.end <= offset)..].iter().peekable();
        let start = later.next_if(|held| held.start <= offset).map_or(offset, |held| held.end);
        start..later.next().map_or(u64::MAX, |held| held.start)
    }

    /// Just past the highest offset.
    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, |last| last.end)
    }
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn it_agrees_with_a_list_of_flags(steps in prop::collection::vec((any::<bool>(), 0..40_u64, 0..40_u64), 1..30)) {
            let (mut ranges, mut flags) = (Ranges::default(), [false; 41]);
            for (is_insert, start, end) in steps {
                let changed = (start..end).filter(|&at| flags[at as usize] != is_insert).count() as u64;
                (start..end).for_each(|at| flags[at as usize] = is_insert);
                let counted = if is_insert { ranges.insert(start..end) } else { ranges.remove(start..end) };
                prop_assert_eq!(counted, changed);

                let held: Vec<_> = ranges.within(0..99).flatten().collect();
                prop_assert_eq!(held, (0..41).filter(|&at| flags[at as usize]).collect::<Vec<_>>());
                prop_assert!(ranges.0.windows(2).all(|pair| pair[0].end < pair[1].start));

                let gap = (end..41).find(|&at| !flags[at as usize]).unwrap();
                let gap_end = (gap..41).find(|&at| flags[at as usize]).unwrap_or(u64::MAX);
                prop_assert_eq!(ranges.gap_from(end), gap..gap_end);
            }
        }
    }
}
