//! Making a group's protecting blocks from its data, and its data from any of its blocks that are enough.
//!
//! Both work on any stretch that lies at the same place in each block and begins on a piece's boundary. A block that is
//! shorter than the others counts as if it went on with zeros.

use std::borrow::Cow;

use super::Shape;

/// Only for blocks of a multiple of this length does the Reed-Solomon library promise the same bytes in every version.
const REED_SOLOMON_UNIT: usize = 64;

impl Shape {
    /// The length of the blocks that protect data whose longest block has `bytes`.
    pub fn protecting_bytes(self, bytes: u64) -> u64 {
        match self {
            Self::DoubleParity(_) => bytes.next_multiple_of(REED_SOLOMON_UNIT as u64),
            _ => bytes,
        }
    }

    /// The blocks that follow `data` in its group.
    pub fn protect(self, data: &[impl AsRef<[u8]>]) -> Vec<Vec<u8>> {
        let longest = data.iter().map(|block| block.as_ref().len()).max().unwrap_or(0);
        let length = self.protecting_bytes(longest as u64) as usize;
        match self {
            Self::DoubleParity(_) if length > 0 => {
                let blocks = (0..self.data()).map(|column| data.get(column).map_or(&[][..], AsRef::as_ref));
                reed_solomon_simd::encode(self.data(), 2, blocks.map(|block| padded(block, length)))
                    .expect("the blocks are few, and of one even length")
            }
            // The XOR of one block is a copy of it.
            _ => vec![xor(data.iter().map(AsRef::as_ref), length); self.tolerance()],
        }
    }

    /// The data blocks that are absent from a group's `blocks`, each after its place there and perhaps with zeros at its
    /// end. `None` if too few are present.
    pub fn recover(self, blocks: &[Option<impl AsRef<[u8]>>]) -> Option<Vec<(usize, Vec<u8>)>> {
        let present: Vec<_> = blocks
            .iter()
            .enumerate()
            .filter_map(|(column, block)| Some((column, block.as_ref()?.as_ref())))
            .collect();
        let (enough, length) =
            (present.get(..self.data())?, present.iter().map(|(_, block)| block.len()).max()?);
        let absent = (0..self.data()).filter(|&column| blocks[column].is_none());

        if !matches!(self, Self::DoubleParity(_)) || length == 0 {
            return Some(
                absent.map(|column| (column, xor(enough.iter().map(|&(_, block)| block), length))).collect(),
            );
        }
        let length = self.protecting_bytes(length as u64) as usize;
        let (data, parity): (Vec<_>, Vec<_>) = enough
            .iter()
            .map(|&(column, block)| (column, padded(block, length)))
            .partition(|&(column, _)| column < self.data());
        let parity = parity.into_iter().map(|(column, block)| (column - self.data(), block));
        Some(reed_solomon_simd::decode(self.data(), 2, data, parity).ok()?.into_iter().collect())
    }
}

fn xor<'a>(mut blocks: impl Iterator<Item = &'a [u8]>, length: usize) -> Vec<u8> {
    let mut sum = Vec::with_capacity(length);
    sum.extend_from_slice(blocks.next().unwrap_or_default());
    sum.resize(length, 0);
    blocks.for_each(|block| sum.iter_mut().zip(block).for_each(|(sum, byte)| *sum ^= byte));
    sum
}

fn padded(block: &[u8], length: usize) -> Cow<'_, [u8]> {
    match length - block.len() {
        0 => block.into(),
        lacking => [block, &vec![0; lacking]].concat().into(),
    }
}
