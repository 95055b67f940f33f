//! Messages on one connection of a line, as `line.proto` describes them.

use std::io;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use matinee_model::home::line::MAX_EXTENT_BYTES;
use matinee_proto::internal;
use matinee_proto::peer::LineStream;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::timeout;

/// An extent, with room for whatever a later release adds to it.
const MAX_FRAME_BYTES: usize = 2 * MAX_EXTENT_BYTES as usize;
/// Small messages that are waiting go out together, up to this.
const BATCH_BYTES: usize = 64 * 1024;
/// The empty message that follows an ask or an extent waits this long, so that it has a packet of its own and gives way to a real one.
const TRAILER_AFTER: Duration = Duration::from_millis(10);
/// On a shorter line, TCP finds out soon enough without it.
const TRAILER_FROM: Duration = Duration::from_millis(150);

pub trait Outgoing: Message {
    /// Whether a reader is waiting for it.
    fn is_awaited(&self) -> bool;
}

impl Outgoing for internal::LineRequest {
    fn is_awaited(&self) -> bool {
        matches!(self.kind, Some(internal::line_request::Kind::Ask(_)))
    }
}

impl Outgoing for internal::LineReply {
    fn is_awaited(&self) -> bool {
        matches!(self.kind, Some(internal::line_reply::Kind::Extent(_)))
    }
}

/// Sends what comes from `outgoing` and hands what arrives to `hear`, until the connection ends. Returns why.
pub async fn converse<In: Message + Default>(
    stream: LineStream,
    outgoing: mpsc::UnboundedReceiver<impl Outgoing>,
    hear: impl FnMut(In),
) -> io::Error {
    let has_trailers = stream.get_ref().0.health().round_trip().median() >= Some(TRAILER_FROM);
    let (reading, writing) = tokio::io::split(stream);
    let Err(cause) = tokio::select! {
        ended = read_all(reading, hear) => ended,
        ended = write_all(writing, outgoing, has_trailers) => ended,
    };
    cause
}

async fn read_all<In: Message + Default>(
    mut stream: impl AsyncRead + Unpin,
    mut hear: impl FnMut(In),
) -> io::Result<std::convert::Infallible> {
    loop {
        let length = stream.read_u32().await? as usize;
        if length > MAX_FRAME_BYTES {
            return Err(io::Error::other(format!("a message of {length} bytes is too long")));
        }
        let mut frame = BytesMut::with_capacity(length).limit(length);
        while frame.has_remaining_mut() {
            if stream.read_buf(&mut frame).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        hear(In::decode(frame.into_inner().freeze())?);
    }
}

async fn write_all(
    mut stream: impl AsyncWrite + Unpin,
    mut outgoing: mpsc::UnboundedReceiver<impl Outgoing>,
    has_trailers: bool,
) -> io::Result<std::convert::Infallible> {
    let mut owes_trailer = false;
    loop {
        let mut batch = Vec::new();
        let first = match std::mem::take(&mut owes_trailer) {
            true => timeout(TRAILER_AFTER, outgoing.recv()).await.ok(),
            false => Some(outgoing.recv().await),
        };
        let mut next = first.map(|first| first.ok_or(io::ErrorKind::ConnectionAborted)).transpose()?;
        if next.is_none() {
            batch.put_u32(0);
        }
        while let Some(message) = next {
            owes_trailer |= has_trailers && message.is_awaited();
            batch.reserve(4 + message.encoded_len());
            batch.put_u32(message.encoded_len() as u32);
            message.encode(&mut batch)?;
            next = (batch.len() < BATCH_BYTES).then(|| outgoing.try_recv().ok()).flatten();
        }
        stream.write_all(&batch).await?;
        stream.flush().await?;
    }
}

#[cfg(test)]
mod tests {
    use matinee_proto::internal::{Extent, LineReply, LineRequest, line_reply};

    use super::*;

    #[tokio::test]
    async fn messages_arrive_whole_and_a_frame_that_is_cut_too_long_or_garbled_ends_the_connection() {
        let sent = [0, 1, 100_000].map(|size| Extent { data: vec![3; size].into(), ..Extent::default() });
        let sent = sent.map(|extent| LineReply { kind: Some(line_reply::Kind::Extent(extent)) });
        let ((queue, outgoing), mut wire) = (mpsc::unbounded_channel(), Vec::new());
        sent.iter().for_each(|extent| queue.send(extent.clone()).unwrap());
        drop(queue);
        write_all(&mut wire, outgoing, false).await.unwrap_err();

        for (length, whole) in [(wire.len(), 3), (wire.len() - 1, 2)] {
            let mut heard = Vec::new();
            read_all(&wire[..length], |reply: LineReply| heard.push(reply)).await.unwrap_err();
            assert_eq!(heard, sent[..whole]);
        }
        for (bad, cause) in [(&[0xff; 8][..], "too long"), (&[0, 0, 0, 1, 0xff], "decode")] {
            let ended = read_all(bad, |_: LineRequest| panic!("nothing should be heard")).await.unwrap_err();
            assert!(ended.to_string().contains(cause), "{ended}");
        }
    }
}
