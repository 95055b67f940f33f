//! Choosing the disks of a new replica's blocks. Each disk gets its share by the room that it has.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::{BadMap, BlockMap, PIECE_BYTES, Shape};

/// About a second of a feature film: enough to be worth a seek, and little to hold for each viewer.
pub fn block_bytes_for(size: u64) -> u64 {
    (size / 2048).clamp(PIECE_BYTES, 8 * PIECE_BYTES).next_power_of_two()
}

/// Deals one title after another over the same disks.
#[derive(Clone, Debug, Default)]
pub struct Dealer {
    /// The segments that each disk has had, less its share of them.
    dealt: Vec<f64>,
}

impl Dealer {
    /// Deals `size` bytes. A segment is `segment_bytes`, or one block if that is more, and `seed` decides
    /// the other shapes.
    pub fn deal(
        &mut self,
        shape: Shape,
        size: u64,
        block_bytes: u64,
        segment_bytes: u64,
        room: &[u64],
        seed: u64,
    ) -> Result<BlockMap, BadMap> {
        let is_possible = block_bytes > 0 && room.len() <= super::MAX_DISKS;
        let shares = shape.shares(room).filter(|_| is_possible).ok_or(BadMap)?;
        let groups = size.div_ceil(block_bytes * shape.data() as u64);
        let disks = match shape {
            Shape::Segment => self.in_turn(groups, segment_bytes.div_ceil(block_bytes).max(1), &shares),
            _ => at_random(groups, shape.width(), &shares, seed),
        };
        BlockMap::new(shape, size, block_bytes, disks, room.len())
    }

    /// Each segment goes to the disk that is furthest behind. On equal disks that is round-robin, with each
    /// title going on where the one before stopped.
    fn in_turn(&mut self, blocks: u64, segment_blocks: u64, shares: &[f64]) -> Vec<u8> {
        self.dealt.resize(shares.len(), 0.0);
        let mut disks = Vec::new();
        while (disks.len() as u64) < blocks {
            // Rounded, so that disks whose room differs by a little still take turns.
            let lead = |disk: usize| ((self.dealt[disk] - shares[disk]) * 1e3).round() as i64;
            let Some(disk) =
                (0..shares.len()).filter(|&disk| shares[disk] > 0.0).min_by_key(|&disk| lead(disk))
            else {
                break;
            };
            self.dealt.iter_mut().zip(shares).for_each(|(dealt, share)| *dealt -= share);
            self.dealt[disk] += 1.0;
            disks
                .resize(blocks.min((disks.len() as u64).saturating_add(segment_blocks)) as usize, disk as u8);
        }
        disks
    }
}

/// Each group takes the disks that are furthest behind, give or take a random block. On equal disks that is
/// one random permutation after another, so a title loads them evenly even over a short stretch.
fn at_random(groups: u64, width: usize, shares: &[f64], seed: u64) -> Vec<u8> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut owed = vec![0.0; shares.len()];
    let mut disks = Vec::new();
    for _ in 0..groups {
        owed.iter_mut().zip(shares).for_each(|(owed, share)| *owed += share);
        let open = (0..shares.len()).filter(|&disk| shares[disk] > 0.0);
        let mut line: Vec<_> = open.map(|disk| (owed[disk] + random.random::<f64>(), disk)).collect();
        line.sort_by(|one, other| other.0.total_cmp(&one.0));
        line.truncate(width);
        line.shuffle(&mut random);
        for (_, disk) in line {
            owed[disk] -= 1.0;
            disks.push(disk as u8);
        }
    }
    disks
}
