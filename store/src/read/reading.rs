//! One reader's way through a replica: reading ahead, by deadline, and round disks that are slow or bad.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use matinee_model::stripe::{Class, Due, PIECE_BYTES, Place};
use matinee_model::{Rate, Time};
use matinee_proto::Failure;
use tokio::time::{Instant, sleep, timeout};

use crate::Replica;
use crate::format::stripes::{Attempt, Stripes, data_of};
use crate::read::buffers::LARGE_READ_BYTES;

/// How much of a stream is asked of the disks before it is needed.
const LEAD: Duration = Duration::from_secs(1);
/// The same for a reader who takes all that it gets.
const EAGER_BYTES: u64 = 2 * 1024 * 1024;
/// One who leaves this long between reads is not such a reader.
const DAWDLE: Duration = Duration::from_millis(100);
/// A stream that is this far ahead of its viewer waits like a download.
const FAR_AHEAD: Duration = Duration::from_secs(10);
/// A stream whose bytes are this late should try another holder.
const LATE: Duration = Duration::from_millis(800);
/// One that has nowhere else to go gives up after this long.
const HOPELESS: Duration = Duration::from_secs(30);
const HANG_CHECK: Duration = Duration::from_millis(50);

/// How pressing a reader's bytes are.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Each is due when a viewer at this rate would reach it.
    Stream(Rate),
    Idle(Class),
}

/// Dropping it withdraws its reads.
#[derive(Default)]
pub struct Reading {
    fetches: VecDeque<Fetch>,
    /// When the next bytes to be asked for are needed.
    clock: Option<Time>,
    /// The bytes that it has taken since it was last held back, by its rate or by its viewer.
    run_bytes: u64,
    last_taken: Option<Instant>,
}

struct Fetch {
    range: Range<u64>,
    due: Due,
    stripes: Arc<Stripes>,
    attempt: Attempt,
    /// The places that the attempt waits for.
    places: Vec<Place>,
}

impl Reading {
    /// Notes that the reader is held back by its rate, and so needs little in hand.
    pub fn slow_down(&mut self) {
        self.run_bytes = 0;
    }

    /// The next verified bytes of `range`: at least one. It is safe to cancel. What has been read ahead is lost unless
    /// each call goes on where the last one ended.
    ///
    /// `OutOfRange` means that they cannot be had here in time, unless the reader `is_patient`.
    pub async fn next(
        &mut self,
        replica: &Replica,
        range: Range<u64>,
        pace: Pace,
        is_patient: bool,
    ) -> Result<Bytes, Failure> {
        let start = range.start - range.start % PIECE_BYTES;
        if self.last_taken.is_some_and(|taken| taken.elapsed() > DAWDLE) {
            self.slow_down();
        }
        if self.fetches.front().is_some_and(|fetch| fetch.range.start != start) {
            self.fetches.clear();
        }
        if self.fetches.is_empty() {
            replica.wait_for(range.start, is_patient).await?;
            if let Some(bytes) = self.read_cached(replica, start..range.end, pace) {
                return Ok(self.take(bytes, start, range));
            }
        }
        if !self.is_cached_ahead(replica, &range) {
            self.ask_ahead(replica, start..range.end, pace);
        }

        let fetch = self.fetches.pop_front().ok_or_else(|| Failure::malformed("the range"))?;
        let patience = match pace {
            Pace::Stream(_) if !is_patient && fetch.due.class <= Class::Stream => {
                fetch.due.deadline - fetch.stripes.context.queues.now() + LATE
            }
            _ => HOPELESS,
        };
        let outcome = match timeout(patience.min(HOPELESS), fetch.complete(replica)).await {
            Ok(bytes) => bytes.ok_or_else(|| {
                Failure::Damaged("a replica of the title is damaged, and no other could be read".into())
            }),
            Err(_) => Err(Failure::OutOfRange("the disks cannot serve it in time".into())),
        };
        let bytes = outcome.inspect_err(|_| self.fetches.clear())?;
        Ok(self.take(bytes, start, range))
    }

