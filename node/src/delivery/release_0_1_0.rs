//! Relaying with nodes of release 0.1.0, which have no lines. The source paces a gRPC stream for each range,
//! and all of them share one connection.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use matinee_model::Version;
use matinee_proto::{Failure, internal, piece_checksum};
use tonic::Streaming;

use super::messages;
use super::paced::ReadAhead;
use super::serving::{Held, Source};
use crate::lines::Callee;

/// While a read waits for capacity, the home hears this often that the source is alive.
const SIGN_OF_LIFE: Duration = Duration::from_millis(500);

/// Answers `Peer.Read`.
pub fn serve(
    source: Arc<Source>,
    request: internal::ReadRequest,
) -> impl Stream<Item = Result<internal::Piece, Failure>> {
    let internal::ReadRequest { hold, mut start, end, follow } = request;
    async_stream::try_stream! {
        let mut ahead = ReadAhead::default();
        while start < end {
            source.stopping.check_running()?;
            let pull = async {
                let held = source.holds.get(hold).map(|(_, held)| held);
                let Some(Held::Replica { tap, .. }) = held.as_deref() else {
                    return Err(Failure::Unavailable("the hold has ended".into()));
                };
                Ok((tap.replica.version(), tap.pull(&mut ahead, start..end, follow).await?))
            };
            let mut pull = Box::pin(pull);
            let (version, bytes) = loop {
                match tokio::time::timeout(SIGN_OF_LIFE, &mut pull).await {
                    Ok(pulled) => break pulled?,
                    Err(_) => yield internal::Piece::default(),
                }
            };
            drop(pull);
            for data in messages(bytes) {
                let checksum = piece_checksum(version, start, &data);
                start += data.len() as u64;
                yield internal::Piece { data, checksum };
            }
        }
    }
}

/// A hold on such a node.
pub struct Reads {
    pub source: Callee,
    pub hold: u64,
    pub version: Version,
}

impl Reads {
    /// The next bytes of `range`, verified. `stream` is opened if there is none.
    pub async fn pull(
        &self,
        stream: &mut Option<Streaming<internal::Piece>>,
        range: Range<u64>,
        follow: bool,
    ) -> Result<Bytes, Failure> {
        let (source, name) = (&self.source, &self.source.name);
        let pieces = match stream {
            Some(pieces) => pieces,
            None => {
                let request =
                    internal::ReadRequest { hold: self.hold, start: range.start, end: range.end, follow };
                stream.insert(source.answer(source.client().read(request)).await?.into_inner())
            }
        };

        loop {
            let piece = source.answer(pieces.message()).await?;
            let piece =
                piece.ok_or_else(|| Failure::Unavailable(format!("{name} ended the stream early")))?;
            if piece.data.is_empty() {
                continue;
            }
            if piece.data.len() as u64 > range.end - range.start
                || piece.checksum != piece_checksum(self.version, range.start, &piece.data)
            {
                return Err(Failure::Damaged(format!("bytes from {name} do not match their checksum")));
            }
            return Ok(piece.data);
        }
    }
}
