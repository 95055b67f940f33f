//! Telling a slow line from a dead one. Bytes that move are a sign of life, and silence is measured in
//! round trips.
//!
//! It is watched under TLS and HTTP/2, where a message that takes a minute to arrive shows as it comes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use matinee_model::RoundTrip;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};
use tonic::transport::server::{Connected, TlsConnectInfo};

use super::traffic::Counter;
use super::{NO_PING_LIMIT, Traffic, kernel};

/// Silence is counted in looks and not read off the clock, so that a process that was itself paused does
/// not blame the other end.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// More than the pings that arrive between two looks, and less than one full packet.
const BULK_BYTES: u64 = 512;
/// The kernel of a frozen process still acknowledges, so that means life only while this much is queued.
const BACKLOG_BYTES: u64 = 4096;

/// What is known of one connection, or of the successive connections to one address.
#[derive(Clone, Default)]
pub struct Health(Arc<Signs>);

#[derive(Default)]
struct Signs {
    round_trip: Mutex<RoundTrip>,
    received_bytes: AtomicU64,
    /// What was acknowledged while more was waiting to be.
    drained_bytes: AtomicU64,
    /// How often this end pings, and how long the answer may take on a fast network.
    pings: OnceLock<(Duration, Duration)>,
    /// Set only where it is followed. Zero while it is unknown.
    window_bytes: OnceLock<AtomicU64>,
}

impl Health {
    /// That of the connection on which a server got `request`.
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        let extensions = request.extensions();
        let peer = extensions.get::<TlsConnectInfo<Self>>().map(TlsConnectInfo::get_ref);
        peer.or_else(|| extensions.get()).cloned().unwrap_or_default()
    }

    /// As the kernel measures it, with the queues on the way.
    pub fn round_trip(&self) -> RoundTrip {
        *self.0.round_trip.lock()
    }

    /// Has the connection fail when it stays silent although this end pings `every` so often.
    pub fn expect_answers(&self, every: Duration, floor: Duration) {
        self.0.pings.get_or_init(|| (every, floor));
    }

    /// For a connection that may rightly be silent for long. It is measured, and never given up.
    pub fn expect_silence(&self) {
        self.expect_answers(NO_PING_LIMIT, Duration::ZERO);
    }

    /// Has [`Health::window_bytes`] kept up to date, at the cost of a system call for each read.
    pub fn follow_window(&self) {
        self.0.window_bytes.get_or_init(AtomicU64::default);
    }

    /// What TCP would have sent at once when bytes last arrived, if lost packets have set it a limit.
    pub fn window_bytes(&self) -> Option<u64> {
        self.0.window_bytes.get().map(|bytes| bytes.load(Relaxed)).filter(|&bytes| bytes > 0)
    }

    /// Waits for `work`, and gives up when for `floor`, or longer on a slow line, the connection has carried
    /// nothing but pings.
    pub async fn patiently<T>(&self, floor: Duration, work: impl Future<Output = T>) -> Option<T> {
        let mut work = std::pin::pin!(work);
        let (mut quiet, mut moved) = (Duration::ZERO, self.moved_bytes());
        loop {
            let left = self.round_trip().patience(floor).saturating_sub(quiet);
            let look = left.min(LOOK_EVERY);
            match timeout(look, &mut work).await {
                Ok(done) => return Some(done),
                Err(_) if left.is_zero() => return None,
                Err(_) => {}
            }
            let before = std::mem::replace(&mut moved, self.moved_bytes());
            quiet = if moved - before >= BULK_BYTES { Duration::ZERO } else { quiet + look };
        }
    }

    fn moved_bytes(&self) -> u64 {
        self.0.received_bytes.load(Relaxed) + self.0.drained_bytes.load(Relaxed)
    }
}

/// A socket that keeps its [`Health`] up to date, and fails once the other end has been silent for too long.
pub struct Watched {
    stream: TcpStream,
    health: Health,
    written_bytes: u64,
    /// These two are as they were at the last look.
    acked_bytes: u64,
    moved_bytes: u64,
    silence: Duration,
    next_look: Option<Pin<Box<Sleep>>>,
    counter: Option<Counter>,
}

impl Watched {
    pub fn new(stream: TcpStream, health: Health) -> Self {
        // What was measured on an earlier connection may have been another route.
        if let Some(handshake) = kernel::report(&stream).round_trip {
            *health.0.round_trip.lock() = RoundTrip::of(handshake);
        }
        let (written_bytes, acked_bytes, moved_bytes, silence, next_look) = Default::default();
        Self { stream, health, written_bytes, acked_bytes, moved_bytes, silence, next_look, counter: None }
    }