    /// The part of `bytes`, which begin at `start`, that is in `range`.
    fn take(&mut self, bytes: Bytes, start: u64, range: Range<u64>) -> Bytes {
        self.run_bytes += bytes.len() as u64;
        self.last_taken = Some(Instant::now());
        bytes.slice((range.start - start) as usize..(range.end - start).min(bytes.len() as u64) as usize)
    }

    /// While the page cache has it, the kernel does the reading ahead.
    fn read_cached(&mut self, replica: &Replica, range: Range<u64>, pace: Pace) -> Option<Bytes> {
        let stripes = replica.stripes();
        let (end, written) = (wanted_end(replica, &range), *replica.written.borrow());
        let is_hot = matches!(pace, Pace::Stream(_))
            && replica.slot.is_hot.load(Ordering::Relaxed)
            && written == stripes.map.size();
        let at_hand = is_hot.then(|| {
            stripes
                .context
                .cache
                .get(replica.version(), written, range.start..end, |span| stripes.read_all_cached(span))
        });

        // A player's short range seldom begins on a piece's boundary. Reading two pieces at first serves it in one go.
        let least = if self.clock.is_none() { 2 * PIECE_BYTES } else { PIECE_BYTES };
        let length = (self.run_bytes / 4).next_multiple_of(PIECE_BYTES).clamp(least, LARGE_READ_BYTES);
        let bytes = at_hand
            .flatten()
            .or_else(|| stripes.read_all_cached(range.start..end.min(range.start + length)))?;
        self.due(&stripes, bytes.len() as u64, pace);
        Some(bytes)
    }

    /// Whether an eager reader can leave the queues once its fetches are in. One miss must not keep it there.
    fn is_cached_ahead(&self, replica: &Replica, range: &Range<u64>) -> bool {
        let Some(next) = self.fetches.back().map(|fetch| fetch.range.end) else { return false };
        let piece = next..wanted_end(replica, range).min(next + PIECE_BYTES);
        self.run_bytes >= EAGER_BYTES
            && !piece.is_empty()
            && replica.stripes().read_all_cached(piece).is_some()
    }

    fn ask_ahead(&mut self, replica: &Replica, range: Range<u64>, pace: Pace) {
        let (stripes, end) = (replica.stripes(), wanted_end(replica, &range));
        let lead_bytes = match pace {
            Pace::Stream(rate) => rate.bytes_in(LEAD).min(4 * EAGER_BYTES),
            Pace::Idle(_) => 0,
        };
        let window = lead_bytes.max(self.run_bytes.min(EAGER_BYTES)).max(1).next_multiple_of(PIECE_BYTES);
        let read_bytes = window.next_power_of_two().min(stripes.map.block_bytes());

        let mut next = self.fetches.back().map_or(range.start, |fetch| fetch.range.end);
        while next < end && next <= range.start + window {
            if !self.ask_round_a_disk(&stripes, next..end, pace) {
                // A start is kept short, so that the first byte comes soon.
                let length = if self.clock.is_none() { PIECE_BYTES } else { read_bytes };
                self.ask(replica, &stripes, next..end.min(next - next % length + length), pace);
            }
            next = self.fetches.back().map_or(end, |fetch| fetch.range.end.max(next + 1));
        }
    }

    fn ask(&mut self, replica: &Replica, stripes: &Arc<Stripes>, range: Range<u64>, pace: Pace) {
        let copies = stripes.map.copies(range);
        let Some(&first) = copies.first() else { return };
        let (range, due) = (first.offset..first.offset + first.length, self.due(stripes, first.length, pace));

        let places: Vec<_> = copies.iter().copied().filter(|&copy| stripes.is_in_service(copy)).collect();
        let attempt = match places[..] {
            [] => {
                first_of(stripes.every_way(range.clone(), due, is_group_whole(replica, stripes, range.start)))
                    .boxed()
            }
            _ => stripes.read(&places, due),
        };
        self.fetches.push_back(Fetch { range, due, stripes: stripes.clone(), attempt, places });
    }

