//! A new replica, from the room set aside for it to its place in the index. A writer that is dropped
//! before the end leaves nothing behind, unless it has saved a checkpoint.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::stripe::{Class, Layout};
use matinee_model::{Size, Version};
use matinee_proto::internal::holding::State;
use matinee_proto::{Failure, Record};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::space::Reservation;
use crate::write::striper::Striper;
use crate::{Replica, Slot, Store};

/// How long a new replica waits for mirrors to give way.
const MIRROR_PATIENCE: Duration = Duration::from_secs(60);

/// Where a new replica's bytes come from.
pub enum Origin {
    /// With the title's own layout, if it has one.
    Upload(Option<Layout>),
    /// Another replica. This one takes viewers once it has `usable_bytes`, if that is given.
    Copy { title: Arc<Record>, usable_bytes: Option<u64> },
    /// A viewer's own stream.
    Relay { title: Arc<Record> },
}

pub struct Writer {
    store: Arc<Store>,
    replica: Arc<Replica>,
    striper: Striper,
    written: watch::Sender<u64>,
    usable_bytes: Option<u64>,
    is_finished: bool,
    is_broken: bool,
}

impl Store {
    pub async fn create(
        self: &Arc<Self>,
        version: Version,
        size: Size,
        origin: Origin,
    ) -> Result<Writer, Failure> {
        let is_relayed = matches!(origin, Origin::Relay { .. });
        let is_upload = matches!(origin, Origin::Upload(_));
        let (layout, title, usable_bytes) = match origin {
            Origin::Upload(layout) => (layout, None, None),
            Origin::Copy { title, usable_bytes } => (title.layout, Some(title), usable_bytes),
            Origin::Relay { title } => (title.layout, Some(title), Some(0)),
        };
        // Viewers may follow a copy closely, so its writes are as pressing as their reads.
        let class = if usable_bytes.is_some() { Class::Stream } else { Class::Bulk };
        // A passing viewer's copy may come to nothing, so it does not take the place of what is stranded.
        let stranded = if is_relayed { None } else { self.clear_stranded(version).await };
        let reservation = self.space.reserve(size).await?;

        let deadline = Instant::now() + MIRROR_PATIENCE;
        let mut striper = loop {
            match self
                .striper(version, size, self.layout_for(layout, false), stranded.as_deref(), class)
                .await
            {
                Err(Failure::Refused(_)) if self.mirrored_bytes() > 0 && Instant::now() < deadline => {
                    self.context.wake();
                    sleep(Duration::from_millis(200)).await;
                }
                striper => break striper?,
            }
        };
        if is_upload {
            striper.expect_no_readers();
        }
        self.writer(striper, reservation, title, usable_bytes)
    }

    pub(super) fn writer(
        self: &Arc<Self>,
        striper: Striper,
        reservation: Reservation,
        title: Option<Arc<Record>>,
        usable_bytes: Option<u64>,
    ) -> Result<Writer, Failure> {
        let (written, progress) = watch::channel(striper.written());
        let slot = Arc::new(Slot::new(striper.stripes.placement.clone(), reservation, self.context.clone()));
        let replica = Arc::new(Replica {
            slot,
            stripes: striper.stripes.clone().into(),
            written: progress,
            source_distance: Default::default(),
        });
        self.insert(&replica, title)?;

        let mut writer = Writer {
            store: self.clone(),
            replica,
            striper,
            written,
            usable_bytes,
            is_finished: false,
            is_broken: false,
        };
        writer.open_if_usable();
        Ok(writer)
    }
}

impl Writer {
    pub fn replica(&self) -> &Arc<Replica> {
        &self.replica
    }

    pub fn written(&self) -> u64 {
        self.striper.written()
    }

    /// Whether it has been ordered away, and so can never be finished.
    pub fn is_removed(&self) -> bool {
        !self.store.holds(&self.replica.slot)
    }

    /// Whether a write has failed, and left a gap.
    pub fn is_broken(&self) -> bool {
        self.is_broken
    }

    pub async fn append(&mut self, data: Bytes) -> Result<(), Failure> {
        let size = self.replica.size();
        if self.striper.received() + data.len() as u64 > size {
            return Err(Failure::Invalid(format!(
                "there is more data than the {size} bytes that were announced"
            )));
        }
        // The copy of a deleted title goes on only for the sake of those who are watching it.
        if Arc::strong_count(&self.replica) == 1 && self.is_removed() {
            return Err(Failure::version_gone());
        }

        self.is_broken = true;
        self.striper.append(data).await.map_err(|cause| self.store.write_failure(size, cause))?;
        self.is_broken = false;
        self.written.send_replace(self.striper.written());
        self.open_if_usable();
        Ok(())
    }

    /// Has nearly all that is written so far come back from [`Store::resume_all`] after a restart.
    pub async fn save_checkpoint(&mut self, title: &Record) -> Result<(), Failure> {
        let saved = self.striper.save_checkpoint(self.store.cluster(), title).await;
        saved.map_err(|cause| self.store.write_failure(title.size.0, cause))
    }

    /// Leaves nothing behind, checkpoint or not.
    pub fn abandon(mut self) {
        self.striper.drop_checkpoint();
    }

    /// Makes the replica last, and lists it: as complete if the title has its commit mark, and as stored
    /// if not. The caller must wait for the end, or a manifest could be written after the clearing up.
    pub async fn finish(mut self, title: Arc<Record>) -> Result<(), Failure> {
        self.striper.drop_checkpoint();
        let slot = self.replica.slot.clone();
        let _turn = slot.turn.lock().await;
        if !self.store.holds(&slot) {
            return Err(Failure::version_gone());
        }
        if self.striper.written() != title.size.0 || title.size.0 != self.replica.size() {
            return Err(Failure::Invalid("the title is not whole".into()));
        }

        let lasting = async {
            slot.placement().save_manifest(&self.striper.seal(self.store.cluster(), &title).await?).await
        };
        lasting.await.map_err(|cause| self.store.write_failure(title.size.0, cause))?;
        let state = if title.mark.is_some() { State::Complete } else { State::Stored };
        self.store.set_state(&slot, state, Some(title));
        self.is_finished = true;
        Ok(())
    }

    fn open_if_usable(&mut self) {
        let written = self.striper.written();
        if self.usable_bytes.take_if(|usable| *usable <= written && written < self.replica.size()).is_some() {
            self.store.set_state(&self.replica.slot, State::Usable, None);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !self.is_finished {
            drop(self.store.discard(self.replica.slot.clone()));
        }
    }
}
