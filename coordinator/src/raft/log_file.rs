//! Raft's log and vote on disk: one file of framed records, each synced before the next is written.
//!
//! A crash can thus tear only the last record, which was never acknowledged and is cut off. A bad record
//! with a good one after it is damage, and the file is refused and left as it is.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use matinee_proto::durable::{self, At, FileError};
use matinee_proto::frame::{self, FrameError};
use matinee_proto::internal::{self, LogRecord};

/// What the records add up to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    pub vote: Option<internal::Vote>,
    pub purged: Option<internal::LogId>,
    pub entries: BTreeMap<u64, internal::LogEntry>,
}

impl Contents {
    pub fn apply(&mut self, record: LogRecord) {
        self.vote = record.vote.or(self.vote);
        if let Some(purged) = record.purged {
            self.entries = self.entries.split_off(&purged.index.saturating_add(1));
            self.purged = Some(purged);
        }
        if let Some(index) = record.truncate_from {
            self.entries.split_off(&index);
        }
        self.entries
            .extend(record.entries.into_iter().map(|entry| (entry.id.unwrap_or_default().index, entry)));
    }
}

pub struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    pub fn open(path: &Path) -> Result<(Self, Contents), FileError> {
        let Some(bytes) = durable::read(path)? else {
            return Ok((Self::create(path, &Contents::default())?, Contents::default()));
        };

        let mut contents = Contents::default();
        let mut rest = &bytes[..];
        loop {
            match frame::unseal(rest) {
                Ok((record, after)) => {
                    contents.apply(record);
                    rest = after;
                }
                // The first record was written whole, by a rename.
                Err(cause) if rest.len() < bytes.len() && is_torn_tail(rest, cause) => break,
                Err(cause) => return Err(FileError::Frame { path: path.to_owned(), cause }),
            }
        }

        let log = Self::append_to(path)?;
        log.file.set_len((bytes.len() - rest.len()) as u64).and_then(|()| log.file.sync_data()).at(path)?;
        Ok((log, contents))
    }

    /// Replaces the file with one record, which gives back the space of what was purged.
    pub fn create(path: &Path, contents: &Contents) -> Result<Self, FileError> {
        let Contents { vote, purged, entries } = contents.clone();
        durable::save(
            path,
            &LogRecord { vote, purged, truncate_from: None, entries: entries.into_values().collect() },
        )?;
        Self::append_to(path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn append(&mut self, record: &LogRecord) -> Result<(), FileError> {
        self.file.write_all(&frame::seal(record)).and_then(|()| self.file.sync_data()).at(&self.path)
    }

    fn append_to(path: &Path) -> Result<Self, FileError> {
        Ok(Self { path: path.to_owned(), file: OpenOptions::new().append(true).open(path).at(path)? })
    }
}

fn is_torn_tail(tail: &[u8], cause: FrameError) -> bool {
    let has_good_record = (1..tail.len()).any(|start| frame::unseal::<LogRecord>(&tail[start..]).is_ok());
    !has_good_record && !matches!(cause, FrameError::Newer(_))
}
