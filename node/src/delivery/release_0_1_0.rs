//! Relaying with nodes of release 0.1.0, which have no lines. The source paces a gRPC stream for each range,
//! and all of them share one connection.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use matinee_model::Version;
use matinee_proto::{Failure, internal, piece_checksum};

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
                let Some(Held::Replica { paced, .. }) = held.as_deref() else {
                    return Err(Failure::Unavailable("the hold has ended".into()));
                };
                Ok((paced.replica.version(), paced.pull(&mut ahead, start..end, follow).await?))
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

/// One range of it. The source sends all that the reader is expected to want, as fast as that is taken.
pub struct Read {
    reads: Arc<Reads>,
    follow: bool,
    /// What has been asked for and not taken.
    pub range: Range<u64>,
    horizon: u64,
    pieces: Option<BoxStream<'static, Result<Bytes, Failure>>>,
}

impl Read {
    pub fn new(reads: Arc<Reads>, start: u64, follow: bool) -> Self {
        Self { reads, follow, range: start..start, horizon: start, pieces: None }
    }

    pub fn extend_to(&mut self, end: u64, horizon: u64) {
        (self.range.end, self.horizon) = (end, horizon.max(end));
    }

    /// The next bytes, verified. They may go on past the end of the range. Nothing is lost if the wait is dropped.
    pub async fn next(&mut self) -> Result<Bytes, Failure> {
        loop {
            let open = || self.reads.clone().pieces(self.range.start..self.horizon, self.follow).boxed();
            match self.pieces.get_or_insert_with(open).next().await {
                Some(data) => return data.inspect(|data| self.range.start += data.len() as u64),
                None => self.pieces = None,
            }
        }
    }
}

impl Reads {
    fn pieces(
        self: Arc<Self>,
        range: Range<u64>,
        follow: bool,
    ) -> impl Stream<Item = Result<Bytes, Failure>> {
        let Range { mut start, end } = range;
        async_stream::try_stream! {
            let (source, name) = (&self.source, &self.source.name);
            let request = internal::ReadRequest { hold: self.hold, start, end, follow };
            let mut pieces = source.answer(source.client().read(request)).await?.into_inner();
            while start < end {
                let piece = source.answer(pieces.message()).await?;
                let internal::Piece { data, checksum } =
                    piece.ok_or_else(|| Failure::Unavailable(format!("{name} ended the stream early")))?;
                if data.is_empty() {
                    continue;
                }
                if data.len() as u64 > end - start || checksum != piece_checksum(self.version, start, &data) {
                    Err(Failure::Damaged(format!("bytes from {name} do not match their checksum")))?;
                }
                start += data.len() as u64;
                yield data;
            }
        }
    }
}
