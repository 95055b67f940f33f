//! An upload, at the node where it comes in: place it, pass it to its holders, have it committed.
//!
//! Nothing is listed until every holder has it on disk. Whatever goes wrong before that, each holder
//! clears up by itself when its part of the upload is dropped.

mod intake;
mod probe;
mod sink;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use futures::{Stream, StreamExt};
use matinee_model::playback::check_rate;
use matinee_model::{MemberName, Rate, Size, TitleName, Version};
use matinee_proto::{Failure, Wire, check_copies, check_layout, internal, v1};

pub use self::intake::receive;
use self::sink::Sink;
use crate::{Node, unix_s};

/// An uploader who sends nothing for this long has gone.
const IDLE_PATIENCE: Duration = Duration::from_secs(60);
/// The most that is passed on at once, so that a node holds little of any upload.
const CHUNK_BYTES: usize = 1024 * 1024;

pub async fn put(
    node: &Arc<Node>,
    header: v1::PutHeader,
    data: impl Stream<Item = Result<Bytes, Failure>>,
) -> Result<v1::PutResponse, Failure> {
    let name: TitleName = header.name.parse()?;
    header.rate_bps.map(|rate| check_rate(Rate(rate))).transpose()?;
    header.copies.map(check_copies).transpose()?;
    check_layout(&header.layout)?;

    let (version, mut sinks) = open_sinks(node, &name, &header).await?;
    let hash = pour(data, Size(header.size_bytes), &mut sinks).await?;

    let draft = internal::TitleRecord {
        version: version.to_wire(),
        name: name.to_string(),
        size_bytes: header.size_bytes,
        rate_bps: header.rate_bps.unwrap_or(0),
        blake3: Bytes::copy_from_slice(hash.as_bytes()),
        copies: header.copies,
        layout: header.layout,
        created_unix_s: unix_s() as i64,
        ..Default::default()
    };
    let stored = try_join_all(sinks.iter_mut().map(|sink| sink.finish(draft.clone()))).await?;
    let internal::StoreReply { title, warnings } = stored.into_iter().next().unwrap_or_default();

    let entry =
        &internal::CatalogEntry { title, holders: sinks.iter().map(|sink| sink.node.to_string()).collect() };
    let committed = node.leader.call(|mut leader| async move { leader.commit(entry.clone()).await }).await;
    let title = committed.map_err(|cause| match cause {
        Failure::Unavailable(cause) => {
            Failure::Unavailable(format!("the title may or may not have been stored: {cause}"))
        }
        cause => cause,
    })?;
    Ok(v1::PutResponse { title: Some(title), warnings })
}

/// Asks the leader where the title should go, and again without any node that turns it down.
async fn open_sinks(
    node: &Arc<Node>,
    name: &TitleName,
    header: &v1::PutHeader,
) -> Result<(Version, Vec<Sink>), Failure> {
    let mut request = internal::PlaceRequest {
        name: name.to_string(),
        size_bytes: header.size_bytes,
        copies: header.copies,
        first: header.node.clone(),
        entry: node.config.name.to_string(),
        avoid: Vec::new(),
    };
    let mut first_failure = None;
    loop {
        let asked = &request;
        let placed = node.leader.call(|mut leader| async move { leader.place(asked.clone()).await }).await;
        let targets = placed.map_err(|cause| first_failure.clone().unwrap_or(cause))?.nodes;
        let targets: Vec<MemberName> =
            targets.iter().map(|target| target.parse()).collect::<Result<_, _>>()?;

        let version = Version(rand::random());
        let part = internal::store_part::Header {
            version: version.to_wire(),
            size_bytes: header.size_bytes,
            layout: header.layout.clone(),
        };
        let opened = join_all(targets.iter().map(|target| Sink::open(node, target, part.clone()))).await;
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

/// Passes exactly `size` bytes to every sink, and returns their hash.
async fn pour(
    data: impl Stream<Item = Result<Bytes, Failure>>,
    Size(size): Size,
    sinks: &mut [Sink],
) -> Result<blake3::Hash, Failure> {
    let mut data = std::pin::pin!(data);
    let mut hasher = blake3::Hasher::new();
    loop {
        let cut_short = |received| {
            Failure::Invalid(format!(
                "the upload broke off after {received} of {size} bytes; nothing was stored"
            ))
        };
        let next =
            tokio::time::timeout(IDLE_PATIENCE, data.next()).await.map_err(|_| cut_short(hasher.count()))?;
        let Some(bytes) = next.transpose()? else {
            return if hasher.count() == size {
                Ok(hasher.finalize())
            } else {
                Err(cut_short(hasher.count()))
            };
        };
        if hasher.count() + bytes.len() as u64 > size {
            return Err(Failure::Invalid(format!(
                "the upload is longer than the {size} bytes that it announced; nothing was stored"
            )));
        }

        for chunk in bytes.chunks(CHUNK_BYTES).map(|chunk| bytes.slice_ref(chunk)) {
            hasher.update(&chunk);
            try_join_all(sinks.iter_mut().map(|sink| sink.write(chunk.clone()))).await?;
        }
    }
}
