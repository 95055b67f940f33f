//! The catalog as openraft's state machine, and its snapshot on disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use matinee_proto::{Failure, durable, internal};
use openraft::storage::RaftStateMachine;
use openraft::{EntryPayload, RaftSnapshotBuilder, Snapshot, StoredMembership};
use parking_lot::{Mutex, RwLock};
use prost::Message;
use tokio::sync::watch;

use super::schemas::Schemas;
use super::{Entry, LogId, Member, SnapshotMeta, StorageError, Types, codec, on_disk, storage_error};
use crate::Error;
use crate::catalog::{Catalog, Outcome};

/// The catalog, and how much of the log is in it.
pub struct Applied {
    pub catalog: Catalog,
    last: Option<LogId>,
    membership: StoredMembership<u64, Member>,
}

#[derive(Clone)]
pub struct Machine {
    pub applied: Arc<RwLock<Applied>>,
    /// Locked while the snapshot is written.
    snapshot_path: Arc<Mutex<PathBuf>>,
    pub snapshot_index: watch::Sender<Option<u64>>,
    pub schemas: Arc<Schemas>,
}

impl Machine {
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let path = folder.join("snapshot");
        let snapshot = durable::load::<internal::Snapshot>(&path)?;
        // Release 0.1.0 makes this anew at each of its starts.
        std::fs::remove_dir_all(folder.join("index")).ok();
        let machine = Self {
            applied: Arc::new(RwLock::new(Applied {
                catalog: Catalog::default(),
                last: None,
                membership: StoredMembership::default(),
            })),
            snapshot_path: Arc::new(path.into()),
            snapshot_index: watch::Sender::default(),
            schemas: Arc::default(),
        };

        if let Some(snapshot) = snapshot {
            let meta = codec::read_head(snapshot.head.unwrap_or_default());
            machine.snapshot_index.send_replace(meta.last_log_id.map(|id| id.index));
            machine.load(meta, snapshot.image)?;
        }
        Ok(machine)
    }

    fn load(&self, meta: SnapshotMeta, image: Bytes) -> Result<(), Failure> {
        let image = internal::CatalogImage::decode(image)
            .map_err(|_| Failure::malformed("the snapshot's catalog"))?;
        let mut applied = self.applied.write();
        applied.catalog.load(image)?;
        self.schemas.set_in_use(applied.catalog.schema);
        (applied.last, applied.membership) = (meta.last_log_id, meta.last_membership);
        Ok(())
    }

    fn apply_entry(&self, entry: Entry) -> Result<Vec<Outcome>, Failure> {
        let mut applied = self.applied.write();
        let outcomes = applied.apply(entry)?;
        self.schemas.set_in_use(applied.catalog.schema);
        Ok(outcomes)
    }

    /// Stores a snapshot, unless a later one got there first.
    fn save(&self, meta: &SnapshotMeta, image: Bytes) -> Result<(), Error> {
        let path = self.snapshot_path.lock();
        let index = meta.last_log_id.map(|id| id.index);
        if index >= *self.snapshot_index.borrow() {
            durable::save(&path, &internal::Snapshot { head: Some(codec::write_head(meta)), image })?;
            self.snapshot_index.send_replace(index);
        }
        Ok(())
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        let machine = self.clone();
        on_disk(move || {
            let (meta, image) = {
                let applied = machine.applied.read();
                (codec::snapshot_meta(applied.last, applied.membership.clone()), applied.catalog.image())
            };
            let image = Bytes::from(image.into_wire().encode_to_vec());
            machine.save(&meta, image.clone())?;
            Ok::<_, Error>(Snapshot { meta, snapshot: Box::new(image) })
        })
        .await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogId>, StoredMembership<u64, Member>), StorageError> {
        let applied = self.applied.read();
        Ok((applied.last, applied.membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<Vec<Outcome>>, StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let (machine, entries): (_, Vec<_>) = (self.clone(), entries.into_iter().collect());
        on_disk(move || entries.into_iter().map(|entry| machine.apply_entry(entry)).collect()).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<Bytes>, StorageError> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, image: Box<Bytes>) -> Result<(), StorageError> {
        let (machine, meta) = (self.clone(), meta.clone());
        on_disk(move || {
            machine.load(meta.clone(), (*image).clone())?;
            machine.save(&meta, *image)
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        let path = self.snapshot_path.clone();
        let Some(snapshot) = on_disk(move || durable::load::<internal::Snapshot>(&path.lock())).await? else {
            return Ok(None);
        };
        let head = snapshot.head.ok_or_else(|| storage_error(&Failure::malformed("the snapshot's head")))?;
        Ok(Some(Snapshot { meta: codec::read_head(head), snapshot: Box::new(snapshot.image) }))
    }
}

impl Applied {
    fn apply(&mut self, entry: Entry) -> Result<Vec<Outcome>, Failure> {
        self.last = Some(entry.log_id);
        let commands = match entry.payload {
            EntryPayload::Blank => Vec::new(),
            EntryPayload::Normal(batch) => batch.commands,
            EntryPayload::Membership(membership) => {
                self.membership = StoredMembership::new(self.last, membership);
                Vec::new()
            }
        };
        let apply = |command| match self.catalog.apply(command) {
            Err(fatal @ Failure::Internal(_)) => Err(fatal),
            outcome => Ok(outcome),
        };
        commands.into_iter().map(apply).collect()
    }
}
