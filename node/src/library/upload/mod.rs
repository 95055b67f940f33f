//! An upload, at the node where it comes in: place it, pass it to its holders, have it committed.
//!
//! Nothing is listed until every holder has it on disk. Whatever goes wrong before that, each holder
//! clears up by itself when its part of the upload is dropped.

mod intake;
mod paused;
mod probe;
mod receive;
mod sink;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use futures::{Stream, StreamExt};
use matinee_model::playback::check_rate;
use matinee_model::{MemberName, Rate, TitleName, Version};
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Wire, check_copies, check_layout, internal, v1};
use matinee_store::Store;
use tokio::time::{Instant, timeout};

pub use self::paused::Paused;
pub use self::probe::{UNKNOWN_TYPE, type_by_name};
pub use self::receive::Receiver;
use self::sink::Sink;
use super::folder::Index;
use crate::clock::unix_s;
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
/// The most that is passed on at once, so that a node holds little of any upload.
const CHUNK_BYTES: usize = 1024 * 1024;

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

struct Transfer {
    header: v1::PutHeader,
    version: Version,
    sinks: Vec<Sink>,
    /// Of what the uploader has sent.
    content: blake3::Hasher,
    /// For a folder, the length of its index, and the hash of that and the content together.
    folder: Option<(u64, blake3::Hasher)>,
    least_rate: Option<Rate>,
    began: Instant,
}

impl Uploads {
    /// It runs to its end even if the caller is dropped, so that no holder is left in the middle of a chunk.
    pub async fn put(
        self: &Arc<Self>,
        header: v1::PutHeader,
        data: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static,
        uploader: Health,
    ) -> Result<v1::PutResponse, Failure> {
        let uploads = self.clone();
        let upload = async move {
            let mut transfer = match uploads.paused.take(&header) {
                Some(transfer) => transfer,
                None if header.offset > 0 => {
                    return Err(Failure::Conflict(
                        "the start of the upload is no longer here; put it whole".into(),
                    ));
                }
                None => Transfer::open(&uploads, header).await?,
            };
            match transfer.pour(data, uploader).await? {
                None => transfer.commit(&uploads.leader).await,
                Some(break_off) => {
                    uploads.paused.keep(transfer);
                    Err(break_off)
                }
            }
        };
        tokio::spawn(upload).await.map_err(|cause| Failure::Internal(cause.to_string()))?
    }
}

impl Transfer {
    async fn open(uploads: &Uploads, header: v1::PutHeader) -> Result<Self, Failure> {
        let name: TitleName = header.name.parse()?;
        header.rate_bps.map(|rate| check_rate(Rate(rate))).transpose()?;
        header.copies.map(check_copies).transpose()?;
        check_layout(&header.layout)?;

        let has_ladder = !header.renditions.is_empty() || header.least_rate_bps.is_some();
        let is_folder = !header.files.is_empty() || !header.playlist.is_empty();
        if has_ladder && !is_folder {
            return Err(Failure::Invalid("only a folder can have renditions".into()));
        }
        let (index, least_rate) = is_folder.then(|| Index::write(&header)).transpose()?.unzip();
        let index_bytes = index.as_ref().map_or(0, |index| index.len() as u64);
        let (version, sinks) =
            open_sinks(uploads, &name, &header, header.size_bytes.saturating_add(index_bytes)).await?;

        let folder = index.is_some().then(|| (index_bytes, blake3::Hasher::new()));
        let mut transfer = Self {
            header,
            version,
            sinks,
            content: blake3::Hasher::new(),
            folder,
            least_rate: least_rate.flatten(),
            began: Instant::now(),
        };
        transfer.pass_on(index.unwrap_or_default()).await?;
        Ok(transfer)
    }

    fn is_for(&self, header: &v1::PutHeader) -> bool {
        self.header == v1::PutHeader { offset: self.header.offset, ..header.clone() }
    }

    /// Passes the rest of the title to every holder. If the uploader breaks off first, it returns why.
    async fn pour(
        &mut self,
        data: impl Stream<Item = Result<Bytes, Failure>>,
        uploader: Health,
    ) -> Result<Option<Failure>, Failure> {
        let (mut data, size) = (std::pin::pin!(data), self.header.size_bytes);
        let patience = if self.header.resumable { RESUMABLE_PATIENCE } else { IDLE_PATIENCE };
        loop {
            let broke_off = format!(
                "the upload broke off after {} of {size} bytes; nothing was stored",
                self.content.count()
            );
            let part = uploader.patiently(patience, data.next());
            let bytes = match timeout(LONGEST_PART * patience, part).await.ok().flatten() {
                Some(Some(Ok(bytes))) => bytes,
                Some(Some(Err(cause))) => return Ok(Some(cause)),
                Some(None) => return Ok((self.content.count() < size).then_some(Failure::Invalid(broke_off))),
                None => return Ok(Some(Failure::Unavailable(broke_off))),
            };
            if self.content.count() + bytes.len() as u64 > size {
                return Err(Failure::Invalid(format!(
                    "the upload is longer than the {size} bytes that it announced; nothing was stored"
                )));
            }
            self.content.update(&bytes);
            self.pass_on(bytes).await?;
        }
    }

