use std::fs;
use std::path::Path;

use matinee_proto::Wire;
use matinee_proto::durable::FileError;
use matinee_proto::frame::FrameError;
use matinee_proto::internal::command::Kind;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::{StoreBuilder, Suite, log_id};
use openraft::{EntryPayload, RaftLogReader, RaftSnapshotBuilder};
use tempfile::TempDir;
use tokio::sync::watch;

use super::*;
use crate::catalog::tests::entry;

/// A log that may purge anything, since these tests purge without taking snapshots.
fn open_log(folder: &Path) -> Result<Log, FileError> {
    Log::open(folder, watch::channel(Some(u64::MAX)).1)
}

fn publish(index: u64) -> Entry {
    let kind = Kind::Publish(entry(index.into(), &format!("t{index}"), &["n1"]).to_wire());
    let batch = internal::Batch { commands: vec![internal::Command { kind: Some(kind) }] };
    Entry { log_id: log_id(1, 1, index), payload: EntryPayload::Normal(batch) }
}

async fn indexes(log: &mut Log) -> Vec<u64> {
    log.try_get_log_entries(..).await.unwrap().iter().map(|entry| entry.log_id.index).collect()
}

struct Fresh;

impl StoreBuilder<Types, Log, Machine, TempDir> for Fresh {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError> {
        let folder = TempDir::new().unwrap();
        let (log, machine) = (open_log(folder.path()).unwrap(), Machine::open(folder.path()).unwrap());
        Ok((folder, log, machine))
    }
}

#[test]
fn the_store_passes_openrafts_suite() {
    Suite::test_all(Fresh).unwrap();
}

#[tokio::test]
async fn the_vote_and_the_log_are_as_they_were_after_reopening() {
    let folder = TempDir::new().unwrap();
    let mut log = open_log(folder.path()).unwrap();
    log.blocking_append((0..6).map(publish)).await.unwrap();
    log.save_vote(&Vote::new_committed(3, 2)).await.unwrap();
    log.purge(log_id(1, 1, 1)).await.unwrap();
    log.truncate(log_id(1, 1, 4)).await.unwrap();
    log.blocking_append([publish(4)]).await.unwrap();

    let mut log = open_log(folder.path()).unwrap();
    assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new_committed(3, 2)));
    assert_eq!(log.purged(), Some(log_id(1, 1, 1)));
    assert_eq!(log.try_get_log_entries(..).await.unwrap(), [2, 3, 4].map(publish));
}

#[tokio::test]
async fn a_batch_for_a_follower_is_as_full_as_its_limit_in_bytes_allows() {
    let folder = TempDir::new().unwrap();
    let mut log = open_log(folder.path()).unwrap();
    log.blocking_append((0..2000).map(publish)).await.unwrap();

    let batch = log.limited_get_log_entries(100, 2000).await.unwrap();
    assert_eq!(batch[0], publish(100));
    let bytes: usize =
        batch.into_iter().map(|entry| prost::Message::encoded_len(&codec::write_entry(entry))).sum();
    assert!((log::BATCH_BYTES - 1000..=log::BATCH_BYTES).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn a_write_torn_at_any_byte_loses_only_itself() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log");
    let mut log = open_log(folder.path()).unwrap();
    log.blocking_append([publish(0)]).await.unwrap();
    let acknowledged = fs::read(&path).unwrap().len();
    log.blocking_append([publish(1)]).await.unwrap();
    let whole = fs::read(&path).unwrap();

    for cut in acknowledged..whole.len() {
        // Some file systems keep the length and lose the bytes.
        let padding = vec![0xff; (cut % 2) * (whole.len() - cut) * usize::from(cut >= acknowledged + 8)];
        fs::write(&path, [&whole[..cut], &padding].concat()).unwrap();
        open_log(folder.path()).unwrap().blocking_append([publish(2)]).await.unwrap();
        assert_eq!(indexes(&mut open_log(folder.path()).unwrap()).await, [0, 2], "cut at {cut}");
    }
}

#[tokio::test]
async fn damage_inside_the_log_is_refused_and_left_untouched() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log");
    let mut log = open_log(folder.path()).unwrap();
    for index in 0..3 {
        log.blocking_append([publish(index)]).await.unwrap();
    }
    let mut damaged = fs::read(&path).unwrap();
    damaged[60] ^= 1;
    fs::write(&path, &damaged).unwrap();

    assert!(matches!(open_log(folder.path()), Err(FileError::Frame { cause: FrameError::Damaged, .. })));
    assert_eq!(fs::read(&path).unwrap(), damaged);
}

#[tokio::test]
async fn the_catalog_comes_back_from_its_snapshot_alone() {
    let (folder, elsewhere) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let mut machine = Machine::open(folder.path()).unwrap();
    machine.apply([publish(0), publish(1)]).await.unwrap();
    machine.build_snapshot().await.unwrap();
    machine.apply([publish(2)]).await.unwrap();
    fs::copy(folder.path().join("snapshot"), elsewhere.path().join("snapshot")).unwrap();

    let mut machine = Machine::open(elsewhere.path()).unwrap();
    assert_eq!(machine.applied_state().await.unwrap().0, Some(log_id(1, 1, 1)));
    assert_eq!(machine.applied.read().catalog.titles.all().count(), 2);
}

#[tokio::test]
async fn the_log_is_not_purged_before_a_snapshot_covers_it() {
    let folder = TempDir::new().unwrap();
    let mut machine = Machine::open(folder.path()).unwrap();
    let mut log = Log::open(folder.path(), machine.snapshot_index.subscribe()).unwrap();
    log.blocking_append([publish(0)]).await.unwrap();
    machine.apply([publish(0)]).await.unwrap();

    assert!(tokio::time::timeout(Duration::from_millis(50), log.purge(log_id(1, 1, 0))).await.is_err());
    assert_eq!(indexes(&mut log).await, [0]);

    machine.build_snapshot().await.unwrap();
    log.purge(log_id(1, 1, 0)).await.unwrap();
    assert!(indexes(&mut log).await.is_empty());
}
