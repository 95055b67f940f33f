//! Equal titles, laid out on equal disks.

use matinee_model::stripe::{BadMap, BlockMap, Dealer, Shape};
use rand::Rng;
use rand::seq::index;

use crate::PlanError;
use crate::seeds::Stream;

#[derive(Clone, Copy)]
pub(super) struct Shelf {
    pub disks: usize,
    pub title_blocks: u64,
    pub block_bytes: u64,
    pub segment_blocks: u64,
}

impl Shelf {
    /// One title in each of `shapes`, dealt in that order as a node deals them.
    pub fn deal(
        self,
        shapes: impl IntoIterator<Item = Shape>,
        seed: u64,
    ) -> Result<Vec<BlockMap>, PlanError> {
        let (mut dealer, mut random) = (Dealer::default(), Stream::Placement.of(seed));
        let room = vec![1 << 40; self.disks];
        let segment_bytes = self.segment_blocks.min(self.title_blocks) * self.block_bytes;

        let deal =
            |shape| dealer.deal(shape, self.size(), self.block_bytes, segment_bytes, &room, random.random());
        shapes.into_iter().map(deal).collect::<Result<_, _>>().map_err(unfit)
    }

    /// A baseline: every group draws its disks independently, so a title loads them less evenly.
    pub fn scatter(
        self,
        shapes: impl IntoIterator<Item = Shape>,
        seed: u64,
    ) -> Result<Vec<BlockMap>, PlanError> {
        let mut random = Stream::Placement.of(seed);
        let scatter = |shape: Shape| {
            let groups = 0..self.title_blocks.div_ceil(shape.data() as u64);
            let disks =
                groups.flat_map(|_| index::sample(&mut random, self.disks, shape.width().min(self.disks)));
            let disks = disks.map(|disk| disk as u8).collect();
            BlockMap::new(shape, self.size(), self.block_bytes, disks, self.disks)
        };
        shapes.into_iter().map(scatter).collect::<Result<_, _>>().map_err(unfit)
    }

    fn size(self) -> u64 {
        self.title_blocks * self.block_bytes
    }
}

fn unfit(_: BadMap) -> PlanError {
    PlanError::OutOfRange { what: "the number of disks", range: "enough for the layout, and at most 255" }
}