    async fn pass_on(&mut self, bytes: Bytes) -> Result<(), Failure> {
        self.folder.iter_mut().for_each(|(_, stored)| _ = stored.update(&bytes));
        for chunk in bytes.chunks(CHUNK_BYTES).map(|chunk| bytes.slice_ref(chunk)) {
            try_join_all(self.sinks.iter_mut().map(|sink| sink.write(chunk.clone()))).await?;
        }
        Ok(())
    }

    async fn commit(self, leader: &LeaderClient) -> Result<v1::PutResponse, Failure> {
        let Self { header, version, mut sinks, content, folder, least_rate, .. } = self;
        let hash = |hasher: &blake3::Hasher| Bytes::copy_from_slice(hasher.finalize().as_bytes());
        let stored = folder.as_ref().map_or(&content, |(_, stored)| stored);
        let playlist = TitleName::normalize(&header.playlist);
        let draft = internal::TitleRecord {
            version: version.to_wire(),
            name: header.name,
            size_bytes: stored.count(),
            rate_bps: header.rate_bps.unwrap_or(0),
            duration_ms: header
                .duration_s
                .map(|seconds| (seconds * 1000.0) as u64)
                .filter(|&millis| millis > 0),
            blake3: hash(stored),
            copies: header.copies,
            layout: header.layout,
            created_unix_s: unix_s() as i64,
            folder: folder.as_ref().map(|&(index_bytes, _)| internal::Folder {
                index_bytes,
                playlist,
                blake3: hash(&content),
                least_rate_bps: least_rate.map(|rate| rate.0),
            }),
            ..Default::default()
        };
        let stored = try_join_all(sinks.iter_mut().map(|sink| sink.finish(draft.clone()))).await?;
        let internal::StoreReply { title, warnings, .. } = stored.into_iter().next().unwrap_or_default();

        let entry = &internal::CatalogEntry {
            title,
            holders: sinks.iter().map(|sink| sink.node.to_string()).collect(),
        };
        let committed = leader.call(|mut leader| async move { leader.commit(entry.clone()).await }).await;
        let title = committed.map_err(|cause| match cause {
            Failure::Unavailable(cause) => {
                Failure::Unavailable(format!("the title may or may not have been stored: {cause}"))
            }
            cause => cause,
        })?;
        Ok(v1::PutResponse { title: Some(title), warnings })
    }
}

/// Asks the leader where the title should go, and again without any node that turns it down.
async fn open_sinks(
    uploads: &Uploads,
    name: &TitleName,
    header: &v1::PutHeader,
    size_bytes: u64,
) -> Result<(Version, Vec<Sink>), Failure> {
    let mut request = internal::PlaceRequest {
        name: name.to_string(),
        size_bytes,
        copies: header.copies,
        first: header.node.clone(),
        entry: uploads.name.to_string(),
        avoid: Vec::new(),
    };
    let mut first_failure = None;
    uploads.leader.rest.wake();
    loop {
        let asked = &request;
        let placed = uploads.leader.call(|mut leader| async move { leader.place(asked.clone()).await }).await;
        let targets = placed.map_err(|cause| first_failure.clone().unwrap_or(cause))?.nodes;
        let targets: Vec<MemberName> =
            targets.iter().map(|target| target.parse()).collect::<Result<_, _>>()?;

        if targets.iter().any(|target| *target != uploads.name) {
            uploads.site.check_quota()?;
        }

        let version = Version(rand::random());
        let part = internal::store_part::Header {
            version: version.to_wire(),
            size_bytes,
            layout: header.layout.clone(),
            ..Default::default()
        };
        let opened = join_all(targets.iter().map(|target| Sink::open(uploads, target, part.clone()))).await;
        if opened.iter().all(Result::is_ok) {
            return Ok((version, opened.into_iter().flatten().collect()));
        }
        for (target, cause) in
            targets.iter().zip(opened).filter_map(|(target, sink)| Some((target, sink.err()?)))
        {
            request.avoid.push(target.to_string());
            first_failure.get_or_insert(cause);
        }
    }
}
