//! Messages on one connection of a line, as `line.proto` describes them.

use std::io;

use bytes::{BufMut, BytesMut};
use matinee_model::home::MAX_EXTENT_BYTES;
use matinee_proto::peer::LineStream;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

/// An extent, with room for whatever a later release adds to it.
const MAX_FRAME_BYTES: usize = 2 * MAX_EXTENT_BYTES as usize;
/// Small messages that are waiting go out together, up to this.
const BATCH_BYTES: usize = 64 * 1024;

/// Sends what comes from `outgoing` and hands what arrives to `hear`, until the connection ends. Returns why.
pub async fn converse<In: Message + Default>(
    stream: LineStream,
    outgoing: mpsc::UnboundedReceiver<impl Message>,
    hear: impl FnMut(In),
) -> io::Error {
    let (reading, writing) = tokio::io::split(stream);
    let Err(cause) = tokio::select! {
        ended = read_all(reading, hear) => ended,
        ended = write_all(writing, outgoing) => ended,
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
    mut outgoing: mpsc::UnboundedReceiver<impl Message>,
) -> io::Result<std::convert::Infallible> {
    loop {
        let mut next = Some(outgoing.recv().await.ok_or(io::ErrorKind::ConnectionAborted)?);
        let mut batch = Vec::new();
        while let Some(message) = next {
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
    use matinee_proto::internal::{Extent, LineRequest};

    use super::*;

    #[tokio::test]
    async fn messages_arrive_whole_and_a_frame_that_is_cut_too_long_or_garbled_ends_the_connection() {
        let sent = [0, 1, 100_000].map(|size| Extent { ask: 7, checksum: 9, data: vec![3; size].into() });
        let ((queue, outgoing), mut wire) = (mpsc::unbounded_channel(), Vec::new());
        sent.iter().for_each(|extent| queue.send(extent.clone()).unwrap());
        drop(queue);
        write_all(&mut wire, outgoing).await.unwrap_err();

        for (length, whole) in [(wire.len(), 3), (wire.len() - 1, 2)] {
            let mut heard = Vec::new();
            read_all(&wire[..length], |extent: Extent| heard.push(extent)).await.unwrap_err();
            assert_eq!(heard, sent[..whole]);
        }
        for (bad, cause) in [(&[0xff; 8][..], "too long"), (&[0, 0, 0, 1, 0xff], "decode")] {
            let ended = read_all(bad, |_: LineRequest| panic!("nothing should be heard")).await.unwrap_err();
            assert!(ended.to_string().contains(cause), "{ended}");
        }
    }
}
