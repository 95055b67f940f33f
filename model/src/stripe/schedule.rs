//! The queues of a node's disks.
//!
//! Each is bounded, and served by class and then by deadline. Reads of the same bytes are merged. Work that
//! several disks could do is kept assigned as a matching: each arrival shifts waiting work along a chain of
//! disks to the one that would finish soonest, and a disk that runs out takes work from the others.

use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::MAX_DISKS;
use super::parity_use::LONG;
use crate::Time;

/// Every stream has only a few reads waiting, so only a disk that has hung fills its queue.
const MAX_QUEUED: usize = 32_768;
/// The waiting work of one disk that a search looks at, so that it stays short.
const SEARCH_DEPTH: usize = 64;
/// A disk has hung when a read has taken this long, and several times what it should.
const HUNG_AFTER: Duration = Duration::from_millis(500);
const HUNG_FACTOR: f64 = 6.0;
/// The weight of the latest read in a disk's speed.
const SMOOTHING: f64 = 0.2;

/// In the order in which they are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// The first read after a start or a seek.
    Start,
    Stream,
    /// Uploads, downloads, mending bad blocks, and streams that are far ahead.
    Bulk,
    /// Rebuilding a replica, or laying it out afresh.
    Repair,
    Scrub,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Due {
    pub class: Class,
    pub deadline: Time,
}

#[derive(Clone, Debug)]
pub struct Work<Key> {
    pub due: Due,
    /// Those that can do it.
    pub disks: Vec<usize>,
    pub bytes: u64,
    /// Names the bytes of a read, and is `None` for anything else.
    pub read: Option<Key>,
}

/// Work that a disk has taken, for everyone who asked for it. It goes back to [`Scheduler::finish`].
#[derive(Debug)]
pub struct Started<Asker> {
    pub askers: Vec<Asker>,
    pub bytes: u64,
    disk: usize,
    number: u64,
}

/// A place in a queue. The number keeps equal deadlines in order of arrival.
type Turn = (Due, u64);

pub struct Scheduler<Key, Asker> {
    disks: Vec<Disk<Key, Asker>>,
    /// Where each read waits. `None` if reads are not merged.
    reads: Option<FxHashMap<Key, (usize, Turn)>>,
    last_number: u64,
    /// The size of a typical read.
    read_bytes: f64,
}

struct Disk<Key, Asker> {
    queue: BTreeMap<Turn, (Work<Key>, Vec<Asker>)>,
    /// The bytes that are waiting, by class.
    waiting: [u64; 5],
    /// The reads and writes under way, oldest first, with their numbers and sizes.
    reading: Vec<(u64, Time, u64)>,
    seconds_per_byte: Option<f64>,
}

impl<Key, Asker> Disk<Key, Asker> {
    fn new() -> Self {
        Self { queue: BTreeMap::new(), waiting: [0; 5], reading: Vec::new(), seconds_per_byte: None }
    }
}

impl<Key: Clone + Eq + Hash, Asker> Scheduler<Key, Asker> {
    pub fn new(disks: usize, merges: bool) -> Self {
        Self {
            disks: (0..disks).map(|_| Disk::new()).collect(),
            reads: merges.then(FxHashMap::default),
            last_number: 0,
            read_bytes: 0.0,
        }
    }

    /// Returns its number, unless there are too many.
    pub fn add_disk(&mut self) -> Option<usize> {
        let number = Some(self.disks.len()).filter(|&number| number < MAX_DISKS)?;
        self.disks.push(Disk::new());
        Some(number)
    }

    /// Queues `work`, and returns the disk that now has more to do. It gives `asker` back if there is no room.
    pub fn submit(&mut self, now: Time, mut work: Work<Key>, asker: Asker) -> Result<usize, Asker> {
        let twin = work.read.as_ref().and_then(|key| self.reads.as_ref()?.get(key).copied());
        if let Some((disk, turn)) = twin
            && let Some((mut waiting, mut askers)) = self.remove(disk, turn)
        {
            waiting.due = waiting.due.min(work.due);
            askers.push(asker);
            self.insert(disk, turn.1, waiting, askers);
            return Ok(disk);
        }

        work.disks.retain(|&disk| self.disks.get(disk).is_some_and(|disk| disk.queue.len() < MAX_QUEUED));
        let Some((first, last)) = self.make_way(now, &work) else { return Err(asker) };
        self.last_number += 1;
        self.insert(first, self.last_number, work, vec![asker]);
        Ok(last)
    }

