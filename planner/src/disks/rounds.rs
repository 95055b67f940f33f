//! Alemany and Thathachar's news server, which works in rounds of one block for each viewer.
//!
//! It has 50 disks that each read 5 blocks a round, and 100 clips of 30 blocks whose popularity follows
//! Zipf's law. A viewer whose clip ends asks for another 1 to 5 rounds later.

use matinee_model::Time;
use matinee_model::stripe::{Class, Due, PIECE_BYTES, Scheduler, Shape, Work};
use rand::Rng;
use rand::seq::SliceRandom;

use super::shelf::Shelf;
use super::tally::Tally;
use crate::PlanError;
use crate::seeds::{Random, Stream};
use crate::workload::Zipf;

const DISKS: usize = 50;
pub(crate) const READS_PER_ROUND: usize = 5;
pub(crate) const CAPACITY: usize = DISKS * READS_PER_ROUND;
const CLIPS: usize = 100;
const CLIP_BLOCKS: usize = 30;
pub(crate) const BLOCKS: usize = CLIPS * CLIP_BLOCKS;
const WARM_UP_ROUNDS: u64 = 600;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    /// The product's: `mirror`, or for one copy `segment` with segments of one block.
    Dealt,
    /// The paper's random striping: all copies shuffled over the disks, so two may share one.
    Shuffled,
    /// The paper's round-robin: each copy of a clip begins on a random disk.
    RoundRobin,
}

#[derive(Clone, Copy)]
pub(crate) struct NewsServer {
    pub placement: Placement,
    pub copies: u8,
    pub viewers: usize,
    /// Those that are counted.
    pub rounds: u64,
}

#[derive(Clone, Copy)]
struct Viewer {
    /// The round in which it asks for its clip.
    arrives: u64,
    /// Counted through the whole library.
    block: usize,
}

struct Crowd {
    viewers: Vec<Viewer>,
    popularity: Zipf,
    random: Random,
}

impl Crowd {
    fn new(viewers: usize, seed: u64) -> Self {
        let (popularity, mut random) = (Zipf::new(CLIPS, 1.0), Stream::Requests.of(seed));
        let viewer = |_| Viewer {
            arrives: random.random_range(0..CLIP_BLOCKS as u64),
            block: popularity.draw(&mut random) * CLIP_BLOCKS,
        };
        Self { viewers: (0..viewers).map(viewer).collect(), popularity, random }
    }

    fn advance(&mut self, viewer: usize, round: u64) {
        let viewer = &mut self.viewers[viewer];
        viewer.block += 1;
        if viewer.block.is_multiple_of(CLIP_BLOCKS) {
            viewer.arrives = round + self.random.random_range(1..=5);
            viewer.block = self.popularity.draw(&mut self.random) * CLIP_BLOCKS;
        }
    }
}

impl NewsServer {
    /// The share of blocks that are not read in their round, and so are skipped.
    pub fn missed(self, merges: bool, seed: u64) -> Result<f64, PlanError> {
        let (holders, mut crowd) = (self.holders(seed)?, Crowd::new(self.viewers, seed));
        let (mut wanted, mut served) = (0, 0);
        for round in 0..WARM_UP_ROUNDS + self.rounds {
            let watching: Vec<_> =
                (0..self.viewers).filter(|&viewer| crowd.viewers[viewer].arrives <= round).collect();
            // A round leaves nothing to the next, so the disks can sit out the warm-up.
            if round >= WARM_UP_ROUNDS {
                let mut scheduler = Scheduler::new(DISKS, merges);
                for &viewer in &watching {
                    let block = crowd.viewers[viewer].block;
                    submit(&mut scheduler, Class::Stream, block, holders[block].clone(), viewer);
                }
                wanted += watching.len();
                served += serve_round(&mut scheduler).len();
            }
            watching.into_iter().for_each(|viewer| crowd.advance(viewer, round));
        }
        Ok((wanted - served) as f64 / wanted.max(1) as f64)
    }

