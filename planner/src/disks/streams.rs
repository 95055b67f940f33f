//! Viewers who ask for each block a fixed time before they play it.
//!
//! Whether to read a group's parity is decided when its first block is asked for. If so, the whole group is
//! asked for at once. Viewers never slow down, so disks that cannot keep up fall ever further behind.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::time::Duration;

use matinee_model::Time;
use matinee_model::stripe::{BlockMap, Class, Due, ParityUse, Shape, Work};
use rand::Rng;

use super::array::{Array, BlockName};
use super::shelf::Shelf;
use super::tally::Tally;
use crate::PlanError;
use crate::agenda::Agenda;
use crate::seeds::{Random, Stream};
use crate::workload::Zipf;

/// The share of a run that is not counted.
const WARM_UP: f64 = 0.1;
/// A run is long enough for each viewer to play this many blocks.
const LEAST_BLOCKS: f64 = 50.0;

#[derive(Clone)]
pub(crate) struct Streams {
    /// What each disk takes to read a block, or `None` if it has failed.
    pub read_times: Vec<Option<Duration>>,
    /// The titles, most popular first.
    pub shapes: Vec<Shape>,
    /// Whether each group draws its disks afresh, with no regard to the others. The product's do not.
    pub is_scattered: bool,
    pub skew: f64,
    /// A whole number of groups of every shape.
    pub title_blocks: u64,
    pub block_bytes: u64,
    pub segment_blocks: u64,
    pub viewers: usize,
    pub arrivals: Arrivals,
    /// How long a block plays.
    pub block_time: Duration,
    /// How long before it plays a block is asked for.
    pub lead: Duration,
    /// A read that waits longer than this ends the run.
    pub patience: Duration,
    /// The share of blocks that are the first after a start or a seek.
    pub urgent: f64,
    pub parity_use: ParityUse,
    /// Whether a read that is made early for the sake of parity is due only when it is first needed. If
    /// not, it is due with its group's first block.
    pub staggers: bool,
    /// Whether the scheduler chooses among a mirror's copies. If not, the second is treated as parity.
    pub matches: bool,
    /// About how many to simulate.
    pub reads: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arrivals {
    /// Each viewer keeps a beat of its own.
    Independent,
    /// Birk's: viewers take turns, at gaps of 0.5 to 1.5 times the mean.
    InTurn,
}

/// Times are in seconds.
#[derive(Default)]
pub(crate) struct Measures {
    /// From asking for a read to its end.
    pub reads: Tally,
    /// Until a block is ready, from when it is usually asked for. One that is read sooner counts as zero.
    pub blocks: Tally,
    /// The same, for the first block after a start or a seek.
    pub starts: Tally,
    /// The blocks that have been read and have not begun to play, at the end of each read.
    pub held: Tally,
    /// If so the run was cut short, and its waits mean nothing.
    pub fell_behind: bool,
    groups: u64,
    rebuilt: u64,
    wanted: u64,
    unreadable: u64,
}

impl Measures {
    /// The share of groups whose parity was read.
    pub fn parity_share(&self) -> f64 {
        self.rebuilt as f64 / self.groups.max(1) as f64
    }

    pub fn unreadable_share(&self) -> f64 {
        self.unreadable as f64 / self.wanted.max(1) as f64
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// This viewer comes to its next group.
    Group(usize),
    Ask(BlockName),
    Done(usize),
}

/// A block that a viewer will play.
#[derive(Clone, Copy)]
struct Want {
    /// When it is asked for, if no parity is read.
    usual: Time,
    is_urgent: bool,
}

/// The blocks that are ready once those that are read in their group are.
struct Rebuild {
    wants: Vec<Want>,
    missing: Cell<usize>,
}

struct Asker {
    asked: Time,
    /// For parity, the block that it stands in for.
    want: Want,
    is_parity: bool,
    rebuild: Option<Rc<Rebuild>>,
}

struct Run<'a> {
    setup: &'a Streams,
    library: Vec<BlockMap>,
    popularity: Zipf,
    random: Random,
    array: Array<Asker>,
    agenda: Agenda<Event>,
    /// Each viewer's title and next group.
    positions: Vec<(usize, usize)>,
    /// When each block that is held begins to play.
    held: BinaryHeap<Reverse<Time>>,
    counted_from: Time,
    end: Time,
    measures: Measures,
}

impl Streams {
    /// The bytes on disk for each byte of a title.
    pub fn space(&self) -> f64 {
        let factors = self.shapes.iter().map(|shape| shape.width() as f64 / shape.data() as f64);
        factors.sum::<f64>() / self.shapes.len() as f64
    }

