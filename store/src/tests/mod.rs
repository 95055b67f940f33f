//! A store in a folder of its own, and a title to keep in it.

mod disks;
mod reading;
mod writing;

use std::fs;
use std::path::PathBuf;

use futures::FutureExt;
use matinee_model::cluster::Capacity;
use matinee_model::stripe::{Class, PIECE_BYTES, Place, Role};
use matinee_model::{Limit, Rate, Size, Version};
use matinee_proto::v1::disk_status;
use matinee_proto::{Failure, Mark, durable};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tempfile::TempDir;

use super::*;
use crate::format::pieces;

const PIECE: usize = PIECE_BYTES as usize;
const VERSION: Version = Version(1);

pub struct Nobody;

impl Observer for Nobody {
    fn condition_changed(&self, _: &Condition) {}
    fn holding_changed(&self, _: internal::Holding) {}
    fn block_was_read(&self, _: Duration) {}
}

impl Elsewhere for Nobody {
    async fn fetch(&self, _: &Arc<Record>, _: std::ops::Range<u64>) -> Result<Bytes, Failure> {
        Err(Failure::Unavailable("there is no other node".into()))
    }

    fn ask_for_room(&self, _: Size) {}
}

pub struct Site {
    pub folder: TempDir,
    pub plan: Plan,
}

impl Site {
    pub fn new(disks: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let plan = Plan {
            disks: (0..disks).map(|disk| folder.path().join(format!("d{disk}"))).collect(),
            replacements: Vec::new(),
            new_disk_grace: Duration::from_secs(600),
            capacity: Capacity::new(Rate::UNLIMITED, Size(10_000_000)),
            layout: Layout::Auto,
            mirrors: 2,
            segment: None,
            parity_use: ParityUse::default(),
            cache: Size(0),
            disk_rate: Rate::UNLIMITED,
        };
        Self { folder, plan }
    }

    /// Opens the store once the one before has let go of the disks.
    pub async fn open(&self) -> Arc<Store> {
        loop {
            match Store::open("n1".parse().unwrap(), &self.plan, Arc::new(Nobody)) {
                Err(DiskError::File(FileError::Locked(_))) => {
                    tokio::time::sleep(Duration::from_millis(5)).await
                }
                store => return store.unwrap(),
            }
        }
    }

    fn files(&self) -> Vec<PathBuf> {
        let folders = self.plan.disks.iter().filter_map(|disk| fs::read_dir(Disk::replicas_in(disk)).ok());
        folders.flatten().map(|entry| entry.unwrap().path()).collect()
    }

    async fn wait_until_empty(&self, store: &Store) {
        let emptied = async {
            while !self.files().is_empty() || used(store) > 0 {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(60), emptied).await.unwrap();
    }
}

fn used(store: &Store) -> u64 {
    store.space.edit(|condition| condition.used_bytes)
}

fn disk_states(store: &Store) -> Vec<disk_status::State> {
    store.space.edit(|condition| condition.disks.iter().map(|disk| disk.state()).collect())
}

pub fn video(size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes.into()
}

pub fn record(data: &[u8]) -> Arc<Record> {
    Arc::new(Record {
        version: VERSION,
        name: "film".parse().unwrap(),
        size: Size(data.len() as u64),
        rate: Rate::mbit(4),
        duration: None,
        content_type: "video/mp4".into(),
        hash: blake3::hash(data).into(),
        copies: None,
        created_unix_s: 0,
        mark: Some(Mark { epoch: 1, revision: 1 }),
        layout: None,
        folder: None,
        timeline: None,
        attributes: None,
        edits: 0,
        edited: None,
    })
}

async fn put(store: &Arc<Store>, data: &Bytes) {
    let title = record(data);
    let mut writer = store.create(VERSION, title.size, Origin::Upload(None)).await.unwrap();
    for chunk in data.chunks(50_000) {
        writer.append(data.slice_ref(chunk)).await.unwrap();
    }
    writer.finish(title).await.unwrap();
}

async fn read(replica: &Replica, start: usize, end: usize) -> Result<Vec<u8>, Failure> {
    read_at(Pace::Idle(Class::Bulk), replica, start, end).await
}

async fn read_at(pace: Pace, replica: &Replica, start: usize, end: usize) -> Result<Vec<u8>, Failure> {
    let (mut bytes, mut reading) = (Vec::new(), Reading::default());
    while start + bytes.len() < end {
        let rest = (start + bytes.len()) as u64..end as u64;
        bytes.extend_from_slice(&reading.next(replica, rest, pace, false).await?);
    }
    Ok(bytes)
}

async fn open(store: &Store) -> Arc<Replica> {
    store.replica(VERSION, Need::Complete).await.unwrap().unwrap()
}
