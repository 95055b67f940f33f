//! Someone who watches a stream in the background, and checks every byte.

use std::time::Duration;

use bytes::Bytes;
use matinee_client::{Error, Route, Stream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use crate::PATIENCE;

/// The viewer leaves when this is dropped.
pub struct Viewer {
    pub route: Route,
    progress: watch::Receiver<Progress>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Progress {
    bytes: usize,
    longest_gap: Duration,
    most_behind: Duration,
    failovers: u32,
    is_whole: bool,
}

impl Viewer {
    pub fn watch(mut stream: Stream, expected: Bytes) -> Self {
        let (route, (report, progress)) = (stream.route(), watch::channel(Progress::default()));
        let task = tokio::spawn(async move {
            let (began, mut asked, rate_bps) = (Instant::now(), Instant::now(), stream.title().rate_bps);
            while let Some(bytes) = stream.next().await.unwrap() {
                let start = report.borrow().bytes;
                assert!(expected[start..].starts_with(&bytes), "wrong bytes at {start}");
                report.send_modify(|progress| {
                    let due = began + Duration::from_secs_f64(start as f64 * 8.0 / rate_bps as f64);
                    progress.most_behind = progress.most_behind.max(due.elapsed());
                    progress.bytes += bytes.len();
                    progress.longest_gap = progress.longest_gap.max(asked.elapsed());
                    progress.failovers = stream.failovers();
                });
                asked = Instant::now();
            }
            report.send_modify(|progress| progress.is_whole = progress.bytes == expected.len());
        });
        Self { route, progress, task }
    }

    pub fn bytes(&self) -> usize {
        self.progress.borrow().bytes
    }

    pub fn longest_gap(&self) -> Duration {
        self.progress.borrow().longest_gap
    }

    /// The buffer that it would have needed, playing at the title's rate, never to stall.
    pub fn buffer_needed(&self) -> Duration {
        self.progress.borrow().most_behind
    }

    /// How often it has had to change its home.
    pub fn failovers(&self) -> u32 {
        self.progress.borrow().failovers
    }

    /// Waits for `more` bytes.
    pub async fn goes_on(&mut self, more: usize) {
        let goal = self.bytes() + more;
        self.wait_for(|progress| progress.bytes >= goal).await;
    }

    pub async fn finishes(&mut self) {
        self.wait_for(|progress| progress.is_whole).await;
    }

    async fn wait_for(&mut self, condition: impl Fn(&Progress) -> bool) {
        timeout(PATIENCE, self.progress.wait_for(condition))
            .await
            .expect("the stream has stalled")
            .expect("the stream has ended");
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub async fn read_all(stream: Result<Stream, Error>) -> Result<Vec<u8>, Error> {
    let (mut stream, mut all) = (stream?, Vec::new());
    while let Some(bytes) = stream.next().await? {
        all.extend_from_slice(&bytes);
    }
    Ok(all)
}
