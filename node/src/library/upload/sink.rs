//! One holder of an upload, as seen from the node where it comes in.

use bytes::Bytes;
use futures::FutureExt;
use matinee_model::{MemberName, Version};
use matinee_proto::internal::store_reply::Progress;
use matinee_proto::internal::{self, store_part};
use matinee_proto::{Failure, Wire, piece_checksum};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::Uploads;
use super::intake::Intake;
use crate::delivery::Flow;
use crate::delivery::serving::{Held, Lease, Outbox};

/// What is kept for a holder that fetches: at least, and at most. In between it is twice the holder's reach,
/// since the news of what it has fetched takes as long as the fetching.
const OUTBOX_BYTES: (u64, u64) = (2 * 1024 * 1024, 64 * 1024 * 1024);

pub struct Sink {
    pub node: MemberName,
    target: Target,
}

enum Target {
    Here(Box<Intake>),
    Peer(Box<Pipe>),
}

/// The stream to another node. Its bytes cross the link, on what is lent.
struct Pipe {
    version: Version,
    sent: u64,
    way: Way,
    parts: mpsc::Sender<internal::StorePart>,
    replies: Streaming<internal::StoreReply>,
}

enum Way {
    Fetched(Lease, Progress),
    /// For a holder that has no line to this node.
    Sent(Flow),
}

impl Sink {
    /// Returns once the holder has set room aside.
    pub async fn open(
        uploads: &Uploads,
        holder: &MemberName,
        header: store_part::Header,
    ) -> Result<Self, Failure> {
        let target = match *holder == uploads.name {
            true => {
                Target::Here(Intake::open(uploads.store.clone(), &uploads.throttle, header).await?.into())
            }
            false => Target::Peer(
                Pipe::open(uploads, holder, header)
                    .await
                    .map_err(|cause| match cause {
                        Failure::Unavailable(cause) => Failure::Unavailable(format!(
                            "{holder} cannot be reached ({cause}); see `matinee status`"
                        )),
                        cause => cause,
                    })?
                    .into(),
            ),
        };
        Ok(Self { node: holder.clone(), target })
    }

    pub async fn write(&mut self, data: Bytes) -> Result<(), Failure> {
        match &mut self.target {
            Target::Here(intake) => intake.write(data).await,
            Target::Peer(pipe) => pipe.write(data).await.map_err(|cause| blame(&self.node, cause)),
        }
    }

    /// Returns once the holder has it on disk.
    pub async fn finish(&mut self, draft: internal::TitleRecord) -> Result<internal::StoreReply, Failure> {
        match &mut self.target {
            Target::Here(intake) => intake.finish(draft).await,
            Target::Peer(pipe) => pipe.finish(draft).await.map_err(|cause| blame(&self.node, cause)),
        }
    }
}

fn blame(holder: &MemberName, cause: Failure) -> Failure {
    match cause {
        Failure::Unavailable(cause) => Failure::Unavailable(format!(
            "{holder} was lost during the upload ({cause}); put the title again"
        )),
        cause => cause,
    }
}

impl Pipe {
    async fn open(
        uploads: &Uploads,
        holder: &MemberName,
        header: store_part::Header,
    ) -> Result<Self, Failure> {
        let (version, hold) = (Version::from_wire(header.version.clone())?, rand::random());
        let lease = uploads.holds.add(hold, holder.clone(), Held::Upload(Outbox::new(version)));
        let header = store_part::Header { hold, ..header };
        let (parts, queue) = mpsc::channel(2);
        parts.try_send(internal::StorePart { kind: Some(store_part::Kind::Header(header)) }).ok();

        let mut replies =
            uploads.peers.callee(holder)?.client().store(ReceiverStream::new(queue)).await?.into_inner();
        let way = match replies.message().await?.ok_or_else(ended)?.progress {
            Some(progress) => Way::Fetched(lease, progress),
            None => Way::Sent(uploads.throttle.bulk(Some(holder.clone()))),
        };
        Ok(Self { version, sent: 0, way, parts, replies })
    }

    async fn write(&mut self, mut data: Bytes) -> Result<(), Failure> {
        while !data.is_empty() {
            while let Some(reply) = self.reply().now_or_never() {
                reply?;
            }
            let part = match &self.way {
                Way::Fetched(_, progress) if !has_room(progress, self.sent) => {
                    self.reply().await?;
                    continue;
                }
                Way::Fetched(lease, _) => {
                    let (offset, data) = (self.sent, std::mem::take(&mut data));
                    self.sent += data.len() as u64;
                    lease.outbox().into_iter().for_each(|outbox| outbox.put(offset, data.clone()));
                    store_part::Kind::Ready(self.sent)
                }
                Way::Sent(flow) => {
                    let data = data.split_to(flow.take(data.len()).await?);
                    let checksum = piece_checksum(self.version, self.sent, &data);
                    self.sent += data.len() as u64;
                    store_part::Kind::Piece(internal::Piece { data, checksum })
                }
            };
            self.send(part).await?;
        }
        Ok(())
    }

    async fn finish(&mut self, draft: internal::TitleRecord) -> Result<internal::StoreReply, Failure> {
        self.send(store_part::Kind::Finish(draft)).await?;
        loop {
            let reply = self.reply().await?;
            if reply.title.is_some() {
                return Ok(reply);
            }
        }
    }

    /// While the stream has no room, the holder may say why it has stopped.
    async fn send(&mut self, kind: store_part::Kind) -> Result<(), Failure> {
        let parts = self.parts.clone();
        loop {
            tokio::select! {
                biased;
                Ok(place) = parts.reserve() => break place.send(internal::StorePart { kind: Some(kind) }),
                reply = self.reply() => drop(reply?),
            }
        }
        Ok(())
    }

    async fn reply(&mut self) -> Result<internal::StoreReply, Failure> {
        let reply = self.replies.message().await?.ok_or_else(ended)?;
        if let (Way::Fetched(lease, progress), Some(news)) = (&mut self.way, reply.progress) {
            *progress = news;
            lease.outbox().into_iter().for_each(|outbox| outbox.forget_before(news.fetched_bytes));
        }
        Ok(reply)
    }
}

fn has_room(progress: &Progress, sent: u64) -> bool {
    let room = progress.reach_bytes.saturating_mul(2).clamp(OUTBOX_BYTES.0, OUTBOX_BYTES.1);
    sent.saturating_sub(progress.fetched_bytes) < room
}

fn ended() -> Failure {
    Failure::Unavailable("it ended the stream".into())
}