    pub fn run(&self, seed: u64) -> Result<Measures, PlanError> {
        let &Self { title_blocks, block_bytes, segment_blocks, .. } = self;
        let shelf = Shelf { disks: self.read_times.len(), title_blocks, block_bytes, segment_blocks };
        let shapes = self.shapes.iter().copied();
        let library =
            if self.is_scattered { shelf.scatter(shapes, seed)? } else { shelf.deal(shapes, seed)? };
        let length = self.block_time.mul_f64((self.reads as f64 / self.viewers as f64).max(LEAST_BLOCKS));

        let mut run = Run {
            setup: self,
            library,
            popularity: Zipf::new(self.shapes.len(), self.skew),
            random: Stream::Requests.of(seed),
            array: Array::new(&self.read_times),
            agenda: Agenda::new(),
            positions: Vec::new(),
            held: BinaryHeap::new(),
            counted_from: Time::ORIGIN + length.mul_f64(WARM_UP),
            end: Time::ORIGIN + length,
            measures: Measures::default(),
        };
        run.seat_viewers();
        run.play();
        Ok(run.measures)
    }
}

impl Run<'_> {
    fn seat_viewers(&mut self) {
        for viewer in 0..self.setup.viewers {
            let position = self.any_position();
            self.positions.push(position);
            if viewer == 0 || self.setup.arrivals == Arrivals::Independent {
                let group_time = self.setup.block_time * self.library[position.0].shape().data() as u32;
                self.agenda
                    .add(Time::ORIGIN + group_time.mul_f64(self.random.random()), Event::Group(viewer));
            }
        }
    }

    /// Goes on until every read has ended, so that the slowest are counted too.
    fn play(&mut self) {
        while let Some((now, event)) = self.agenda.next_until(Time::ORIGIN + Duration::MAX) {
            match event {
                Event::Group(viewer) if now < self.end => self.begin_group(now, viewer),
                Event::Group(_) => {}
                Event::Ask(block) => self.ask(now, block, false),
                Event::Done(disk) => self.finish(now, disk),
            }
            if self.measures.fell_behind {
                return;
            }
        }
    }

    fn any_position(&mut self) -> (usize, usize) {
        let title = self.popularity.draw(&mut self.random);
        (title, self.random.random_range(0..self.groups_in(title)))
    }

    fn groups_in(&self, title: usize) -> usize {
        self.setup.title_blocks as usize / self.library[title].shape().data()
    }

    /// Of every block in the group, the data first.
    fn disks_of(&self, title: usize, group: usize) -> Vec<usize> {
        let map = &self.library[title];
        let offset = (group * map.shape().data()) as u64 * map.block_bytes();
        map.places(offset).iter().map(|place| place.disk).collect()
    }

    fn is_matched(&self, title: usize) -> bool {
        self.setup.matches && matches!(self.library[title].shape(), Shape::Mirror(_))
    }

    fn begin_group(&mut self, now: Time, viewer: usize) {
        let blocks_played = self.library[self.positions[viewer].0].shape().data();
        let is_urgent = self.random.random::<f64>() < self.setup.urgent * blocks_played as f64;
        if is_urgent {
            self.positions[viewer] = self.any_position();
        }
        let (title, group) = self.positions[viewer];
        self.positions[viewer].1 = (group + 1) % self.groups_in(title);

        let data = self.library[title].shape().data();
        self.plan_next_group(now, viewer, data, is_urgent);
        let chosen = self.blocks_round_a_disk(now, title, group, is_urgent);
        if now >= self.counted_from {
            self.measures.groups += 1;
            self.measures.rebuilt += u64::from(chosen.is_some());
            self.measures.wanted += data as u64;
        }

        if let Some(chosen) = chosen {
            return self.ask_with_parity(now, title, group, &chosen, is_urgent);
        }
        self.ask(now, (title, group, 0), is_urgent);
        for column in 1..data {
            self.agenda.add(now + self.setup.block_time * column as u32, Event::Ask((title, group, column)));
        }
    }

    fn plan_next_group(&mut self, now: Time, viewer: usize, blocks: usize, has_sought: bool) {
        let (viewers, blocks) = (self.setup.viewers, blocks as f64);
        let jitter = self.random.random_range(-0.5..0.5);
        let (next, gap) = match self.setup.arrivals {
            Arrivals::InTurn => ((viewer + 1) % viewers, blocks * (1.0 + jitter) / viewers as f64),
            // A seek changes the beat, or one draw of beats would decide the whole run.
            Arrivals::Independent => (viewer, blocks + if has_sought { jitter } else { 0.0 }),
        };
        self.agenda.add(now + self.setup.block_time.mul_f64(gap), Event::Group(next));
    }

