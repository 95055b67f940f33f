//! Making replicas of files that were carried here. The mirror says what each should hash to, so no line is needed.

use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use matinee_proto::{Failure, Record, v1};
use matinee_store::{Origin, Writer};
use tokio::time::{Instant, sleep, timeout};

use super::Library;
use super::folder::Index;

const MOST_RECOGNIZED: usize = 1000;
/// Whoever sends nothing for this long has gone.
const IDLE_PATIENCE: Duration = Duration::from_secs(60);
/// How long a replica that is in the way has to go, or the leader to free room.
const PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE_TRIPS: u32 = 8;

impl Library {
    pub async fn recognize(&self, request: &v1::RecognizeRequest) -> Result<v1::RecognizeResponse, Failure> {
        self.wait_for_mirror().await?;
        let is_match = |title: &Record| {
            title.content_bytes() == request.size_bytes
                && (request.blake3.is_empty() || title.to_public().blake3 == request.blake3)
        };
        let titles = self.finder.mirror.find(is_match, MOST_RECOGNIZED);
        Ok(v1::RecognizeResponse { titles: titles.iter().map(|title| self.describe(title)).collect() })
    }

    pub async fn seed(
        &self,
        header: v1::PutHeader,
        data: impl Stream<Item = Result<Bytes, Failure>>,
    ) -> Result<v1::Title, Failure> {
        self.wait_for_mirror().await?;
        let name = header.name.parse()?;
        let title = self.finder.mirror.title_named(&name).ok_or_else(|| Failure::no_title(name.as_str()))?;
        if self.delivery.store.has_complete(title.version) {
            return Ok(self.describe(&title));
        }
        let unlike =
            || Failure::Invalid(format!("the data is not that of {:?}; nothing was stored", name.as_str()));
        let index = index_of(&title, header)?.ok_or_else(unlike)?;

        let _sparing = self.filler.spare(title.version).await;
        let Some(mut writer) = self.make_way_for(&title).await? else { return Ok(self.describe(&title)) };
        let mut hasher = blake3::Hasher::new();
        // The disks are the viewers' first.
        let flow = self.delivery.throttle.bulk(None);
        let mut data = std::pin::pin!(futures::stream::iter([Ok(index)]).chain(data));
        let broke_off = |_| Failure::Unavailable("the data broke off; nothing was stored".into());
        while let Some(mut bytes) =
            timeout(IDLE_PATIENCE, data.next()).await.map_err(broke_off)?.transpose()?
        {
            hasher.update(&bytes);
            while !bytes.is_empty() {
                writer.append(bytes.split_to(flow.take(bytes.len()).await?)).await?;
            }
        }
        if hasher.finalize() != title.hash {
            return Err(unlike());
        }

        // It runs to its end even if the caller is dropped.
        let finished = tokio::spawn(writer.finish(title.clone())).await;
        finished.map_err(|cause| Failure::Internal(cause.to_string()))??;
        self.delivery.home.forget(title.version);
        Ok(self.describe(&title))
    }

    async fn wait_for_mirror(&self) -> Result<(), Failure> {
        self.leader.catch_up().await;
        self.finder.mirror.catch_up().await;
        self.finder.mirror.is_whole().then_some(()).ok_or_else(|| {
            Failure::Conflict(
                "this node has no mirror of the catalog, by which to know the files; it must first be in touch with \
                 coordinators of this release"
                    .into(),
            )
        })
    }

    /// `None` if a copy that was under way has been completed meanwhile.
    async fn make_way_for(&self, title: &std::sync::Arc<Record>) -> Result<Option<Writer>, Failure> {
        let deadline = Instant::now() + self.leader.round_trip().allow(PATIENCE, PATIENCE_TRIPS);
        self.delivery.reporter.ask_for_room(title.size);
        loop {
            let origin = Origin::Copy { title: title.clone(), usable_bytes: None };
            match self.delivery.store.create(title.version, title.size, origin).await {
                Err(_) if self.delivery.store.has_complete(title.version) => return Ok(None),
                Err(Failure::Conflict(_) | Failure::Refused(_)) if Instant::now() < deadline => {
                    sleep(PATIENCE / 50).await
                }
                Err(Failure::Conflict(_)) => {
                    return Err(Failure::Conflict(format!(
                        "{:?} is being copied here already",
                        title.name.as_str()
                    )));
                }
                writer => return writer.map(Some),
            }
        }
    }
}

/// The bytes that go in front of the data, or `None` if `header` cannot be the title's.
///
/// A folder's index is made again from its files. One that was put by release 0.1.0 has no renditions in it.
fn index_of(title: &Record, header: v1::PutHeader) -> Result<Option<Bytes>, Failure> {
    if header.size_bytes != title.content_bytes() || header.files.is_empty() != title.folder.is_none() {
        return Ok(None);
    }
    if title.folder.is_none() {
        return Ok(Some(Bytes::new()));
    }
    let plain = v1::PutHeader { renditions: Vec::new(), least_rate_bps: None, ..header.clone() };
    let indexes = [Index::write(&header)?.0, Index::write(&plain)?.0];
    Ok(indexes.into_iter().find(|index| index.len() as u64 == title.index_bytes()))
}
