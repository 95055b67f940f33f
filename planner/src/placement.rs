//! Where titles are when a run starts: their copies, dealt to the nodes in random order.
//!
//! The order is random because any regular one would line up with the titles' popularity.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use matinee_model::Size;
use matinee_model::cluster::Capacity;
use rand::Rng;
use rand::seq::SliceRandom;

use crate::PlanError;
use crate::seeds::{Random, Stream};
use crate::workload::Film;

pub(crate) fn deal(
    library: &[Film],
    nodes: &[Capacity],
    copies: u8,
    seed: u64,
) -> Result<Vec<Vec<usize>>, PlanError> {
    let copies = usize::from(copies).min(nodes.len());
    let mut random = Stream::Placement.of(seed);
    let mut order: Vec<_> = (0..library.len()).collect();
    order.shuffle(&mut random);
    if let Some(holders) = deal_in_order(library, &order, nodes, copies, &mut random) {
        return Ok(holders);
    }

    // Unequal titles pack tighter when the large ones go first.
    order.sort_by_key(|&title| Reverse(library[title].size()));
    deal_in_order(library, &order, nodes, copies, &mut random).ok_or_else(|| PlanError::LibraryTooLarge {
        needed: Size(Film::total_size(library).0.saturating_mul(copies as u64)),
        storage: Size(nodes.iter().fold(0, |sum, node| sum.saturating_add(node.storage.0))),
    })
}

/// Gives each title to the nodes that are least full for their size.
fn deal_in_order(
    library: &[Film],
    order: &[usize],
    nodes: &[Capacity],
    copies: usize,
    random: &mut Random,
) -> Option<Vec<Vec<usize>>> {
    let mut used = vec![0_u64; nodes.len()];
    let mut place_in_line = |node: usize, used: u64| {
        let fullness = (u128::from(used) << 64) / u128::from(nodes[node].storage.0.max(1));
        Reverse((fullness, random.random::<u32>(), node))
    };
    let mut line: BinaryHeap<_> = (0..nodes.len()).map(|node| place_in_line(node, 0)).collect();

    let mut holders = vec![Vec::new(); library.len()];
    for &title in order {
        let size = library[title].size().0;
        let mut called = Vec::new();
        while holders[title].len() < copies {
            let Reverse((_, _, node)) = line.pop()?;
            if size <= nodes[node].storage.0 - used[node] {
                used[node] += size;
                holders[title].push(node);
            }
            called.push(node);
        }
        line.extend(called.into_iter().map(|node| place_in_line(node, used[node])));
    }
    Some(holders)
}
