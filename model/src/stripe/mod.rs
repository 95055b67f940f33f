//! Which of a node's disks holds each block of a replica.
//!
//! The map is explicit, so reading depends on no generator and on no count of today's disks. Each disk
//! stores its blocks one after another, in the title's order.

use std::ops::Range;

/// The most bytes under one checksum. Blocks are whole numbers of pieces.
pub const PIECE_BYTES: u64 = 64 * 1024;
pub const MAX_DISKS: usize = 255;
const MAX_BLOCK_BYTES: u64 = 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the map of blocks does not match the replica's size and disks")]
pub struct BadMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockMap {
    size: u64,
    block_bytes: u64,
    disks: Vec<u8>,
    /// For each block, how many earlier blocks are on its disk.
    slots: Vec<u32>,
}

/// A run of a title's bytes that lies together on one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub disk: usize,
    /// Counted in the title's bytes that this disk holds.
    pub disk_offset: u64,
    pub length: u64,
}

impl BlockMap {
    /// Deals `size` bytes over disks in proportion to the room on each, which is round-robin where they
    /// have the same. `first` varies the disk that starts, so that titles' openings are spread.
    pub fn deal(size: u64, room: &[u64], first: usize) -> Result<Self, BadMap> {
        // Small titles get small blocks, so that they too are spread over every disk.
        let even_block = size / (room.len().max(1) as u64 * 8);
        let block_bytes = even_block.clamp(PIECE_BYTES, MAX_BLOCK_BYTES).next_power_of_two();
        let total: i128 = room.iter().map(|&room| i128::from(room)).sum();

        let mut owed = vec![0_i128; room.len()];
        let mut disks = Vec::new();
        for _ in 0..size.div_ceil(block_bytes) {
            owed.iter_mut().zip(room).for_each(|(owed, &room)| *owed += i128::from(room));
            let in_turn = (0..room.len()).map(|step| (first % room.len() + step) % room.len());
            let disk = in_turn.rev().max_by_key(|&disk| owed[disk]).ok_or(BadMap)?;
            owed[disk] -= total;
            disks.push(u8::try_from(disk).map_err(|_| BadMap)?);
        }
        Self::new(size, block_bytes, disks, room.len())
    }

    /// Checks a stored map, in which `disks` has the disk of each block.
    pub fn new(size: u64, block_bytes: u64, disks: Vec<u8>, disk_count: usize) -> Result<Self, BadMap> {
        if block_bytes == 0
            || !block_bytes.is_multiple_of(PIECE_BYTES)
            || size.div_ceil(block_bytes) != disks.len() as u64
        {
            return Err(BadMap);
        }

        let mut counts = vec![0_u32; disk_count];
        let mut slots = Vec::with_capacity(disks.len());
        for &disk in &disks {
            let count = counts.get_mut(usize::from(disk)).ok_or(BadMap)?;
            slots.push(*count);
            *count += 1;
        }
        Ok(Self { size, block_bytes, disks, slots })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn block_bytes(&self) -> u64 {
        self.block_bytes
    }

    pub fn disks(&self) -> &[u8] {
        &self.disks
    }

    /// Where the start of `range` lies, and how much of the range lies with it.
    pub fn locate(&self, range: Range<u64>) -> Option<Extent> {
        let block = usize::try_from(range.start / self.block_bytes).ok()?;
        let within = range.start % self.block_bytes;
        let length = range.end.min(self.size).checked_sub(range.start).filter(|&length| length > 0)?;
        Some(Extent {
            disk: self.disks[block].into(),
            disk_offset: u64::from(self.slots[block]) * self.block_bytes + within,
            length: length.min(self.block_bytes - within),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn equal_disks_take_turns_and_unequal_ones_fill_together() {
        assert_eq!(BlockMap::deal(5 * PIECE_BYTES, &[9, 9, 9], 1).unwrap().disks(), [1, 2, 0, 1, 2]);

        let map = BlockMap::deal(400 << 20, &[3, 1, 0], 0).unwrap();
        let blocks_on = |disk| map.disks().iter().filter(|&&other| other == disk).count();
        assert_eq!([0, 1, 2].map(blocks_on), [300, 100, 0]);
    }

    #[test]
    fn a_stored_map_that_does_not_add_up_is_refused() {
        assert_eq!(BlockMap::new(PIECE_BYTES + 1, PIECE_BYTES, vec![0], 1), Err(BadMap));
        assert_eq!(BlockMap::new(1, PIECE_BYTES, vec![1], 1), Err(BadMap));
        assert_eq!(BlockMap::new(1, 0, vec![0], 1), Err(BadMap));
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn every_byte_has_a_place_of_its_own_and_no_disk_has_a_gap(
            size in 0..(40_u64 << 20),
            room in prop::collection::vec(1..100_u64, 1..=32),
            first: usize,
            step in 10_000..2_000_000_u64,
        ) {
            let map = BlockMap::deal(size, &room, first).unwrap();
            let mut filled = vec![0; room.len()];
            let mut offset = 0;
            while let Some(extent) = map.locate(offset..offset + step) {
                prop_assert_eq!(extent.disk_offset, filled[extent.disk]);
                filled[extent.disk] += extent.length;
                offset += extent.length;
            }
            prop_assert_eq!(offset, size);
        }
    }
}
