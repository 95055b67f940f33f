//! The renditions of an HLS or DASH title, and where their bytes are stored.
//!
//! A folder title is stored in the order of play, so the files of its renditions are interleaved. A player reads
//! only a few of those renditions. Each therefore has offsets of its own, which run through its files laid end to
//! end, and this module converts between those and the stored offsets.

use std::ops::Range;
use std::sync::Arc;

use crate::Rate;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// With or without sound in the same files.
    Video,
    Audio,
    Subtitles,
}

/// The media files of one stream, in the order of play.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rendition {
    pub kind: Kind,
    /// What a player of this rendition alone needs, with headroom.
    pub rate: Rate,
    pub size: u64,
    /// In order, with no gaps between their offsets. None is empty, and none is stored right after the one before.
    runs: Vec<Run>,
}

/// Bytes that follow each other both in a rendition and in the stored title.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Run {
    /// Where it starts in the rendition.
    offset: u64,
    stored: Range<u64>,
}

impl Run {
    fn end(&self) -> u64 {
        self.offset + (self.stored.end - self.stored.start)
    }
}

impl Rendition {
    /// `files` are the stored ranges of its files, in the order of play. They must not overlap.
    pub fn new(kind: Kind, rate: Rate, files: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut runs: Vec<Run> = Vec::new();
        for file in files.into_iter().filter(|file| !file.is_empty()) {
            match runs.last_mut() {
                Some(last) if last.stored.end == file.start => last.stored.end = file.end,
                _ => runs.push(Run { offset: runs.last().map_or(0, Run::end), stored: file }),
            }
        }
        Self { kind, rate, size: runs.last().map_or(0, Run::end), runs }
    }

    /// Where the bytes of `range` in this rendition are stored, in order. What is past its end is left out.
    pub fn stored(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start, end } = range;
        let first = self.runs.partition_point(|run| run.end() <= start);
        let runs = self.runs[first..].iter().take_while(move |run| run.offset.max(start) < end);
        runs.map(move |run| {
            let stored = |offset: u64| run.stored.start + (offset - run.offset);
            stored(start.max(run.offset))..stored(end.min(run.end()))
        })
    }

    /// How much of its start lies within the first `stored_bytes` of the title.
    pub fn length_before(&self, stored_bytes: u64) -> u64 {
        let first_cut = self.runs.iter().find(|run| run.stored.end > stored_bytes);
        first_cut.map_or(self.size, |run| run.offset + stored_bytes.saturating_sub(run.stored.start))
    }
}

/// A title's renditions, numbered from 0. It is empty for a title that was put without any.
#[derive(Clone, Debug, Default)]
pub struct Ladder {
    renditions: Vec<Arc<Rendition>>,
    /// Every rendition's runs with its number, in the order in which they are stored.
    runs: Vec<(u32, Run)>,
}

impl Ladder {
    /// No two of `renditions` may share a byte.
    pub fn new(renditions: Vec<Rendition>) -> Self {
        let mut runs = Vec::new();
        for (number, rendition) in (0..).zip(&renditions) {
            runs.extend(rendition.runs.iter().map(|run| (number, run.clone())));
        }
        runs.sort_by_key(|(_, run)| run.stored.start);
        Self { renditions: renditions.into_iter().map(Arc::new).collect(), runs }
    }

    pub fn renditions(&self) -> &[Arc<Rendition>] {
        &self.renditions
    }

    pub fn rendition(&self, number: u32) -> Option<&Arc<Rendition>> {
        self.renditions.get(number as usize)
    }

    /// The rendition that a stored byte belongs to, and its offset there. Playlists and keys belong to none.
    pub fn rendition_at(&self, stored_offset: u64) -> Option<(u32, u64)> {
        let (number, run) =
            self.runs.get(self.runs.partition_point(|(_, run)| run.stored.end <= stored_offset))?;
        Some((*number, run.offset + stored_offset.checked_sub(run.stored.start)?))
    }

    /// The lowest video with the lowest audio, for when nothing says which go together.
    pub fn least_rate(&self) -> Option<Rate> {
        let lowest = |kind| {
            let of_kind = self.renditions.iter().filter(|rendition| rendition.kind == kind);
            of_kind.map(|rendition| rendition.rate.0).min()
        };
        [lowest(Kind::Video), lowest(Kind::Audio)].into_iter().flatten().reduce(u64::saturating_add).map(Rate)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(200))]

        /// Each file has a size, an owner (3 for none) and a place in its owner's order of play.
        #[test]
        fn offsets_convert_both_ways_as_a_list_of_every_byte_says(
            files in prop::collection::vec((0..5_u64, 0..4_u32, 0..2_u8), 0..12),
            start in 0..20_u64,
            end in 0..30_u64,
        ) {
            let mut total = 0;
            let mut placed = Vec::new();
            for (size, owner, place) in files {
                placed.push((place, owner, total..total + size));
                total += size;
            }
            placed.sort_by_key(|(place, ..)| *place);
            let files_of = |number| placed.iter().filter(move |file| file.1 == number).map(|file| file.2.clone());
            let ladder = Ladder::new((0..3).map(|number| Rendition::new(Kind::Video, Rate(1), files_of(number))).collect());

            let mut owners = vec![None; total as usize + 1];
            for number in 0..3 {
                let (bytes, rendition): (Vec<_>, _) = (files_of(number).flatten().collect(), ladder.rendition(number).unwrap());
                prop_assert_eq!(rendition.size, bytes.len() as u64);
                (0..).zip(&bytes).for_each(|(offset, &stored)| owners[stored as usize] = Some((number, offset)));

                prop_assert_eq!(rendition.length_before(end), bytes.iter().take_while(|&&stored| stored < end).count() as u64);
                let ranges: Vec<_> = rendition.stored(start..end).collect();
                prop_assert!(ranges.iter().all(|range| !range.is_empty()));
                prop_assert!(ranges.windows(2).all(|pair| pair[0].end != pair[1].start));
                let wanted: Vec<_> = bytes.into_iter().take(end as usize).skip(start as usize).collect();
                prop_assert_eq!(ranges.into_iter().flatten().collect::<Vec<_>>(), wanted);
            }
            prop_assert_eq!((0..=total).map(|offset| ladder.rendition_at(offset)).collect::<Vec<_>>(), owners);
        }
    }
}
