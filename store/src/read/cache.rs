//! Verified bytes of the titles in most demand, so that each viewer does not pay for reading and checking them.

use std::ops::Range;

use bytes::Bytes;
use matinee_model::{Size, Version};
use quick_cache::Weighter;

/// What is cached together. It is a whole number of blocks.
const SPAN_BYTES: u64 = 1024 * 1024;

/// A full cache takes one in this many of the spans that it lacks, so that those in most demand win in the end,
/// and a demand that is too wide to fit costs little.
const MISSES_PER_ENTRY: u32 = 64;

pub struct Cache(Option<quick_cache::sync::Cache<(Version, u64), Bytes, ByLength>>);

#[derive(Clone, Default)]
struct ByLength;

impl Weighter<(Version, u64), Bytes> for ByLength {
    fn weight(&self, _: &(Version, u64), bytes: &Bytes) -> u64 {
        bytes.len() as u64 + 256
    }
}

impl Cache {
    pub fn new(Size(bytes): Size) -> Self {
        let spans = (bytes / SPAN_BYTES).min(1 << 16) as usize;
        Self((spans > 1).then(|| quick_cache::sync::Cache::with_weighter(spans, bytes, ByLength)))
    }

    /// The start of `range`, in a title of `size`. What is not here may be kept, if `read` gives it.
    pub fn get(
        &self,
        version: Version,
        size: u64,
        range: Range<u64>,
        read: impl FnOnce(Range<u64>) -> Option<Bytes>,
    ) -> Option<Bytes> {
        let (spans, start) = (self.0.as_ref()?, range.start - range.start % SPAN_BYTES);
        let keep = || {
            let has_room = spans.weight() < spans.capacity() / 8 * 7;
            (has_room || rand::random_ratio(1, MISSES_PER_ENTRY))
                .then(|| read(start..size.min(start + SPAN_BYTES)))?
                .inspect(|span| spans.insert((version, start), span.clone()))
        };
        let span = spans.get(&(version, start)).or_else(keep)?;
        Some(span.slice((range.start - start) as usize..span.len().min((range.end - start) as usize)))
    }
}
