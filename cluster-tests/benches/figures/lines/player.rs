//! A viewer on board, who plays a title over HTTP in the background and checks every byte.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cluster_tests::Playback;
use tokio::io::AsyncReadExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::stage::{Front, Stage};

/// The viewer leaves when this is dropped.
pub struct Player {
    playback: watch::Receiver<Playback>,
    task: JoinHandle<()>,
}

impl Player {
    /// The title must be long enough that the viewer leaves before all of it has arrived.
    pub fn start(stage: &Stage, number: usize, rate_bps: u64) -> Self {
        let (front, title) = (stage.front.clone(), stage.titles[number].clone());
        let (report, playback) = watch::channel(Playback::new(rate_bps, Instant::now()));
        let task = tokio::spawn(async move {
            let cause = play(&front, number, &title, &report).await.unwrap_err();
            eprintln!("viewer {number} at {} has given up: {cause}", front.address);
        });
        Self { playback, task }
    }

    pub fn received_bytes(&self) -> usize {
        self.playback.borrow().received_bytes
    }

    pub fn time_to_start(&self) -> Option<Duration> {
        self.playback.borrow().time_to_start
    }

    /// It has started, and has neither stalled nor lost its stream.
    pub fn is_smooth(&self) -> bool {
        let stalls = self.playback.borrow().stalls(Instant::now());
        self.time_to_start().is_some() && stalls == 0 && !self.task.is_finished()
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Goes on until something fails.
async fn play(
    front: &Front,
    number: usize,
    title: &Bytes,
    report: &watch::Sender<Playback>,
) -> io::Result<()> {
    let mut body = front.get(number, None).await?;
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let count = body.read(&mut buffer).await?;
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let offset = report.borrow().received_bytes;
        if !title[offset..].starts_with(&buffer[..count]) {
            return Err(io::Error::other(format!("wrong bytes after {offset}")));
        }

        report.send_modify(|playback| playback.receive(count, Instant::now()));
        let pause = report.borrow().pause(Instant::now());
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
}