    /// For each data block, the block that is read for it, if any of those is parity.
    fn blocks_round_a_disk(
        &self,
        now: Time,
        title: usize,
        group: usize,
        is_urgent: bool,
    ) -> Option<Vec<usize>> {
        let shape = self.library[title].shape();
        if shape.tolerance() == 0 || self.is_matched(title) {
            return None;
        }
        let disks = self.disks_of(title, group);
        let queues = self.array.queues(now, &disks, class_of(is_urgent));
        let chosen = self.setup.parity_use.choose(&queues, shape.data())?;
        chosen.iter().all(|&column| self.array.works(disks[column])).then_some(chosen)
    }

    fn ask(&mut self, now: Time, (title, group, column): BlockName, is_urgent: bool) {
        let mut disks = self.disks_of(title, group);
        if !self.is_matched(title) {
            disks = vec![disks[column]];
        }
        disks.retain(|&disk| self.array.works(disk));
        if disks.is_empty() {
            self.measures.unreadable += u64::from(now >= self.counted_from);
            return;
        }
        let asker =
            Asker { asked: now, want: Want { usual: now, is_urgent }, is_parity: false, rebuild: None };
        self.submit((title, group, column), disks, is_urgent, asker);
    }

    fn ask_with_parity(&mut self, now: Time, title: usize, group: usize, chosen: &[usize], is_urgent: bool) {
        let (data, block_time) = (self.library[title].shape().data(), self.setup.block_time);
        let want = |column: usize| Want {
            usual: now + block_time * column as u32,
            is_urgent: is_urgent && column == 0,
        };
        let wants = (0..data).filter(|&column| chosen[column] != column).map(want).collect();
        let rebuild = Rc::new(Rebuild { wants, missing: Cell::new(data) });

        let disks = self.disks_of(title, group);
        let mut reads: Vec<_> = chosen.iter().copied().zip(0..).collect();
        reads.sort_unstable();
        for (column, wanted) in reads {
            let (is_parity, want) = (column >= data, want(wanted));
            let asker = Asker { asked: now, want, is_parity, rebuild: Some(rebuild.clone()) };
            self.submit((title, group, column), vec![disks[column]], is_urgent, asker);
        }
    }

    fn submit(&mut self, block: BlockName, disks: Vec<usize>, is_urgent: bool, asker: Asker) {
        let now = asker.asked;
        let needed = match &asker.rebuild {
            Some(rebuild) if self.setup.staggers => asker.want.usual.min(rebuild.wants[0].usual),
            _ => now,
        };
        let due = Due { class: class_of(is_urgent), deadline: needed + self.setup.lead };
        let work = Work { due, disks, bytes: self.setup.block_bytes, read: Some(block) };
        match self.array.submit(now, work, asker) {
            Some(disk) => self.wake(now, disk),
            None => self.measures.fell_behind = true,
        }
    }

    fn wake(&mut self, now: Time, disk: usize) {
        if let Some(done) = self.array.wake(now, disk) {
            self.agenda.add(done, Event::Done(disk));
        }
    }

    fn finish(&mut self, now: Time, disk: usize) {
        for asker in self.array.finish(now, disk) {
            self.measures.fell_behind |= now - asker.asked > self.setup.patience;
            self.held.push(Reverse(asker.want.usual + self.setup.lead));
            if asker.asked >= self.counted_from {
                self.count(now, &asker);
            }
        }

        while self.held.peek().is_some_and(|&Reverse(plays)| plays <= now) {
            self.held.pop();
        }
        if (self.counted_from..self.end).contains(&now) {
            self.measures.held.add(self.held.len() as f64);
        }
        self.wake(now, disk);
    }

    fn count(&mut self, now: Time, asker: &Asker) {
        self.measures.reads.add((now - asker.asked).as_secs_f64());
        if !asker.is_parity {
            self.count_ready(now, asker.want);
        }
        if let Some(rebuild) = &asker.rebuild {
            rebuild.missing.set(rebuild.missing.get() - 1);
            if rebuild.missing.get() == 0 {
                rebuild.wants.iter().for_each(|&want| self.count_ready(now, want));
            }
        }
    }

    fn count_ready(&mut self, now: Time, want: Want) {
        let wait = (now - want.usual).as_secs_f64();
        self.measures.blocks.add(wait);
        if want.is_urgent {
            self.measures.starts.add(wait);
        }
    }
}

fn class_of(is_urgent: bool) -> Class {
    if is_urgent { Class::Start } else { Class::Stream }
}
