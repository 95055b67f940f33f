//! A viewer's socket, which lets the kernel hold about 10 ms of what that viewer has lately taken.
//!
//! More would cost memory for each slow viewer, and link for each range that is abandoned. Less would
//! have a fast viewer wait for the node after every few packets.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use matinee_model::Rate;
use matinee_proto::peer::Watched;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub const LEAST_AHEAD_BYTES: usize = 128 * 1024;
const MOST_AHEAD_BYTES: usize = 2 * 1024 * 1024;
const AHEAD: Duration = Duration::from_millis(10);
/// More than the kernels at both ends can hold, so that only a viewer who reads looks fast.
const SAMPLE_BYTES: usize = 16 * 1024 * 1024;

pub struct ViewerSocket {
    stream: Watched,
    sample_began: Instant,
    sample_bytes: usize,
}

impl ViewerSocket {
    pub fn new(stream: Watched) -> Self {
        hold_at_most(stream.socket(), LEAST_AHEAD_BYTES);
        Self { stream, sample_began: Instant::now(), sample_bytes: 0 }
    }

    fn note_written(&mut self, bytes: usize) {
        self.sample_bytes += bytes;
        if self.sample_bytes >= SAMPLE_BYTES {
            let ahead = Rate::of(self.sample_bytes as u64, self.sample_began.elapsed()).bytes_in(AHEAD);
            hold_at_most(self.stream.socket(), (ahead as usize).clamp(LEAST_AHEAD_BYTES, MOST_AHEAD_BYTES));
            (self.sample_began, self.sample_bytes) = (Instant::now(), 0);
        }
    }
}

#[cfg(target_os = "linux")]
fn hold_at_most(stream: &TcpStream, unsent_bytes: usize) {
    socket2::SockRef::from(stream).set_tcp_notsent_lowat(unsent_bytes as u32).ok();
}

#[cfg(not(target_os = "linux"))]
fn hold_at_most(_: &TcpStream, _: usize) {}

impl AsyncRead for ViewerSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for ViewerSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(super::sendfile::poll_write(&mut self.stream, context, slices))?;
        self.note_written(written);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