    /// The rounds until a first block has been read, where nothing is skipped and a new viewer waits
    /// behind those who are playing. Each viewer keeps to the copy that it began on.
    pub fn start_delays(self, seed: u64) -> Result<Tally, PlanError> {
        let (holders, mut crowd) = (self.holders(seed)?, Crowd::new(self.viewers, seed));
        let mut scheduler = Scheduler::new(DISKS, false);
        let (mut copies, mut delays) = (vec![0; self.viewers], Tally::default());
        for round in 0..WARM_UP_ROUNDS + self.rounds {
            for (viewer, &Viewer { block, .. }) in crowd.viewers.iter().enumerate() {
                if !block.is_multiple_of(CLIP_BLOCKS) {
                    submit(
                        &mut scheduler,
                        Class::Stream,
                        block,
                        vec![holders[block][copies[viewer]]],
                        viewer,
                    );
                }
            }
            for (viewer, &Viewer { block, arrives }) in crowd.viewers.iter().enumerate() {
                if arrives == round {
                    let disks = &holders[block];
                    let copy = (0..disks.len()).min_by_key(|&copy| scheduler.queued(disks[copy]));
                    copies[viewer] = copy.unwrap_or(0);
                    submit(&mut scheduler, Class::Bulk, block, vec![disks[copies[viewer]]], viewer);
                }
            }

            for viewer in serve_round(&mut scheduler) {
                let Viewer { block, arrives } = crowd.viewers[viewer];
                if block.is_multiple_of(CLIP_BLOCKS) && round >= WARM_UP_ROUNDS {
                    delays.add((round - arrives + 1) as f64);
                }
                crowd.advance(viewer, round);
            }
        }
        Ok(delays)
    }

    /// For each block of the library, the disk of each copy.
    fn holders(self, seed: u64) -> Result<Vec<Vec<usize>>, PlanError> {
        let (copies, mut random) = (usize::from(self.copies), Stream::Placement.of(seed));
        let disks: Vec<_> = match self.placement {
            Placement::Dealt => {
                let shape = if copies == 1 { Shape::Segment } else { Shape::Mirror(self.copies) };
                let title_blocks = CLIP_BLOCKS as u64;
                let shelf = Shelf { disks: DISKS, title_blocks, block_bytes: PIECE_BYTES, segment_blocks: 1 };
                let maps = shelf.deal([shape; CLIPS], seed)?;
                maps.iter().flat_map(|map| map.disks()).map(|&disk| usize::from(disk)).collect()
            }
            Placement::Shuffled => {
                let mut slots: Vec<_> = (0..BLOCKS * copies).map(|slot| slot % DISKS).collect();
                slots.shuffle(&mut random);
                slots
            }
            Placement::RoundRobin => {
                let mut disks = Vec::new();
                for _ in 0..CLIPS {
                    let firsts: Vec<_> = (0..copies).map(|_| random.random_range(0..DISKS)).collect();
                    for block in 0..CLIP_BLOCKS {
                        disks.extend(firsts.iter().map(|first| (first + block) % DISKS));
                    }
                }
                disks
            }
        };
        Ok(disks.chunks(copies).map(<[usize]>::to_vec).collect())
    }
}

fn submit(
    scheduler: &mut Scheduler<usize, usize>,
    class: Class,
    block: usize,
    disks: Vec<usize>,
    viewer: usize,
) {
    let work = Work { due: Due { class, deadline: Time::ORIGIN }, disks, bytes: 1, read: Some(block) };
    let queued = scheduler.submit(Time::ORIGIN, work, viewer);
    debug_assert!(queued.is_ok(), "a queue has room for every viewer");
}

/// The viewers who get their block.
fn serve_round(scheduler: &mut Scheduler<usize, usize>) -> Vec<usize> {
    let mut served = Vec::new();
    for disk in 0..DISKS {
        for _ in 0..scheduler.queued(disk).min(READS_PER_ROUND) {
            if let Some(started) = scheduler.start(Time::ORIGIN, disk, Class::Bulk) {
                scheduler.finish(Time::ORIGIN, &started, false);
                served.extend(started.askers);
            }
        }
    }
    served
}
