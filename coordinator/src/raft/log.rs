//! The log file as openraft's log store. Entries are read from memory, and the log is short, because
//! snapshots purge it.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use matinee_model::consensus::fitting;
use matinee_proto::durable::FileError;
use matinee_proto::internal::LogRecord;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;

use super::log_file::{Contents, LogFile};
use super::{Entry, LogId, StorageError, Types, Vote, codec, on_disk};

/// What goes to a follower in one message: two seconds of a line of 256 kbit/s.
pub const BATCH_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub struct Log {
    contents: Arc<Mutex<Contents>>,
    file: Arc<Mutex<LogFile>>,
    /// The last index that a snapshot on disk covers.
    snapshot_index: watch::Receiver<Option<u64>>,
}

impl Log {
    pub fn open(folder: &Path, snapshot_index: watch::Receiver<Option<u64>>) -> Result<Self, FileError> {
        let (file, contents) = LogFile::open(&folder.join("log"))?;
        Ok(Self { contents: Arc::new(contents.into()), file: Arc::new(file.into()), snapshot_index })
    }

    /// The last entry that only a snapshot now holds.
    pub fn purged(&self) -> Option<LogId> {
        self.contents.lock().purged.map(codec::read_id)
    }

    pub fn last_id(&self) -> Option<LogId> {
        let contents = self.contents.lock();
        contents
            .entries
            .last_key_value()
            .and_then(|(_, entry)| entry.id)
            .or(contents.purged)
            .map(codec::read_id)
    }

    pub fn holds(&self, id: LogId) -> bool {
        let contents = self.contents.lock();
        let found = contents.entries.get(&id.index).and_then(|entry| entry.id).or(contents.purged);
        found == Some(codec::write_id(id))
    }

    /// As it is on disk.
    pub fn vote(&self) -> Vote {
        codec::read_vote(self.contents.lock().vote.unwrap_or_default())
    }

    pub async fn write(&self, record: LogRecord) -> Result<(), StorageError> {
        let log = self.clone();
        on_disk(move || {
            let mut file = log.file.lock();
            if record.purged.is_none() {
                file.append(&record)?;
            } else {
                let mut contents = log.contents.lock().clone();
                contents.apply(record.clone());
                *file = LogFile::create(file.path(), &contents)?;
            }
            log.contents.lock().apply(record);
            Ok::<_, FileError>(())
        })
        .await
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> Result<Vec<Entry>, StorageError>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let contents = self.contents.lock();
        let from = contents.entries.range((range.start_bound().cloned(), std::ops::Bound::Unbounded));
        Ok(from
            .take_while(|(index, _)| range.contains(*index))
            .map(|(_, entry)| codec::read_entry(entry.clone()))
            .collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Result<Vec<Entry>, StorageError> {
        let contents = self.contents.lock();
        let wanted = contents.entries.range(start..end.max(start)).map(|(_, entry)| entry);
        let count = fitting(wanted.clone().map(Message::encoded_len), BATCH_BYTES);
        Ok(wanted.take(count).cloned().map(codec::read_entry).collect())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        Ok(LogState { last_purged_log_id: self.purged(), last_log_id: self.last_id() })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> Result<(), StorageError> {
        self.write(LogRecord { vote: Some(codec::write_vote(vote)), ..Default::default() }).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote>, StorageError> {
        Ok(self.contents.lock().vote.map(codec::read_vote))
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries = entries.into_iter().map(codec::write_entry).collect();
        self.write(LogRecord { entries, ..Default::default() }).await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId) -> Result<(), StorageError> {
        self.write(LogRecord { truncate_from: Some(from.index), ..Default::default() }).await
    }

    async fn purge(&mut self, through: LogId) -> Result<(), StorageError> {
        // openraft purges while a snapshot from the leader is still being saved. A crash between the two
        // would leave neither.
        let saved = self.snapshot_index.wait_for(|index| *index >= Some(through.index)).await.map(drop);
        saved.map_err(|cause| super::storage_error(&cause))?;
        self.write(LogRecord { purged: Some(codec::write_id(through)), ..Default::default() }).await
    }
}
