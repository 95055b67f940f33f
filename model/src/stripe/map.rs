//! Which disk holds each block of a replica.
//!
//! The map is explicit, so reading depends on no generator and on no count of today's disks. Each disk has a
//! row of slots, which a new replica fills in the title's order. Blocks that move there later take any that are vacant.

use std::ops::Range;

use super::{Move, PIECE_BYTES, Shape};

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
    /// For each of those, its slot on its disk.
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
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// The title's own bytes, which a mirror has several times.
    Data,
    Parity,
    SecondParity,
}

impl Place {
    pub fn is_parity(self) -> bool {
        self.role != Role::Data
    }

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
            && !matches!(shape, Shape::Mirror(..2) | Shape::Parity(..2) | Shape::DoubleParity(..2))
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

    /// The same for one whose blocks have moved.
    pub fn in_slots(self, slots: Vec<u32>) -> Result<Self, BadMap> {
        let mut taken: Vec<_> = self.disks.iter().zip(&slots).collect();
        taken.sort_unstable();
        // A block takes the first slot that is vacant, and no disk has two blocks of one group.
        let is_sound = slots.len() == self.disks.len()
            && taken.windows(2).all(|pair| pair[0] != pair[1])
            && slots.iter().all(|&slot| (slot as usize) < slots.len());
        if is_sound { Ok(Self { slots, ..self }) } else { Err(BadMap) }
    }

    /// The map once `moves` have been made, with each disk at the number that `renumber` gives it.
    pub fn after(&self, moves: &[Move], renumber: impl Fn(usize) -> usize) -> Self {
        let mut map = self.clone();
        for &Move { block, to, .. } in moves {
            (map.disks[block], map.slots[block]) =
                (to.disk as u8, (to.disk_offset / self.block_bytes) as u32);
        }
        map.disks.iter_mut().for_each(|disk| *disk = renumber(usize::from(*disk)) as u8);
        map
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

    /// `None` while each disk has its blocks in the title's order, with no gap.
    pub fn slots(&self) -> Option<&[u32]> {
        let mut counts = [0; 256];
        let mut is_next = |(&disk, &slot): (&u8, &u32)| {
            let count = &mut counts[usize::from(disk)];
            std::mem::replace(count, *count + 1) == slot
        };
        (!self.disks.iter().zip(&self.slots).all(&mut is_next)).then_some(&self.slots)
    }

    /// The slots of `disk` that have no block, in order and without end.
    pub fn vacant_slots(&self, disk: usize) -> impl Iterator<Item = u64> + use<> {
        let own = self.disks.iter().zip(&self.slots).filter(|&(&own, _)| usize::from(own) == disk);
        let taken: std::collections::BTreeSet<_> = own.map(|(_, &slot)| u64::from(slot)).collect();
        (0..).filter(move |slot| !taken.contains(slot))
    }

    /// Where the last block ends on each of `disk_count` disks.
    pub fn ends_on_disks(&self, disk_count: usize) -> Vec<u64> {
        let (mut ends, whole) = (vec![0; disk_count], self.disks.len().saturating_sub(self.shape.width()));
        let of_whole_groups = self.disks[..whole]
            .iter()
            .zip(&self.slots)
            .map(|(&disk, &slot)| (usize::from(disk), (u64::from(slot) + 1) * self.block_bytes));
        let last_group = self.size.checked_sub(1).into_iter().flat_map(|last| self.places(last));
        let of_last = last_group
            .filter(|place| place.length > 0)
            .map(|place| (place.disk, place.disk_offset + place.length));
        of_whole_groups.chain(of_last).for_each(|(disk, end)| ends[disk] = end.max(ends[disk]));
        ends
    }

    /// Where each group begins in the title.
    pub fn groups(&self) -> impl Iterator<Item = u64> + use<> {
        (0..self.size).step_by(self.group_bytes() as usize)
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
            let length = self.size.saturating_sub(start).min(self.block_bytes);
            Some(Place {
                disk: usize::from(*self.disks.get(first + column)?),
                disk_offset: u64::from(self.slots[first + column]) * self.block_bytes,
                offset: start,
                length: if column < data { length } else { self.shape.protecting_bytes(length) },
                role: match column.checked_sub(data).filter(|_| self.shape.has_parity()) {
                    None => Role::Data,
                    Some(0) => Role::Parity,
                    Some(_) => Role::SecondParity,
                },
            })
        };
        (0..width).filter_map(place).collect()
    }

    /// The start of `range`, as far as it lies in one block, at each place that has those very bytes.
    pub fn copies(&self, range: Range<u64>) -> Vec<Place> {
        let start = range.start - range.start % self.block_bytes;
        let places =
            self.places(start).into_iter().filter(|place| place.offset == start && !place.is_parity());
        places
            .map(|place| place.part(range.start - start..range.end.saturating_sub(start)))
            .filter(|part| part.length > 0)
            .collect()
    }

    /// What lies beside `part` in every block of its group, which for some may be nothing. Any of them can be made from
    /// the others.
    pub fn row(&self, part: Place) -> Vec<Place> {
        // Whole pieces, since a short one at the title's end lies under a longer one of parity.
        let start = part.offset % self.block_bytes;
        let within = start..(start + part.length).next_multiple_of(PIECE_BYTES);
        self.places(part.offset).into_iter().map(|place| place.part(within.clone())).collect()
    }

    /// Whether all of the title can be read without the disks that are `gone`.
    pub fn survives(&self, gone: impl Fn(usize) -> bool) -> bool {
        let lost_in = |offset: u64| {
            self.places(offset).iter().filter(|place| place.length > 0 && gone(place.disk)).count()
        };
        self.groups().all(|offset| lost_in(offset) <= self.shape.tolerance())
    }

    pub fn group_bytes(&self) -> u64 {
        self.block_bytes * self.shape.data() as u64
    }
}
