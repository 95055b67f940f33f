//! The two places that bytes come from: this node's disks, or a hold on another node's.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::{MemberName, Version};
use matinee_proto::internal::peer_client::PeerClient;
use matinee_proto::{Failure, internal, piece_checksum};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::Streaming;
use tonic::transport::Channel;

use crate::Node;
use crate::store::{Reading, Replica};
use crate::throttle::Flow;

/// A source that says nothing for this long has frozen. One that is alive speaks twice a second.
const SILENCE: Duration = Duration::from_secs(2);

pub struct LocalTap {
    pub replica: Arc<Replica>,
    pub flow: Flow,
}

/// What one reader has taken off the disks and not yet sent.
#[derive(Default)]
pub struct ReadAhead {
    bytes: Bytes,
    reading: Reading,
}

impl LocalTap {
    /// The next bytes of `range`, when the flow allows them.
    pub async fn pull(
        &self,
        ahead: &mut ReadAhead,
        range: Range<u64>,
        follow: bool,
    ) -> Result<Bytes, Failure> {
        if ahead.bytes.is_empty() {
            ahead.bytes = ahead.reading.next(&self.replica, range, self.flow.pace(), follow).await?;
        }

        let allowed = self.flow.take(ahead.bytes.len()).await?;
        if allowed < ahead.bytes.len() {
            ahead.reading.slow_down();
        }
        Ok(ahead.bytes.split_to(allowed))
    }
}

pub struct RemoteTap {
    pub source: MemberName,
    client: PeerClient<Channel>,
    hold: u64,
    /// The source keeps its reservation until this is dropped.
    _held: Mutex<Streaming<internal::Held>>,
}

impl RemoteTap {
    pub async fn hold(
        node: &Node,
        source: &MemberName,
        request: internal::HoldRequest,
    ) -> Result<Self, Failure> {
        let mut client = node.peers.client(source)?;
        let (held, hold) = answer_of(source, async {
            let mut held = client.hold(request).await?.into_inner();
            let first = held.message().await?;
            Ok((held, first.ok_or_else(|| Failure::Unavailable("it ended the hold".into()))?.hold))
        })
        .await?;
        Ok(Self { source: source.clone(), client, hold, _held: held.into() })
    }

    /// The next bytes of `range`, verified. `stream` is opened if there is none.
    pub async fn pull(
        &self,
        stream: &mut Option<Streaming<internal::Piece>>,
        version: Version,
        range: Range<u64>,
        follow: bool,
    ) -> Result<Bytes, Failure> {
        let pieces = match stream {
            Some(pieces) => pieces,
            None => {
                let request =
                    internal::ReadRequest { hold: self.hold, start: range.start, end: range.end, follow };
                stream.insert(
                    answer_of(&self.source, async {
                        Ok(self.client.clone().read(request).await?.into_inner())
                    })
                    .await?,
                )
            }
        };

        loop {
            let piece = answer_of(&self.source, async { Ok(pieces.message().await?) }).await?;
            let piece = piece
                .ok_or_else(|| Failure::Unavailable(format!("{} ended the stream early", self.source)))?;
            if piece.data.is_empty() {
                continue;
            }
            if piece.data.len() as u64 > range.end - range.start
                || piece.checksum != piece_checksum(version, range.start, &piece.data)
            {
                return Err(Failure::Damaged(format!(
                    "bytes from {} do not match their checksum",
                    self.source
                )));
            }
            return Ok(piece.data);
        }
    }
}

async fn answer_of<T>(
    source: &MemberName,
    answer: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    match timeout(SILENCE, answer).await {
        Ok(Err(Failure::Unavailable(cause))) => {
            Err(Failure::Unavailable(format!("{source} cannot be reached: {cause}")))
        }
        Ok(answer) => answer,
        Err(_) => Err(Failure::Unavailable(format!("{source} does not answer"))),
    }
}
