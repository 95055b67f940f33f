//! An upload, at the node where it comes in: place it, pass it to its holders, have it committed.
//!
//! Nothing is listed until every holder has it on disk. Whatever goes wrong before that, each holder
//! clears up by itself when its part of the upload is dropped.

mod describe;
mod intake;
mod paused;
mod placing;
mod receive;
mod sink;
mod transfer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use matinee_model::MemberName;
use matinee_proto::peer::Health;
use matinee_proto::{Failure, v1};
use matinee_store::{Spool, Store};
use parking_lot::Mutex;
use tokio::time::timeout;

pub use self::paused::Paused;
pub use self::receive::Receiver;
use self::transfer::Transfer;
use super::change::{Condition, check_condition};
use crate::cluster::{LeaderClient, Site};
use crate::delivery::Throttle;
use crate::delivery::serving::Holds;
use crate::lines::Peers;

/// An uploader who sends nothing for this long has gone.
const IDLE_PATIENCE: Duration = Duration::from_secs(60);

/// One who can resume is given up on sooner, so that the upload is ready for their return.
const RESUMABLE_PATIENCE: Duration = Duration::from_secs(10);

/// While the connection is busy, a part may take this many times as long. The bytes may be another upload's.
const LONGEST_PART: u32 = 12;

/// An upload of unknown size is checked against the cluster's room at this size, and whenever it has grown by a half.
const FIRST_CHECK_BYTES: u64 = 16 * 1024 * 1024;

/// The uploads that come in at this node.
pub struct Uploads {
    pub name: MemberName,
    pub leader: Arc<LeaderClient>,
    pub peers: Arc<Peers>,
    pub holds: Arc<Holds>,
    pub site: Arc<Site>,
    pub store: Arc<Store>,
    pub throttle: Arc<Throttle>,
    pub paused: Arc<Paused>,
}

/// What HTTP and S3 can say of an upload, beyond gRPC's header.
#[derive(Default)]
pub struct Extras {
    pub content_type: Option<String>,
    pub headers: BTreeMap<String, String>,
    /// It is read when the data has ended.
    pub digest: Arc<Mutex<Digest>>,
    pub condition: Option<Condition>,
}

/// What is known of an upload only from all its bytes.
#[derive(Clone, Default)]
pub struct Digest {
    pub etag: String,
    /// Its checksums.
    pub headers: BTreeMap<String, String>,
}

impl Uploads {
    /// It runs to its end even if the caller is dropped, so that no holder is left in the middle of a chunk, and an
    /// uploader need not wait for the answer. Data of unknown size must end in an error if it is cut short.
    pub async fn put(
        self: &Arc<Self>,
        header: v1::PutHeader,
        extras: Extras,
        data: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static,
        uploader: Health,
    ) -> Result<v1::PutResponse, Failure> {
        let uploads = self.clone();
        let upload = async move {
            // It is tested again with the commit. This only spares sending what would be turned down.
            if let Some(condition) = &extras.condition {
                check_condition(&uploads.leader, &header.name.parse()?, condition).await?;
            }
            if !header.is_unsized {
                return uploads.put_sized(header, extras, data.boxed(), uploader).await;
            }

            let spool = uploads.spool(&header, data, uploader).await?;
            let header = v1::PutHeader { size_bytes: spool.size(), ..header };
            let take = async |mut spool: Spool| Ok(spool.take().await?.map(|bytes| (bytes, spool)));
            uploads
                .put_sized(
                    header,
                    extras,
                    futures::stream::try_unfold(spool, take).boxed(),
                    Health::default(),
                )
                .await
        };
        tokio::spawn(upload).await.map_err(|cause| Failure::Internal(cause.to_string()))?
    }

    async fn put_sized(
        &self,
        header: v1::PutHeader,
        extras: Extras,
        data: futures::stream::BoxStream<'static, Result<Bytes, Failure>>,
        uploader: Health,
    ) -> Result<v1::PutResponse, Failure> {
        let mut transfer = match self.paused.take(&header) {
            Some(mut transfer) => {
                transfer.header = header;
                transfer
            }
            None if header.offset > 0 => {
                return Err(Failure::Conflict(
                    "the start of the upload is no longer here; put it whole".into(),
                ));
            }
            None => Transfer::open(self, header).await?,
        };
        match transfer.pour(data, uploader).await? {
            None => transfer.commit(&self.leader, extras).await,
            Some(break_off) => {
                self.paused.keep(transfer);
                Err(break_off)
            }
        }
    }

    /// A title is placed and laid out by its size, so one of unknown size is held here until it has ended.
    async fn spool(
        &self,
        header: &v1::PutHeader,
        data: impl Stream<Item = Result<Bytes, Failure>>,
        uploader: Health,
    ) -> Result<Spool, Failure> {
        let name = transfer::check(header)?;
        if !header.files.is_empty() || header.resumable {
            return Err(Failure::Invalid(
                "an upload of unknown size can neither be a folder nor be resumed".into(),
            ));
        }
        placing::check_place(self, &name, header, 0).await?;

        let (mut data, mut spool) = (std::pin::pin!(data), Spool::new(self.store.clone()));
        let mut next_check = FIRST_CHECK_BYTES;
        let broke_off = || Failure::Unavailable("the upload broke off; nothing was stored".into());
        while let Some(bytes) = next_part(&mut data, &uploader, IDLE_PATIENCE).await.ok_or_else(broke_off)? {
            spool.append(&bytes?).await?;
            if spool.size() >= next_check {
                next_check = spool.size() + spool.size() / 2;
                // A recording goes on through an election.
                if let Err(full @ Failure::Refused(_)) =
                    placing::check_place(self, &name, header, spool.size()).await
                {
                    return Err(full);
                }
            }
        }
        Ok(spool)
    }
}

/// `None` if the uploader has gone quiet.
async fn next_part<Data: Stream + Unpin>(
    data: &mut Data,
    uploader: &Health,
    patience: Duration,
) -> Option<Option<Data::Item>> {
    timeout(LONGEST_PART * patience, uploader.patiently(patience, data.next())).await.ok().flatten()
}
