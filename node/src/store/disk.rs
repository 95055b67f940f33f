//! One disk: a folder, and a few threads of its own, so that a disk that hangs holds up nothing else.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::Version;
use matinee_proto::durable::{At, FileError};
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

const THREADS: usize = 3;
/// Every stream has at most one job waiting, so only a disk that has hung fills its queue.
const MAX_QUEUED: usize = 16_384;
/// A stream's read that takes longer has failed, and the stream goes on elsewhere.
const READ_PATIENCE: Duration = Duration::from_secs(5);

/// Jobs are served in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The first read after a start or a seek.
    Start,
    Stream,
    Bulk,
}

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    jobs: Mutex<[VecDeque<Job>; 3]>,
    filled: Condvar,
}

pub struct Disk {
    pub id: Bytes,
    pub path: PathBuf,
    queue: Arc<Queue>,
    _lock: std::fs::File,
}

impl Disk {
    pub fn start(id: Bytes, path: PathBuf, lock: std::fs::File) -> Result<Arc<Self>, FileError> {
        let queue = Arc::new(Queue::default());
        for index in 0..THREADS {
            // One thread takes no bulk work, so that a long sync never keeps a viewer waiting.
            let (queue, classes) = (queue.clone(), if index == 0 { Urgency::Bulk as usize } else { 3 });
            std::thread::Builder::new().name("disk".into()).spawn(move || queue.serve(classes)).at(&path)?;
        }
        Ok(Arc::new(Self { id, path, queue, _lock: lock }))
    }

    pub fn replicas_in(disk: &Path) -> PathBuf {
        disk.join("replicas")
    }

    pub fn replicas(&self) -> PathBuf {
        Self::replicas_in(&self.path)
    }

    pub fn data_path(&self, version: Version) -> PathBuf {
        self.replicas().join(format!("{version}.data"))
    }

    pub fn manifest_path(&self, version: Version) -> PathBuf {
        self.replicas().join(format!("{version}.manifest"))
    }

    /// Queues `work` at once. It runs even if nobody waits for the result.
    pub fn run<T, Work>(
        &self,
        urgency: Urgency,
        work: Work,
    ) -> impl Future<Output = Result<T, FileError>> + use<T, Work>
    where
        T: Send + 'static,
        Work: FnOnce() -> Result<T, FileError> + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        let queued = &mut self.queue.jobs.lock()[urgency as usize];
        if queued.len() < MAX_QUEUED {
            queued.push_back(Box::new(move || drop(done.send(work()))));
            self.queue.filled.notify_all();
        }

        let (path, patience) =
            (self.path.clone(), if urgency == Urgency::Bulk { Duration::MAX } else { READ_PATIENCE });
        async move {
            match tokio::time::timeout(patience, result).await {
                Ok(Ok(result)) => result,
                _ => Err(std::io::Error::other("the disk does not answer")).at(&path),
            }
        }
    }
}

impl Queue {
    fn serve(&self, classes: usize) {
        let mut jobs = self.jobs.lock();
        loop {
            match jobs[..classes].iter_mut().find_map(VecDeque::pop_front) {
                Some(job) => parking_lot::MutexGuard::unlocked(&mut jobs, job),
                None => self.filled.wait(&mut jobs),
            }
        }
    }
}
