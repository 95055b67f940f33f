//! The model's [`Scheduler`] with a real clock, and a few threads for each disk, so that a disk that hangs
//! holds up nothing else.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use matinee_model::stripe::{Class, Due, MAX_DISKS, Place, Role, Scheduler, Work};
use matinee_model::{Rate, Time, Version};
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use crate::Observer;

/// One thread takes nothing but streams, so that a long sync never keeps a viewer waiting.
const THREADS: [Class; 3] = [Class::Stream, Class::Scrub, Class::Scrub];
/// A slow disk is imitated as one head that does one thing at a time.
const IMITATING_THREADS: [Class; 1] = [Class::Scrub];

/// Names stored bytes: a replica's generation, a place in the title, and the disk if only one will do.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ReadKey(Version, u64, u64, u64, Role, Option<usize>);

impl ReadKey {
    pub fn new(version: Version, generation: u64, place: Place, disks: &[usize]) -> Self {
        Self(
            version,
            generation,
            place.offset,
            place.length,
            place.role,
            (disks.len() == 1).then(|| disks[0]),
        )
    }
}

enum Job {
    /// It is told which disk has taken it. `None` is a read that failed.
    Read {
        read: Box<dyn FnOnce(usize) -> Option<Bytes> + Send>,
        reply: oneshot::Sender<Option<Bytes>>,
        asked: Option<Instant>,
    },
    Other(Box<dyn FnOnce() + Send>),
}

pub struct Queues {
    observer: Arc<dyn Observer>,
    origin: Instant,
    scheduler: Mutex<Scheduler<ReadKey, Job>>,
    /// These have a place for every disk that there could be.
    filled: Vec<Condvar>,
    /// For each disk, when each job that is under way began.
    running: Vec<Mutex<Vec<Instant>>>,
    /// Each disk's speed in bit/s, if slow disks are being imitated.
    rates: Option<Vec<AtomicU64>>,
}

impl Queues {
    pub fn new(rate: Rate, observer: Arc<dyn Observer>) -> Arc<Self> {
        Arc::new(Self {
            observer,
            origin: Instant::now(),
            scheduler: Scheduler::new(0, true).into(),
            filled: (0..MAX_DISKS).map(|_| Condvar::new()).collect(),
            running: (0..MAX_DISKS).map(|_| Mutex::default()).collect(),
            rates: rate.limit().map(|rate| (0..MAX_DISKS).map(|_| rate.into()).collect()),
        })
    }

    /// Starts the threads of one more disk, and returns its number.
    pub fn add_disk(self: &Arc<Self>) -> io::Result<usize> {
        let too_many = || io::Error::other("there have been too many since the node started");
        let disk = self.scheduler.lock().add_disk().ok_or_else(too_many)?;
        for &lowest in if self.is_imitating() { &IMITATING_THREADS[..] } else { &THREADS } {
            let queues = self.clone();
            std::thread::Builder::new().name("disk".into()).spawn(move || queues.serve(disk, lowest))?;
        }
        Ok(disk)
    }

    pub fn now(&self) -> Time {
        Time::ORIGIN + self.origin.elapsed()
    }

    /// Work that takes its turn within `class`.
    pub fn due_now(&self, class: Class) -> Due {
        Due { class, deadline: self.now() }
    }

    pub fn is_imitating(&self) -> bool {
        self.rates.is_some()
    }

    pub fn rate(&self, disk: usize) -> Rate {
        self.rates.as_ref().map_or(Rate::UNLIMITED, |rates| Rate(rates[disk].load(Ordering::Relaxed)))
    }

    pub fn set_rate(&self, disk: usize, rate: Rate) {
        self.rates.iter().for_each(|rates| rates[disk].store(rate.0, Ordering::Relaxed));
    }

    pub fn queued(&self, disk: usize) -> usize {
        self.scheduler.lock().queued(disk)
    }

    /// How long work of `class` would wait for each of `disks`, in reads. It is infinite for one that has hung.
    pub fn lengths(&self, disks: &[usize], class: Class) -> Vec<f64> {
        self.scheduler.lock().queues(self.now(), disks, class)
    }