    /// Has all that it carries added to `traffic`.
    pub fn counted_in(mut self, traffic: &Traffic) -> Self {
        self.counter = Some(Counter::new(traffic.clone(), &self.stream));
        self
    }

    fn count(&mut self, bytes: u64) {
        if let Some(counter) = self.counter.as_mut().filter(|_| bytes > 0) {
            counter.count(bytes, &self.stream);
        }
    }

    pub fn socket(&self) -> &TcpStream {
        &self.stream
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Writes by any call that does not block, and counts what that says it has written.
    pub fn poll_write_with(
        &mut self,
        context: &mut Context,
        mut write: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let written = loop {
            match self.stream.poll_write_ready(context)? {
                Poll::Pending => break Poll::Pending,
                Poll::Ready(()) => match self.stream.try_io(Interest::WRITABLE, || write(&self.stream)) {
                    Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                    written => break Poll::Ready(written),
                },
            }
        };
        self.note_written(context, written)
    }

    fn note_written(
        &mut self,
        context: &mut Context,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(bytes)) = written {
            self.written_bytes += bytes as u64;
            self.count(bytes as u64);
        }
        self.watch(context, written)
    }

    /// Passes on what the socket did. While that is nothing, it takes the looks that are due.
    fn watch<T>(&mut self, context: &mut Context, done: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let (Poll::Pending, Some(&(ping_every, floor))) = (&done, self.health.0.pings.get()) else {
            return done;
        };
        while self
            .next_look
            .get_or_insert_with(|| Box::pin(sleep(LOOK_EVERY)))
            .as_mut()
            .poll(context)
            .is_ready()
        {
            self.next_look = None;
            self.look();
            if self.silence >= ping_every + self.health.round_trip().patience(floor) {
                let cause = format!("it has been silent for {} s", self.silence.as_secs());
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, cause)));
            }
        }
        Poll::Pending
    }

    fn look(&mut self) {
        let (report, signs) = (kernel::report(&self.stream), &self.health.0);
        self.counter.iter_mut().for_each(|counter| counter.settle(&report));
        report.round_trip.into_iter().for_each(|sample| signs.round_trip.lock().note(sample));

        let acked = report.acked_bytes.unwrap_or(self.written_bytes);
        let before = std::mem::replace(&mut self.acked_bytes, acked);
        if self.written_bytes.saturating_sub(acked) >= BACKLOG_BYTES {
            signs.drained_bytes.fetch_add(acked.saturating_sub(before), Relaxed);
        }

        let before = std::mem::replace(&mut self.moved_bytes, self.health.moved_bytes());
        self.silence = if self.moved_bytes > before { Duration::ZERO } else { self.silence + LOOK_EVERY };
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.counter.iter_mut().for_each(|counter| counter.settle(&kernel::report(&self.stream)));
    }
}

impl Connected for Watched {
    type ConnectInfo = Health;

    fn connect_info(&self) -> Health {
        self.health.clone()
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        let bytes = (buffer.filled().len() - before) as u64;
        self.health.0.received_bytes.fetch_add(bytes, Relaxed);
        self.count(bytes);
        if let (Poll::Ready(_), Some(window)) = (&read, self.health.0.window_bytes.get()) {
            window.store(kernel::report(&self.stream).window_bytes.unwrap_or(0), Relaxed);
        }
        self.watch(context, read)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note_written(context, written)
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

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    const BRIEF: Duration = Duration::from_millis(500);

    async fn pair() -> (Watched, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Watched::new(near, Health::default()), listener.accept().await.unwrap().0)
    }

    #[tokio::test]
    async fn an_end_that_acknowledges_and_never_answers_is_given_up() {
        let (mut near, _frozen) = pair().await;
        near.health().expect_answers(BRIEF, BRIEF);
        near.write_all(b"ping").await.unwrap();
        assert_eq!(near.read(&mut [0]).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_message_is_waited_for_while_it_arrives_but_not_while_only_pings_do() {
        for (bytes_at_a_time, is_waited_for) in [(1000, true), (17, false)] {
            let (mut near, mut far) = pair().await;
            let (health, mut message) = (near.health().clone(), vec![0; 30 * bytes_at_a_time]);
            let trickle = async {
                loop {
                    far.write_all(&vec![0; bytes_at_a_time]).await.unwrap();
                    sleep(BRIEF / 5).await;
                }
            };
            tokio::select! {
                read = health.patiently(2 * BRIEF, near.read_exact(&mut message)) => {
                    assert_eq!(read.is_some(), is_waited_for);
                }
                () = trickle => {}
            }
        }
    }
}
