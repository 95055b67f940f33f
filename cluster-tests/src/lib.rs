//! What the tests and benchmarks stand on: clusters of real processes, the wires or lines between them,
//! and faults.
//!
//! It needs Linux. This crate is internal and may change in any release.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod browser;
pub mod chaos;
mod cluster;
mod command;
pub mod crash;
mod ffmpeg;
pub mod http;
mod lines;
pub mod nginx;
mod playback;
mod release;
mod up;
mod viewer;
mod wires;

use std::io::Write;
use std::time::Duration;

use bytes::Bytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::time::{Instant, sleep};

pub use crate::browser::Browser;
pub use crate::cluster::{Cluster, Plan, SECRET, TOKEN};
pub use crate::command::{Finished, Process, Shell, cpu_seconds, memory, repository};
pub use crate::ffmpeg::ffmpeg;
pub use crate::lines::{Congestion, Crossed, Line, Lines, Site};
pub use crate::playback::Playback;
pub use crate::release::Release;
pub use crate::up::Up;
pub use crate::viewer::{Viewer, read_all};
pub use crate::wires::Wires;

/// Far longer than anything takes, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `check` gives something.
pub async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(40)).await;
    }
}

/// Says that the running test is skipped, and why. It writes past the test harness, which would hide it.
fn skip(reason: &str) {
    let notice = format!("SKIPPED: {} {reason}\n", std::thread::current().name().unwrap_or("a test"));
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

pub fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

/// Bytes that differ for each `seed`, and never repeat.
pub fn noise(seed: &str, size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

/// What the files under `folder` take of their disk.
pub fn disk_use(folder: &std::path::Path) -> u64 {
    let files = walkdir::WalkDir::new(folder).into_iter().flatten().flat_map(|entry| entry.metadata());
    files.map(|file| 512 * std::os::unix::fs::MetadataExt::blocks(&file)).sum()
}
