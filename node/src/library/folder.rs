//! Folder titles. One is stored as a single run of bytes: an index, and then its files one after another.
//!
//! Placement, copies, grants and repair therefore treat it like any other title.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use matinee_model::ladder::Ladder;
use matinee_model::{Rate, TitleName, Version};
use matinee_proto::{Failure, Record, internal, ladder, v1};
use parking_lot::Mutex;
use prost::Message;

use crate::delivery::{Delivery, Reader, Use, Viewing};

pub const MAX_FILES: usize = 100_000;
/// The files of all the indexes that are kept in memory.
const CACHED_FILES: usize = 2 * MAX_FILES;

pub struct Index {
    pub files: Vec<v1::File>,
    /// Where each file is in the stored bytes.
    ranges: HashMap<String, Range<u64>>,
    pub(super) ladder: Arc<Ladder>,
}

impl Index {
    /// Checks an upload's files and renditions. Returns the bytes that go in front of them, and its least rate.
    pub fn write(header: &v1::PutHeader) -> Result<(Bytes, Option<Rate>), Failure> {
        let invalid = |cause: String| Err(Failure::Invalid(cause));
        if header.files.len() > MAX_FILES {
            return invalid(format!(
                "the folder has {} files, and the limit is {MAX_FILES}",
                header.files.len()
            ));
        }
        if header.files.iter().try_fold(0_u64, |sum, file| sum.checked_add(file.size_bytes))
            != Some(header.size_bytes)
        {
            return invalid("the files' sizes do not add up to the title's".into());
        }

        let stored = |file: &v1::File| {
            Ok(internal::FolderFile {
                path: file.path.parse::<TitleName>()?.to_string(),
                size_bytes: file.size_bytes,
            })
        };
        let files = header.files.iter().map(stored).collect::<Result<_, Failure>>()?;
        let bytes = Bytes::from(
            internal::FolderIndex { files, renditions: header.renditions.clone() }.encode_to_vec(),
        );
        let index = Self::read(&bytes)?;
        if index.ranges.len() < index.files.len() {
            return invalid("two of the folder's files have the same path".into());
        }
        if index.find(&TitleName::normalize(&header.playlist)).is_none() {
            return invalid(format!("the playlist {:?} is not among the folder's files", header.playlist));
        }
        Ok((bytes, ladder::check_rates(header, &index.ladder)?))
    }

    pub fn read(bytes: &[u8]) -> Result<Self, Failure> {
        let stored = internal::FolderIndex::decode(bytes)
            .map_err(|_| Failure::Damaged("the folder's index cannot be read".into()))?;
        let (mut ranges, mut end) = (Vec::new(), bytes.len() as u64);
        for file in &stored.files {
            let start = end;
            end = start.saturating_add(file.size_bytes);
            ranges.push(start..end);
        }
        let ladder = ladder::read(&stored.renditions, &ranges)?.into();

        let ranges = stored.files.iter().map(|file| file.path.clone()).zip(ranges).collect();
        let files =
            stored.files.into_iter().map(|file| v1::File { path: file.path, size_bytes: file.size_bytes });
        Ok(Self { files: files.collect(), ranges, ladder })
    }

    pub fn find(&self, path: &str) -> Option<Range<u64>> {
        self.ranges.get(path).cloned()
    }
}

pub struct Indexes {
    delivery: Arc<Delivery>,
    /// Those that were last used, most recent last.
    recent: Mutex<VecDeque<(Version, Arc<Index>)>>,
}

impl Indexes {
    pub fn new(delivery: Arc<Delivery>) -> Self {
        Self { delivery, recent: Mutex::default() }
    }

    fn get(&self, version: Version) -> Option<Arc<Index>> {
        let recent = &mut *self.recent.lock();
        let (_, index) = recent.remove(recent.iter().rposition(|(own, _)| *own == version)?)?;
        recent.push_back((version, index.clone()));
        Some(index)
    }

    /// A small index counts as 100 files, which keeps the list short too.
    fn add(&self, version: Version, index: Arc<Index>) {
        let recent = &mut *self.recent.lock();
        recent.push_back((version, index));
        while recent.iter().map(|(_, index)| index.files.len().max(100)).sum::<usize>() > CACHED_FILES {
            recent.pop_front();
        }
    }

    /// Reads a folder title's index through `viewing`, unless it is at hand. The viewing learns its renditions.
    pub(super) async fn through(&self, viewing: &Arc<Viewing>) -> Result<Arc<Index>, Failure> {
        let index = match self.get(viewing.title.version) {
            Some(index) => index,
            None => self.read(viewing).await?,
        };
        viewing.set_ladder(&index.ladder);
        Ok(index)
    }

    async fn read(&self, viewing: &Arc<Viewing>) -> Result<Arc<Index>, Failure> {
        let (version, length) = (viewing.title.version, viewing.title.index_bytes());
        let (mut reader, mut bytes) = (Reader::open(viewing.clone(), 0..length).await?, Vec::new());
        while let Some(more) = reader.next().await? {
            bytes.extend_from_slice(&more);
        }
        let index = Arc::new(Index::read(&bytes)?);
        self.add(version, index.clone());
        Ok(index)
    }

    /// An index on lent capacity, for whoever is not watching.
    pub async fn of(&self, title: Arc<Record>) -> Result<Arc<Index>, Failure> {
        self.through(&Viewing::new(self.delivery.clone(), title, Use::Download, None)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renditions_offsets_run_through_its_own_files_after_the_index() {
        let file = |(path, size_bytes): (&str, u64)| v1::File { path: path.into(), size_bytes };
        let video =
            |rate_bps, files| v1::Rendition { kind: v1::rendition::Kind::Video.into(), rate_bps, files };
        let header = v1::PutHeader {
            size_bytes: 105,
            rate_bps: Some(90_000),
            playlist: "a.m3u8".into(),
            files: [("a.m3u8", 5), ("hi0", 40), ("lo0", 10), ("hi1", 40), ("lo1", 10)].map(file).into(),
            renditions: vec![video(90_000, vec![1, 3]), video(20_000, vec![2, 4])],
            ..Default::default()
        };
        let (bytes, least_rate) = Index::write(&header).unwrap();
        let (index, start) = (Index::read(&bytes).unwrap(), bytes.len() as u64);

        assert_eq!(least_rate, Some(Rate(20_000)));
        let found = [4, 5, 56, 96, 105].map(|offset| index.ladder.rendition_at(start + offset));
        assert_eq!(found, [None, Some((0, 0)), Some((0, 41)), Some((1, 11)), None]);
        let stored: Vec<_> = index.ladder.rendition(1).unwrap().stored(0..20).collect();
        assert_eq!(stored, ["lo0", "lo1"].map(|path| index.find(path).unwrap()));
    }
}
