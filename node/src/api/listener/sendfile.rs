//! Sending cached video with no copy. The HTTP server writes as ever, and what it writes is recognised here.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use matinee_proto::peer::Watched;
use tokio::io::AsyncWrite;

/// Writes the start of `slices`: a sealed one by `sendfile`, or else all that come before one.
#[cfg(target_os = "linux")]
pub fn poll_write(
    stream: &mut Watched,
    context: &mut Context,
    slices: &[IoSlice],
) -> Poll<io::Result<usize>> {
    /// Fewer go quicker with their headers in one call, though that copies them.
    const LEAST_BYTES: usize = 128 * 1024;

    let mut long = slices.iter().enumerate().filter(|(_, slice)| slice.len() >= LEAST_BYTES);
    let sealed = long.find_map(|(index, slice)| Some((index, matinee_store::sealed_file_of(slice)?)));
    let Some((index, (file, mut offset))) = sealed else {
        return Pin::new(stream).poll_write_vectored(context, slices);
    };

    let before = &slices[..index];
    stream.poll_write_with(context, |socket| match before.iter().all(|slice| slice.is_empty()) {
        true => Ok(rustix::fs::sendfile(socket, &*file, Some(&mut offset), slices[index].len())?),
        // Headers wait for the video that follows them, so that they need no packet of their own.
        false => socket2::SockRef::from(socket).send_vectored_with_flags(before, libc::MSG_MORE),
    })
}

#[cfg(not(target_os = "linux"))]
pub fn poll_write(
    stream: &mut Watched,
    context: &mut Context,
    slices: &[IoSlice],
) -> Poll<io::Result<usize>> {
    Pin::new(stream).poll_write_vectored(context, slices)
}