    /// At the start of a parity group, reads all of it at once with parity in place of some data, if that is worthwhile.
    fn ask_round_a_disk(&mut self, stripes: &Arc<Stripes>, range: Range<u64>, pace: Pace) -> bool {
        let (group, shape) = (stripes.map.group_at(range.start), stripes.map.shape());
        if !shape.has_parity() || group.start != range.start || group.end > range.end {
            return false;
        }
        let row = stripes.map.places(group.start);
        let stored: Vec<_> = row.iter().copied().filter(|place| place.length > 0).collect();
        let data = stored.len() - shape.tolerance();
        let class = if let Pace::Idle(class) = pace { class } else { Class::Stream };
        let Some(chosen) = stripes.context.parity_use.choose(&stripes.waits(&stored, class), data) else {
            return false;
        };
        let chosen: Vec<_> = chosen.into_iter().map(|index| stored[index]).collect();

        let due = self.due(stripes, group.end - group.start, pace);
        let read = |&place: &Place| match chosen.contains(&place) {
            true => stripes.fetch(place, due).shared(),
            false => std::future::ready((place.length == 0).then(Bytes::new)).boxed().shared(),
        };
        let reads: Vec<_> = row.iter().map(read).collect();
        let whole = data_of(shape, reads.iter().map(|read| read.clone().boxed()).collect()).boxed().shared();

        for (column, (&place, read)) in row.iter().zip(reads).enumerate().take(data) {
            let cut = move |blocks: Option<Vec<Bytes>>| Some(blocks?[column].slice(..place.length as usize));
            let (attempt, places) = match chosen.contains(&place) {
                true => (read.boxed(), vec![place]),
                false => (whole.clone().map(cut).boxed(), chosen.clone()),
            };
            let range = place.offset..place.offset + place.length;
            self.fetches.push_back(Fetch { range, due, stripes: stripes.clone(), attempt, places });
        }
        true
    }

    /// When the next `bytes` are needed.
    fn due(&mut self, stripes: &Stripes, bytes: u64, pace: Pace) -> Due {
        let now = stripes.context.queues.now();
        let (is_start, deadline) = (self.clock.is_none(), self.clock.unwrap_or(now).max(now));
        match pace {
            Pace::Idle(class) => {
                self.clock = Some(now);
                Due { class, deadline: now }
            }
            Pace::Stream(rate) => {
                self.clock = Some(deadline + rate.time_for(bytes));
                match deadline - now {
                    _ if is_start => Due { class: Class::Start, deadline },
                    ahead if ahead > FAR_AHEAD => Due { class: Class::Bulk, deadline: now },
                    _ => Due { class: Class::Stream, deadline },
                }
            }
        }
    }
}

impl Fetch {
    /// If the first attempt fails or hangs, every other is made.
    async fn complete(mut self, replica: &Replica) -> Option<Bytes> {
        let hang = async {
            while !self.places.iter().any(|&place| self.stripes.has_hung(place)) {
                sleep(HANG_CHECK).await;
            }
        };
        let has_hung = tokio::select! {
            biased;
            bytes = &mut self.attempt => match bytes {
                Some(bytes) => return Some(bytes),
                None => false,
            },
            () = hang => true,
        };

        // Its blocks may have moved meanwhile. The files of an earlier generation stay as they were.
        let present = replica.stripes();
        let stripes = if present.placement.generation == self.stripes.placement.generation {
            present
        } else {
            self.stripes
        };
        let is_whole = is_group_whole(replica, &stripes, self.range.start);
        let mut ways = stripes.every_way(self.range.clone(), self.due, is_whole);
        ways.extend(has_hung.then_some(self.attempt));
        first_of(ways).await
    }
}

async fn first_of(ways: Vec<Attempt>) -> Option<Bytes> {
    ways.into_iter().collect::<FuturesUnordered<_>>().filter_map(std::future::ready).next().await
}

/// The end of the last whole piece of `range` that has been written.
fn wanted_end(replica: &Replica, range: &Range<u64>) -> u64 {
    range.end.next_multiple_of(PIECE_BYTES).min(*replica.written.borrow())
}

/// Whether a group's parity has been written.
fn is_group_whole(replica: &Replica, stripes: &Stripes, offset: u64) -> bool {
    stripes.map.group_at(offset).end <= *replica.written.borrow()
}
