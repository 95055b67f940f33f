//! An upload, at a node that is to hold it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::playback::{DEFAULT_RATE, rate_for};
use matinee_model::{Size, Version};
use matinee_proto::internal::{self, store_part};
use matinee_proto::{Failure, Record, Wire, check_layout};
use matinee_store::{Origin, Store, Writer};

use super::probe;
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
        Ok(Self { flow: throttle.bulk(None), store, version, writer: Some(writer), stored: None })
    }

    pub async fn write(&mut self, mut data: Bytes) -> Result<(), Failure> {
        let writer = self.writer.as_mut().ok_or_else(out_of_order)?;
        while !data.is_empty() {
            writer.append(data.split_to(self.flow.take(data.len()).await?)).await?;
        }
        Ok(())
    }

    /// Completes `draft` from the video itself, and makes the replica last.
    pub async fn finish(
        &mut self,
        mut draft: internal::TitleRecord,
    ) -> Result<internal::StoreReply, Failure> {
        let writer = self.writer.take().ok_or_else(out_of_order)?;
        let mut video = match &draft.folder {
            Some(folder) => probe::Video {
                content_type: probe::type_by_name(&folder.playlist).unwrap_or(probe::UNKNOWN_TYPE).into(),
                ..Default::default()
            },
            None => probe::examine(writer.replica().clone(), &draft.name).await,
        };
        video.duration = draft.duration_ms.map(Duration::from_millis).or(video.duration);
        let own_rate = video.duration.and_then(|duration| rate_for(Size(draft.size_bytes), duration));

        let mut warnings = Vec::new();
        if draft.rate_bps == 0 {
            draft.rate_bps = own_rate.unwrap_or(DEFAULT_RATE).0;
            warnings.extend(own_rate.is_none().then(|| {
                format!("its duration cannot be read, so its rate is the default of {DEFAULT_RATE}; put it with --rate to choose another")
            }));
        }
        if video.has_index_at_end {
            warnings.push(
                "its index is at the end, so players start slowly; ffmpeg's -movflags +faststart moves it"
                    .into(),
            );
        }

        let duration = video.duration.filter(|_| own_rate.is_some());
        let title = Record {
            version: self.version,
            duration,
            content_type: video.content_type,
            mark: None,
            ..Record::from_wire(draft)?
        };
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
