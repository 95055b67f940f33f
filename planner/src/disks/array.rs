//! Made-up disks behind the product's scheduler. Each reads one block at a time, and always takes as long.

use std::time::Duration;

use matinee_model::Time;
use matinee_model::stripe::{Class, Scheduler, Started, Work};

/// A title, a group in it, and a block of that group.
pub(super) type BlockName = (usize, usize, usize);

pub(super) struct Array<Asker> {
    scheduler: Scheduler<BlockName, Asker>,
    /// `None` for a disk that has failed.
    read_times: Vec<Option<Duration>>,
    reading: Vec<Option<Started<Asker>>>,
}

impl<Asker> Array<Asker> {
    pub fn new(read_times: &[Option<Duration>]) -> Self {
        Self {
            scheduler: Scheduler::new(read_times.len(), true),
            read_times: read_times.to_vec(),
            reading: read_times.iter().map(|_| None).collect(),
        }
    }

    pub fn works(&self, disk: usize) -> bool {
        self.read_times[disk].is_some()
    }

    /// In reads. That of a failed disk is infinite.
    pub fn queues(&self, now: Time, disks: &[usize], class: Class) -> Vec<f64> {
        let queues = self.scheduler.queues(now, disks, class).into_iter().zip(disks);
        queues.map(|(queue, &disk)| if self.works(disk) { queue } else { f64::INFINITY }).collect()
    }

    /// The disk that now has more to do, unless its queue is full.
    pub fn submit(&mut self, now: Time, work: Work<BlockName>, asker: Asker) -> Option<usize> {
        self.scheduler.submit(now, work, asker).ok()
    }

    /// Sets an idle disk to work, if there is any, and says when it will be done.
    pub fn wake(&mut self, now: Time, disk: usize) -> Option<Time> {
        let read_time = self.read_times[disk].filter(|_| self.reading[disk].is_none())?;
        self.reading[disk] = Some(self.scheduler.start(now, disk, Class::Stream)?);
        Some(now + read_time)
    }

    /// Those who were waiting for the block that `disk` has read.
    pub fn finish(&mut self, now: Time, disk: usize) -> Vec<Asker> {
        let Some(started) = self.reading[disk].take() else { return Vec::new() };
        self.scheduler.finish(now, &started, true);
        started.askers
    }
}
