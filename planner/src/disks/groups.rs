//! Chen, Huang, Chen and Lee's server: eight groups of disks, full of titles, that carry 20 streams each.

use matinee_model::stripe::{PIECE_BYTES, Shape};

use super::shelf::Shelf;
use crate::PlanError;
use crate::seeds::{Stream, exponential};
use crate::workload::Zipf;

const GROUPS: usize = 8;
const GROUP_STREAMS: u32 = 20;
pub(crate) const CAPACITY: u32 = GROUPS as u32 * GROUP_STREAMS;
const GROUP_BLOCKS: u64 = 80_000;
/// About a second of play. Requests are looked at this often.
const TICK_BLOCKS: usize = 4;
/// Titles' lengths that are not counted.
const WARM_UP_LENGTHS: usize = 3;

/// Titles are placed in order of popularity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    /// The product's `segment`, with segments of this many blocks.
    Segments(u64),
    /// Whole titles, dealt round and round.
    RoundRobin,
    /// Whole titles, with every other round dealt backwards.
    BackAndForth,
    /// Whole titles, with each round beginning one group further on.
    Shifted,
}

/// "80-20" is `Skew(80)`: that percentage of requests are for the remaining percentage of titles.
#[derive(Clone, Copy)]
pub(crate) struct Skew(pub u32);

impl Skew {
    /// Knuth's reading of such a rule.
    pub fn exponent(self) -> f64 {
        let share = f64::from(self.0) / 100.0;
        1.0 - share.ln() / (1.0 - share).ln()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    pub refused: f64,
    /// The mean share of all groups' streams that is in use.
    pub used: f64,
}

pub(crate) struct GroupedServer {
    /// For each title, the group that it is read from in each tick.
    routes: Vec<Vec<u8>>,
}

impl GroupedServer {
    pub fn new(placement: Placement, title_blocks: u64) -> Result<Self, PlanError> {
        let titles = (GROUPS as u64 * GROUP_BLOCKS / title_blocks) as usize;
        let whole = |group_of: fn(usize, usize) -> usize| {
            let route = |rank| {
                vec![group_of(rank / GROUPS, rank % GROUPS) as u8; title_blocks as usize / TICK_BLOCKS]
            };
            (0..titles).map(route).collect()
        };

        let routes = match placement {
            Placement::RoundRobin => whole(|_, turn| turn),
            Placement::BackAndForth => whole(|lap, turn| if lap % 2 == 0 { turn } else { GROUPS - 1 - turn }),
            Placement::Shifted => whole(|lap, turn| (lap + turn) % GROUPS),
            Placement::Segments(segment_blocks) => {
                let shelf = Shelf { disks: GROUPS, title_blocks, block_bytes: PIECE_BYTES, segment_blocks };
                let maps = shelf.deal(vec![Shape::Segment; titles], 0)?;
                maps.iter().map(|map| map.disks().iter().copied().step_by(TICK_BLOCKS).collect()).collect()
            }
        };
        Ok(Self { routes })
    }

    /// The standard deviation of the groups' expected loads, over their mean.
    pub fn imbalance(&self, skew: Skew) -> f64 {
        let mut loads = [0.0; GROUPS];
        for (rank, route) in self.routes.iter().enumerate() {
            let popularity = (rank as f64 + 1.0).powf(-skew.exponent());
            route.iter().for_each(|&group| loads[usize::from(group)] += popularity);
        }
        let mean = loads.iter().sum::<f64>() / GROUPS as f64;
        (loads.iter().map(|load| (load - mean).powi(2)).sum::<f64>() / GROUPS as f64).sqrt() / mean
    }

    /// Poisson arrivals offer `load` times the capacity, and about `requests` of them are counted. One is
    /// admitted if each group will have room for it when its time comes.
    pub fn traffic(&self, skew: Skew, load: f64, requests: u64, seed: u64) -> Traffic {
        let (popularity, mut random) =
            (Zipf::new(self.routes.len(), skew.exponent()), Stream::Requests.of(seed));
        let length = self.routes[0].len();
        let gap = length as f64 / (load * f64::from(CAPACITY));
        let counted = WARM_UP_LENGTHS * length..WARM_UP_LENGTHS * length + (requests as f64 * gap) as usize;

        let mut booked = vec![[0_u32; GROUPS]; counted.end + length];
        let (mut time, mut asked, mut refused) = (0.0, 0_u32, 0_u32);
        while (time as usize) < counted.end {
            let (tick, route) = (time as usize, &self.routes[popularity.draw(&mut random)]);
            let mut ahead = booked[tick..].iter().zip(route);
            let fits = ahead.all(|(streams, &group)| streams[usize::from(group)] < GROUP_STREAMS);
            if fits {
                let ahead = booked[tick..].iter_mut().zip(route);
                ahead.for_each(|(streams, &group)| streams[usize::from(group)] += 1);
            }
            if counted.contains(&tick) {
                asked += 1;
                refused += u32::from(!fits);
            }
            time += exponential(&mut random, gap);
        }

        let carried: f64 = booked[counted.clone()].iter().flatten().copied().map(f64::from).sum();
        Traffic {
            refused: f64::from(refused) / f64::from(asked.max(1)),
            used: carried / (counted.len() as f64 * f64::from(CAPACITY)),
        }
    }
}