    pub fn has_hung(&self, disk: usize) -> bool {
        self.scheduler.lock().has_hung(self.now(), disk)
    }

    /// How long the disk has been at the oldest job that it has not finished.
    pub fn stuck_for(&self, disk: usize) -> Duration {
        self.running[disk].lock().first().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// Queues a read at once. It is skipped if the result has been dropped by its turn.
    pub fn read(
        &self,
        work: Work<ReadKey>,
        read: impl FnOnce(usize) -> Option<Bytes> + Send + 'static,
    ) -> oneshot::Receiver<Option<Bytes>> {
        let (reply, result) = oneshot::channel();
        let asked = (work.due.class <= Class::Stream).then(Instant::now);
        self.submit(work, Job::Read { read: Box::new(read), reply, asked });
        result
    }

    /// Queues work that writes `bytes`, or none. It runs even if nobody waits for the result.
    pub fn run<T: Send + 'static>(
        &self,
        disk: usize,
        due: Due,
        bytes: u64,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, result) = oneshot::channel();
        self.submit(
            Work { due, disks: vec![disk], bytes, read: None },
            Job::Other(Box::new(move || drop(reply.send(work())))),
        );
        result
    }

    /// A job for which there is no room is dropped, which its asker sees.
    fn submit(&self, work: Work<ReadKey>, job: Job) {
        let is_stream = work.due.class <= Class::Stream;
        let submitted = self.scheduler.lock().submit(self.now(), work, job);
        match submitted {
            // Any of its threads will do for a stream, and waking them all costs more than a read.
            Ok(disk) if is_stream => _ = self.filled[disk].notify_one(),
            Ok(disk) => _ = self.filled[disk].notify_all(),
            Err(_) => tracing::debug!("a disk's queue is full"),
        }
    }

    fn serve(&self, disk: usize, lowest: Class) {
        let mut scheduler = self.scheduler.lock();
        let mut head_is_free = Instant::now();
        loop {
            let Some(mut started) = scheduler.start(self.now(), disk, lowest) else {
                self.filled[disk].wait(&mut scheduler);
                head_is_free = Instant::now();
                continue;
            };
            let mut jobs = std::mem::take(&mut started.askers);
            let has_read = MutexGuard::unlocked(&mut scheduler, || {
                jobs.retain(|job| !matches!(job, Job::Read { reply, .. } if reply.is_closed()));
                if !jobs.is_empty() && started.bytes > 0 {
                    self.imitate(disk, started.bytes, &mut head_is_free);
                }
                let began = Instant::now();
                self.running[disk].lock().push(began);
                let has_read = perform(disk, jobs, &*self.observer);
                self.running[disk].lock().retain(|&other| other != began);
                has_read
            });
            scheduler.finish(self.now(), &started, has_read);
        }
    }

    /// Takes as long as a slow disk would. Oversleeping is made good on the next job.
    fn imitate(&self, disk: usize, bytes: u64, head_is_free: &mut Instant) {
        const STEP: Duration = Duration::from_millis(50);

        let mut left = if self.is_imitating() { bytes } else { 0 };
        *head_is_free = (*head_is_free).max(Instant::now().checked_sub(STEP).unwrap_or(*head_is_free));
        while left > 0 {
            let rate = self.rate(disk);
            *head_is_free += rate.time_for(left).min(STEP);
            left = left.saturating_sub(rate.bytes_in(STEP));
            std::thread::sleep(head_is_free.saturating_duration_since(Instant::now()));
        }
    }
}

/// Reads that have been merged are done once. Says whether one was done, and well.
fn perform(disk: usize, jobs: Vec<Job>, observer: &dyn Observer) -> bool {
    let mut result = None;
    for job in jobs {
        match job {
            Job::Other(work) => work(),
            Job::Read { read, reply, asked } => {
                reply.send(result.get_or_insert_with(|| read(disk)).clone()).ok();
                asked.inspect(|asked| observer.block_was_read(asked.elapsed()));
            }
        }
    }
    result.flatten().is_some()
}
