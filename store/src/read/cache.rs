//! Verified bytes of the titles in most demand, so that each viewer does not pay for reading and checking them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use matinee_model::{Size, Version};
use quick_cache::Weighter;

/// What is cached together. It is a whole number of blocks, and fills a sealed file.
const SPAN_BYTES: u64 = 2 * 1024 * 1024;

/// A full cache takes one in this many of the spans that it lacks, so that those in most demand win in the end,
/// and a demand that is too wide to fit costs little.
const MISSES_PER_ENTRY: u32 = 256;

pub struct Cache(Option<Arc<Spans>>);

/// By the version, and the offset of their start.
type Spans = quick_cache::sync::Cache<(Version, u64), Bytes, ByLength>;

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
        Self((spans > 1).then(|| Spans::with_weighter(spans, bytes, ByLength).into()))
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
                .inspect(|span| insert(spans, (version, start), span.clone()))
        };
        let span = spans.get(&(version, start)).or_else(keep)?;
        Some(span.slice((range.start - start) as usize..span.len().min((range.end - start) as usize)))
    }
}

/// A whole span is soon replaced by a sealed copy, which viewers are sent with no further copying.
fn insert(spans: &Arc<Spans>, key: (Version, u64), span: Bytes) {
    spans.insert(key, span.clone());

    #[cfg(target_os = "linux")]
    if span.len() == super::sealed::SEALED_BYTES {
        let spans = spans.clone();
        tokio::task::spawn_blocking(move || {
            let sealed = super::sealed::seal(span.first_chunk()?).ok()?;
            spans.replace(key, sealed, true).ok()
        });
    }
}
