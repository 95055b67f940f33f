//! Some stretches of a title in memory, from which any range that they cover can be cut.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

/// No two overlap.
#[derive(Default)]
pub struct Chunks(BTreeMap<u64, Bytes>);

impl Chunks {
    pub fn insert(&mut self, offset: u64, data: Bytes) {
        if !data.is_empty() {
            self.0.insert(offset, data);
        }
    }

    /// It is copied only if it spans several.
    pub fn get(&self, range: Range<u64>) -> Option<Bytes> {
        let (mut parts, mut offset) = (Vec::new(), range.start);
        while offset < range.end {
            let (&start, data) = self.0.range(..=offset).next_back()?;
            let end = range.end.min(start + data.len() as u64);
            if end <= offset {
                return None;
            }
            parts.push(data.slice((offset - start) as usize..(end - start) as usize));
            offset = end;
        }
        Some(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Drops those that end at or before `offset`.
    pub fn forget_before(&mut self, offset: u64) {
        while self.0.first_key_value().is_some_and(|(start, data)| start + data.len() as u64 <= offset) {
            self.0.pop_first();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_given_only_if_all_of_it_is_there() {
        let mut chunks = Chunks::default();
        [(0, "abc"), (3, "def"), (8, "ij")].into_iter().for_each(|(at, text)| chunks.insert(at, text.into()));
        assert_eq!(chunks.get(1..2).unwrap(), "b");
        assert_eq!(chunks.get(2..6).unwrap(), "cdef");
        assert_eq!([chunks.get(5..7), chunks.get(6..9), chunks.get(9..11)], [None, None, None]);

        chunks.forget_before(4);
        assert_eq!((chunks.get(2..4), chunks.get(3..4).unwrap()), (None, "d".into()));
    }
}