    /// The next work for `disk` whose class is `lowest` or above.
    pub fn start(&mut self, now: Time, disk: usize, lowest: Class) -> Option<Started<Asker>> {
        let own = self.disks[disk]
            .queue
            .keys()
            .next()
            .filter(|(due, _)| due.class <= lowest)
            .map(|&turn| (turn, disk));
        let has_streams = own.is_some_and(|((due, _), _)| due.class <= Class::Stream);
        let stolen = if has_streams { None } else { self.stealable(now, disk, lowest) };
        let (turn, from) = own.into_iter().chain(stolen).min()?;

        let (work, askers) = self.remove(from, turn)?;
        if work.bytes > 0 {
            self.disks[disk].reading.push((turn.1, now, work.bytes));
        }
        Some(Started { askers, bytes: work.bytes, disk, number: turn.1 })
    }

    /// `is_telling` is false for a write, and for a read that was dropped or failed, which say nothing of the disk's speed.
    pub fn finish(&mut self, now: Time, started: &Started<Asker>, is_telling: bool) {
        let disk = &mut self.disks[started.disk];
        let Some(index) = disk.reading.iter().position(|&(number, ..)| number == started.number) else {
            return;
        };
        let (_, began, bytes) = disk.reading.remove(index);
        if is_telling && bytes > 0 {
            let blend = |old: f64, new: f64| old + SMOOTHING * (new - old);
            self.read_bytes =
                if self.read_bytes > 0.0 { blend(self.read_bytes, bytes as f64) } else { bytes as f64 };

            // A read that is much smaller than most is nearly all overhead, and counts for little.
            let (pace, weight) =
                ((now - began).as_secs_f64() / bytes as f64, (bytes as f64 / self.read_bytes).min(1.0));
            disk.seconds_per_byte =
                Some(disk.seconds_per_byte.map_or(pace, |old| blend(old, old + weight * (pace - old))));
        }
    }

    /// The work that is waiting for `disk`, of every class.
    pub fn queued(&self, disk: usize) -> usize {
        self.disks[disk].queue.len()
    }

    /// How long work of `class` would wait for each of `disks`, in typical reads of the quickest of them.
    ///
    /// A slower disk is also charged what it would lose on a long queue of reads. Its own queue is short
    /// whenever it has been spared for a while, and the groups that begin then would swamp it later.
    pub fn queues(&self, now: Time, disks: &[usize], class: Class) -> Vec<f64> {
        let quickest = disks.iter().map(|&disk| self.pace(disk)).fold(f64::INFINITY, f64::min);
        let queue = |&disk: &usize| {
            let waiting =
                self.seconds_until_done(now, disk, class, 0) / (quickest * self.read_bytes.max(1.0));
            waiting + LONG * (self.pace(disk) / quickest - 1.0)
        };
        disks.iter().map(queue).collect()
    }

    pub fn has_hung(&self, now: Time, disk: usize) -> bool {
        let disk = &self.disks[disk];
        disk.reading.first().is_some_and(|&(_, began, bytes)| {
            let expected = disk.seconds_per_byte.unwrap_or(0.0) * bytes as f64;
            now - began > HUNG_AFTER && (now - began).as_secs_f64() > HUNG_FACTOR * expected
        })
    }

    /// A disk that has read nothing yet is taken to be like one that has.
    fn pace(&self, disk: usize) -> f64 {
        let any = || self.disks.iter().find_map(|disk| disk.seconds_per_byte);
        self.disks[disk].seconds_per_byte.or_else(any).unwrap_or(1.0).max(1e-12)
    }

