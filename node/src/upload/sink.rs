//! One holder of an upload, as seen from the node where it comes in.

use std::sync::Arc;

use bytes::Bytes;
use matinee_model::{MemberName, Version};
use matinee_proto::internal::{self, store_part};
use matinee_proto::{Failure, Wire, piece_checksum};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::intake::Intake;
use crate::Node;
use crate::throttle::Flow;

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
    flow: Flow,
    parts: mpsc::Sender<internal::StorePart>,
    replies: Streaming<internal::StoreReply>,
}

impl Sink {
    /// Returns once the holder has set room aside.
    pub async fn open(
        node: &Arc<Node>,
        holder: &MemberName,
        header: store_part::Header,
    ) -> Result<Self, Failure> {
        let target = match *holder == node.config.name {
            true => Target::Here(Intake::open(node.clone(), header).await?.into()),
            false => Target::Peer(
                Pipe::open(node, holder, header)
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
    async fn open(node: &Node, holder: &MemberName, header: store_part::Header) -> Result<Self, Failure> {
        let (parts, queue) = mpsc::channel(2);
        let version = Version::from_wire(header.version.clone())?;
        parts.try_send(internal::StorePart { kind: Some(store_part::Kind::Header(header)) }).ok();

        let replies = node.peers.client(holder)?.store(ReceiverStream::new(queue)).await?.into_inner();
        let mut pipe =
            Self { version, sent: 0, flow: node.throttle.bulk(Some(holder.clone())), parts, replies };
        pipe.reply().await?;
        Ok(pipe)
    }

    async fn write(&mut self, mut data: Bytes) -> Result<(), Failure> {
        while !data.is_empty() {
            let data = data.split_to(self.flow.take(data.len()).await?);
            let checksum = piece_checksum(self.version, self.sent, &data);
            self.sent += data.len() as u64;
            self.send(store_part::Kind::Piece(internal::Piece { data, checksum })).await?;
        }
        Ok(())
    }

    async fn finish(&mut self, draft: internal::TitleRecord) -> Result<internal::StoreReply, Failure> {
        self.send(store_part::Kind::Finish(draft)).await?;
        self.reply().await
    }

    /// The holder speaks out of turn only to say why it has stopped.
    async fn send(&mut self, kind: store_part::Kind) -> Result<(), Failure> {
        tokio::select! {
            biased;
            Ok(()) = self.parts.send(internal::StorePart { kind: Some(kind) }) => Ok(()),
            reply = self.replies.message() => Err(reply.err().map_or_else(ended, Failure::from)),
        }
    }

    async fn reply(&mut self) -> Result<internal::StoreReply, Failure> {
        self.replies.message().await?.ok_or_else(ended)
    }
}

fn ended() -> Failure {
    Failure::Unavailable("it ended the stream".into())
}
