//! Which disk holds each block of a replica.
//!
//! The map is explicit, so reading depends on no generator and on no count of today's disks. Each disk
//! stores its blocks one after another, in the title's order.

use std::ops::Range;

use super::{PIECE_BYTES, Shape};

/// A stored block size beyond this is damage, and is not worth a buffer.
const MAX_BLOCK_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the map of blocks does not match the replica's size and disks")]
pub struct BadMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockMap {
    shape: Shape,
    size: u64,
    block_bytes: u64,
    /// Group by group: the disks of the data blocks, and then of those that protect them.
    disks: Vec<u8>,
    /// For each of those, how many earlier ones are on its disk.
    slots: Vec<u32>,
}

/// One stored block, or part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub disk: usize,
    /// Counted in the blocks' bytes that this disk holds.
    pub disk_offset: u64,
    /// Where its bytes are in the title. For parity, where the first of the blocks under it is.
    pub offset: u64,
    pub length: u64,
    pub is_parity: bool,
}

impl Place {
    /// The part that lies at `within` of the block, which may be empty.
    pub fn part(self, within: Range<u64>) -> Self {
        let length = within.end.min(self.length).saturating_sub(within.start);
        Self {
            disk_offset: self.disk_offset + within.start,
            offset: self.offset + within.start,
            length,
            ..self
        }
    }
}

impl BlockMap {
    /// Checks a stored map.
    pub fn new(
        shape: Shape,
        size: u64,
        block_bytes: u64,
        disks: Vec<u8>,
        disk_count: usize,
    ) -> Result<Self, BadMap> {
        let is_sound = (1..=MAX_BLOCK_BYTES).contains(&block_bytes)
            && block_bytes.is_multiple_of(PIECE_BYTES)
            && !matches!(shape, Shape::Mirror(..2) | Shape::Parity(..2))
            && size.div_ceil(block_bytes * shape.data() as u64) * shape.width() as u64 == disks.len() as u64;
        let repeats = |group: &[u8]| (1..group.len()).any(|index| group[..index].contains(&group[index]));
        if !is_sound || disks.chunks(shape.width()).any(repeats) {
            return Err(BadMap);
        }

        let mut counts = vec![0_u32; disk_count];
        let mut slots = Vec::with_capacity(disks.len());
        for &disk in &disks {
            let count = counts.get_mut(usize::from(disk)).ok_or(BadMap)?;
            slots.push(*count);
            *count += 1;
        }
        Ok(Self { shape, size, block_bytes, disks, slots })
    }

    pub fn shape(&self) -> Shape {
        self.shape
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

    /// The bytes on each of `disk_count` disks.
    pub fn bytes_on_disks(&self, disk_count: usize) -> Vec<u64> {
        let mut bytes = vec![0; disk_count];
        let whole_groups = &self.disks[..self.disks.len().saturating_sub(self.shape.width())];
        whole_groups.iter().for_each(|&disk| bytes[usize::from(disk)] += self.block_bytes);
        for place in self.size.checked_sub(1).into_iter().flat_map(|last| self.places(last)) {
            bytes[place.disk] += place.length;
        }
        bytes
    }

    /// The title's bytes that are in one group with `offset`.
    pub fn group_at(&self, offset: u64) -> Range<u64> {
        let start = offset - offset % self.group_bytes();
        start..self.size.min(start.saturating_add(self.group_bytes()))
    }

    /// Every block of the group at `offset`, the data first. Those past the title's end are empty.
    pub fn places(&self, offset: u64) -> Vec<Place> {
        let (group, width, data) = (self.group_at(offset), self.shape.width(), self.shape.data());
        let first = (offset / self.group_bytes()) as usize * width;
        let place = |column: usize| {
            let start = group.start + if column < data { column as u64 * self.block_bytes } else { 0 };
            Some(Place {
                disk: usize::from(*self.disks.get(first + column)?),
                disk_offset: u64::from(self.slots[first + column]) * self.block_bytes,
                offset: start,
                length: self.size.saturating_sub(start).min(self.block_bytes),
                is_parity: column == data && matches!(self.shape, Shape::Parity(_)),
            })
        };
        (0..width).filter_map(place).collect()
    }

    /// The start of `range`, as far as it lies in one block, at each place that has those very bytes.
    pub fn copies(&self, range: Range<u64>) -> Vec<Place> {
        let start = range.start - range.start % self.block_bytes;
        let places = self.places(start).into_iter().filter(|place| place.offset == start && !place.is_parity);
        places
            .map(|place| place.part(range.start - start..range.end.saturating_sub(start)))
            .filter(|part| part.length > 0)
            .collect()
    }

    /// The parts whose XOR, cut to its length, is `lost`. Empty if there is no parity.
    pub fn fellows(&self, lost: Place) -> Vec<Place> {
        let start = lost.offset % self.block_bytes;
        let others = self
            .places(lost.offset)
            .into_iter()
            .filter(|place| place.disk != lost.disk && matches!(self.shape, Shape::Parity(_)));
        // Whole pieces, since a short one at the title's end lies under a longer one of parity.
        let within = start..(start + lost.length).next_multiple_of(PIECE_BYTES);
        others.map(|place| place.part(within.clone())).filter(|part| part.length > 0).collect()
    }

    /// Whether all of the title can be read without the disks that are `gone`.
    pub fn survives(&self, gone: impl Fn(usize) -> bool) -> bool {
        let lost_in = |offset: u64| {
            self.places(offset).iter().filter(|place| place.length > 0 && gone(place.disk)).count()
        };
        (0..self.size)
            .step_by(self.group_bytes() as usize)
            .all(|offset| lost_in(offset) <= self.shape.tolerance())
    }

    fn group_bytes(&self) -> u64 {
        self.block_bytes * self.shape.data() as u64
    }
}

/// What `other` has beyond the end of `sum` is left out, and what it lacks counts as zeros.
pub fn xor_into(sum: &mut [u8], other: &[u8]) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| *sum ^= other);
}