    fn seconds_until_done(&self, now: Time, disk: usize, class: Class, more_bytes: u64) -> f64 {
        if self.has_hung(now, disk) {
            return f64::INFINITY;
        }
        let Disk { waiting, reading, .. } = &self.disks[disk];
        let ahead = waiting[..=class.max(Class::Stream) as usize]
            .iter()
            .chain(reading.iter().map(|(_, _, bytes)| bytes));
        (ahead.sum::<u64>() + more_bytes) as f64 * self.pace(disk)
    }

    /// Searches outwards from the disks that could do `work`, through waiting work that others could do, for
    /// the disk that would finish soonest. Shifts that chain along, and returns its first and last disk.
    fn make_way(&mut self, now: Time, work: &Work<Key>) -> Option<(usize, usize)> {
        if let [only] = work.disks[..] {
            return Some((only, only));
        }
        // For each disk reached, the work that would come to it, and from where.
        let mut reached: Vec<Option<Option<(usize, Turn)>>> = vec![None; self.disks.len()];
        work.disks.iter().for_each(|&disk| reached[disk] = Some(None));
        let mut unreached = reached.iter().filter(|way| way.is_none()).count();
        let mut frontier: VecDeque<_> = work.disks.iter().copied().collect();
        let mut best: Option<(f64, usize)> = None;
        while let Some(disk) = frontier.pop_front() {
            let seconds = self.seconds_until_done(now, disk, work.due.class, work.bytes);
            best = best.filter(|&(least, _)| least <= seconds).or(Some((seconds, disk)));
            if seconds.is_infinite() || unreached == 0 {
                continue;
            }
            let peers = self.disks[disk]
                .queue
                .iter()
                .take(SEARCH_DEPTH)
                .filter(|((due, _), _)| due.class == work.due.class);
            for (&turn, (waiting, _)) in peers {
                for &other in &waiting.disks {
                    if reached[other].is_none() {
                        reached[other] = Some(Some((disk, turn)));
                        unreached -= 1;
                        frontier.push_back(other);
                    }
                }
            }
        }

        let (_, last) = best?;
        let mut disk = last;
        while let Some((from, turn)) = reached[disk].flatten() {
            let (moved, askers) = self.remove(from, turn)?;
            self.insert(disk, turn.1, moved, askers);
            disk = from;
        }
        Some((disk, last))
    }

    /// The most pressing work on other disks that `thief` would finish sooner than they.
    fn stealable(&self, now: Time, thief: usize, lowest: Class) -> Option<(Turn, usize)> {
        let on = |disk: usize| {
            let mut ahead_bytes: u64 = self.disks[disk].reading.iter().map(|(_, _, bytes)| bytes).sum();
            let mut waiting = self.disks[disk]
                .queue
                .iter()
                .take(SEARCH_DEPTH)
                .take_while(|((due, _), _)| due.class <= lowest);
            let found = waiting.find(|(_, (work, _))| {
                ahead_bytes += work.bytes;
                let is_sooner =
                    || work.bytes as f64 * self.pace(thief) < ahead_bytes as f64 * self.pace(disk);
                work.disks.contains(&thief) && (is_sooner() || self.has_hung(now, disk))
            });
            found.map(|(&turn, _)| (turn, disk))
        };
        (0..self.disks.len()).filter(|&disk| disk != thief).filter_map(on).min()
    }

    fn insert(&mut self, disk: usize, number: u64, work: Work<Key>, askers: Vec<Asker>) {
        let turn = (work.due, number);
        if let (Some(reads), Some(key)) = (&mut self.reads, &work.read) {
            reads.insert(key.clone(), (disk, turn));
        }
        self.disks[disk].waiting[work.due.class as usize] += work.bytes;
        self.disks[disk].queue.insert(turn, (work, askers));
    }

    fn remove(&mut self, disk: usize, turn: Turn) -> Option<(Work<Key>, Vec<Asker>)> {
        let (work, askers) = self.disks[disk].queue.remove(&turn)?;
        if let (Some(reads), Some(key)) = (&mut self.reads, &work.read) {
            reads.remove(key);
        }
        self.disks[disk].waiting[work.due.class as usize] -= work.bytes;
        Some((work, askers))
    }
}
