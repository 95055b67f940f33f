//! The body of `Play` and `Get`, with no copy of the video.
//!
//! tonic encodes every message into a buffer, which costs a copy, and the buffer's memory for each viewer. So it is left
//! only the request and the response's headers. The chunks travel past it in an extension, and are framed here.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use bytes::{BufMut, Bytes, BytesMut};
use futures::{Stream, StreamExt};
use http::HeaderMap;
use http_body_util::StreamBody;
use hyper::body::Frame;
use matinee_proto::v1;
use parking_lot::Mutex;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use tonic::Status;

use super::Answers;

/// Less than this shares a frame with its prefix, since clients count many tiny frames as an attack.
const LEAST_UNCOPIED_BYTES: usize = 16 * 1024;
/// The number of `data` in `Chunk`.
const DATA_FIELD: u32 = 3;
/// Whether the message is compressed, and its length.
const PREFIX_BYTES: usize = 5;

/// An extension must be `Clone` and `Sync`.
#[derive(Clone)]
struct Framed(Arc<Mutex<Option<Body>>>);

/// A response with no messages, which [`put_in_body`] turns into one of `chunks`.
pub fn respond(
    chunks: impl Stream<Item = Result<v1::Chunk, Status>> + Send + 'static,
) -> tonic::Response<Answers<v1::Chunk>> {
    let mut response = tonic::Response::new(futures::stream::empty().boxed());
    let body = Body::new(StreamBody::new(frames(chunks.boxed()).map(Ok::<_, Infallible>)));
    response.extensions_mut().insert(Framed(Arc::new(Some(body).into())));
    response
}

pub fn put_in_body(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(body) = response.extensions_mut().remove::<Framed>().and_then(|framed| framed.0.lock().take())
    {
        *response.body_mut() = body;
    }
    response
}

fn frames(mut chunks: Answers<v1::Chunk>) -> impl Stream<Item = Frame<Bytes>> {
    async_stream::stream! {
        let mut trailers = HeaderMap::new();
        loop {
            let (head, data) = match chunks.next().await {
                Some(Ok(chunk)) => encode(chunk),
                // A status that cannot be written leaves none, which a client takes for a failure too.
                Some(Err(status)) => break status.add_header(&mut trailers).unwrap_or_default(),
                None => break Status::ok("").add_header(&mut trailers).unwrap_or_default(),
            };
            yield Frame::data(head);
            if !data.is_empty() {
                yield Frame::data(data);
            }
        }
        // The grant goes back now, however long the viewer takes over the rest.
        drop(chunks);
        yield Frame::trailers(trailers);
    }
}

/// One gRPC message, in two parts. Protobuf's fields may come in any order, so the video goes last, as it is.
fn encode(mut chunk: v1::Chunk) -> (Bytes, Bytes) {
    let data =
        if chunk.data.len() < LEAST_UNCOPIED_BYTES { Bytes::new() } else { std::mem::take(&mut chunk.data) };
    let mut head = BytesMut::with_capacity(chunk.encoded_len() + 4 * PREFIX_BYTES);
    head.put_bytes(0, PREFIX_BYTES);
    chunk.encode_raw(&mut head);
    if !data.is_empty() {
        encode_key(DATA_FIELD, WireType::LengthDelimited, &mut head);
        encode_varint(data.len() as u64, &mut head);
    }

    let length = (head.len() - PREFIX_BYTES + data.len()) as u32;
    head[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
    (head.freeze(), data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_of_any_length_decodes_as_it_was() {
        for length in [0, 1, LEAST_UNCOPIED_BYTES - 1, LEAST_UNCOPIED_BYTES, 3 << 20] {
            let chunk = v1::Chunk { data: vec![7; length].into(), is_cut_off: true, ..Default::default() };
            let (head, data) = encode(chunk.clone());
            assert_eq!(data.as_ptr() == chunk.data.as_ptr() && length > 0, length >= LEAST_UNCOPIED_BYTES);

            let message = [head, data].concat();
            let (prefix, rest) = message.split_at(PREFIX_BYTES);
            assert_eq!(prefix, [&[0][..], &(rest.len() as u32).to_be_bytes()].concat());
            assert!(v1::Chunk::decode(rest).unwrap() == chunk);
        }
    }
}
