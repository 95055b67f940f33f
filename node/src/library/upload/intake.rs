//! An upload, at a node that is to hold it.

use std::sync::Arc;

use bytes::Bytes;
use matinee_media::Examiner;
use matinee_model::{Size, Version};
use matinee_proto::internal::{self, store_part};
use matinee_proto::{Failure, Record, Wire, check_layout};
use matinee_store::{Origin, Store, Writer};

use super::describe::describe;
use crate::delivery::{Flow, Throttle};

/// It lives until the upload has been committed or given up. From then on the leader decides the
/// replica's fate.
pub struct Intake {
    store: Arc<Store>,
    version: Version,
    /// Taken when the upload is finished.
    writer: Option<Writer>,
    /// Writing uses the disks that viewers need, so it too runs on what is lent.
    flow: Flow,
    stored: Option<Orphan>,
    /// An entry of release 0.1.0 leaves the examining of the video to its holders.
    examiner: Option<Examiner>,
}

impl Intake {
    pub async fn open(
        store: Arc<Store>,
        throttle: &Arc<Throttle>,
        header: store_part::Header,
    ) -> Result<Self, Failure> {
        let (version, origin) =
            (Version::from_wire(header.version)?, Origin::Upload(check_layout(&header.layout)?));
        let writer = store.create(version, Size(header.size_bytes), origin).await?;
        let examiner = header.entry.is_empty().then(Examiner::default);
        Ok(Self { examiner, flow: throttle.bulk(None), store, version, writer: Some(writer), stored: None })
    }

    pub async fn write(&mut self, mut data: Bytes) -> Result<(), Failure> {
        let writer = self.writer.as_mut().ok_or_else(out_of_order)?;
        self.examiner.iter_mut().for_each(|examiner| examiner.push(&data));
        while !data.is_empty() {
            writer.append(data.split_to(self.flow.take(data.len()).await?)).await?;
        }
        Ok(())
    }

    /// Makes the replica last.
    pub async fn finish(&mut self, draft: internal::TitleRecord) -> Result<internal::StoreReply, Failure> {
        let writer = self.writer.take().ok_or_else(out_of_order)?;
        let (draft, warnings) = match self.examiner.take() {
            Some(examiner) => describe(draft, examiner).await?,
            None => (draft, Vec::new()),
        };
        let title = Record { version: self.version, mark: None, ..Record::from_wire(draft)? };
        let reply = internal::StoreReply { title: Some(title.to_wire()), warnings, progress: None };

        // The replica is orphaned only after it is stored, even if the uploader leaves just now.
        let guard = Orphan(self.store.clone(), self.version);
        let stored = tokio::spawn(async move { writer.finish(title.into()).await.map(|()| guard) });
        self.stored = Some(stored.await.map_err(|cause| Failure::Internal(cause.to_string()))??);
        Ok(reply)
    }
}

/// Tells the store, when it is dropped, that the uploader has gone.
struct Orphan(Arc<Store>, Version);

impl Drop for Orphan {
    fn drop(&mut self) {
        self.0.orphan(self.1);
    }
}

pub fn out_of_order() -> Failure {
    Failure::Invalid("the parts of the upload are out of order".into())
}
