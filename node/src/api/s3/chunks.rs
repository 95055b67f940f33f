//! Bounding the chunks of an `aws-chunked` body, since s3s holds each in memory until it has ended.

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt};
use s3s::{S3Result, s3_error};

/// A signed chunk cannot be checked until all of it has come. The SDKs send a megabyte at most.
const MOST_SIGNED_BYTES: u64 = 8 * 1024 * 1024;
const MOST_LINE_BYTES: usize = 256;

/// Passes on a body that says that it has `size` bytes. A chunk with no signature may be the whole object, and is cut
/// into smaller ones.
pub fn bounded(
    body: impl Stream<Item = S3Result<Bytes>> + Send,
    mut size: u64,
) -> impl Stream<Item = S3Result<Bytes>> + Send {
    async_stream::try_stream! {
        let mut body = Reader { body: Box::pin(body), held: Bytes::new() };
        loop {
            let line = body.line().await?;
            let (digits, is_signed) = line.split(|&byte| byte == b';').next().map_or((&line[..], false), |digits| (digits, digits.len() < line.len()));
            let length = std::str::from_utf8(digits).ok().and_then(|digits| u64::from_str_radix(digits.trim_end(), 16).ok());
            let mut left = length.ok_or_else(|| s3_error!(IncompleteBody, "a chunk does not begin with its size"))?;
            size = size.checked_sub(left).ok_or_else(|| s3_error!(IncompleteBody, "a chunk is longer than what is left of the object"))?;
            if is_signed && left > MOST_SIGNED_BYTES {
                Err(s3_error!(InvalidRequest, "a signed chunk may have 8 MiB at most"))?;
            }

            let is_last = left == 0;
            if is_signed || is_last {
                yield line;
            }
            if is_last {
                break;
            }
            while left > 0 {
                let data = body.take(left).await?.ok_or_else(|| s3_error!(IncompleteBody))?;
                left -= data.len() as u64;
                if is_signed {
                    yield data;
                } else {
                    yield format!("{:x}\r\n", data.len()).into();
                    yield data;
                    yield Bytes::from_static(b"\r\n");
                }
            }
            if body.line().await? != "\r\n" {
                Err(s3_error!(IncompleteBody, "a chunk is longer than it says"))?;
            }
            if is_signed {
                yield Bytes::from_static(b"\r\n");
            }
        }

        // s3s has a limit for the trailers.
        while let Some(rest) = body.take(u64::MAX).await? {
            yield rest;
        }
    }
}

struct Reader<Body> {
    body: Body,
    held: Bytes,
}

impl<Body: Stream<Item = S3Result<Bytes>> + Unpin> Reader<Body> {
    /// At least one byte, unless the body has ended.
    async fn take(&mut self, most: u64) -> S3Result<Option<Bytes>> {
        while self.held.is_empty() {
            let Some(more) = self.body.next().await else { return Ok(None) };
            self.held = more?;
        }
        Ok(Some(self.held.split_to(most.min(self.held.len() as u64) as usize)))
    }

    /// With its end.
    async fn line(&mut self) -> S3Result<Bytes> {
        let mut line = BytesMut::new();
        while !line.ends_with(b"\n") {
            let next = self.take(1).await?.filter(|_| line.len() < MOST_LINE_BYTES);
            line.extend_from_slice(
                &next.ok_or_else(|| s3_error!(IncompleteBody, "a chunk's first line does not end"))?,
            );
        }
        Ok(line.freeze())
    }
}
