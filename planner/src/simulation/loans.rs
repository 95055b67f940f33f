//! Sharing out the capacity that nobody has reserved, over one step.
//!
//! The leader lends to each pair of nodes, max-min fairly by its number of feeds. The home then gives a pair's loan to
//! the feeds with the least lead.

use std::ops::Range;

use matinee_model::cluster::NodeId;
use matinee_model::home::FeedId;

/// Each round shares out what those who were sated or blocked left of the one before. Little is left after these.
const ROUNDS: usize = 4;

/// A feed that wants more than its grant brings. Amounts are in bytes.
pub(super) struct Borrower {
    pub home: NodeId,
    pub source: NodeId,
    pub feed: FeedId,
    /// What its grant brings. The loan goes on from there.
    pub granted: Range<u64>,
    pub lead_s: f64,
    pub bytes_per_s: f64,
    pub appetite: f64,
    pub loan: f64,
}

/// In bytes: of the link, and of each node for sending and for receiving.
pub(super) struct Spare {
    pub link: f64,
    pub outward: Vec<f64>,
    pub inward: Vec<f64>,
}

/// Sets each borrower's loan. Those of one home must be next to each other.
pub(super) fn share(mut spare: Spare, borrowers: &mut [Borrower]) {
    for _ in 0..ROUNDS {
        if !share_evenly(&mut spare, borrowers) {
            break;
        }
    }
    for at_home in borrowers.chunk_by_mut(|a, b| a.home == b.home) {
        at_home.sort_unstable_by_key(|borrower| (borrower.source, borrower.feed));
        for pair in at_home.chunk_by_mut(|a, b| a.source == b.source).filter(|pair| pair.len() > 1) {
            give_to_least_leads(pair);
        }
    }
}

/// Gives each an equal part of the tightest of its three budgets. Returns whether another round could give more.
fn share_evenly(spare: &mut Spare, borrowers: &mut [Borrower]) -> bool {
    let is_open = |borrower: &Borrower, spare: &Spare| {
        let least = spare.outward[borrower.source.0].min(spare.inward[borrower.home.0]);
        least.min(borrower.appetite - borrower.loan) >= 1.0
    };
    let mut open: Vec<_> = borrowers.iter_mut().filter(|borrower| is_open(borrower, spare)).collect();
    let mut sharers = vec![(0.0, 0.0); spare.outward.len()];
    for borrower in &open {
        sharers[borrower.source.0].0 += 1.0;
        sharers[borrower.home.0].1 += 1.0;
    }

    let of_link = spare.link / open.len() as f64;
    let parts = sharers.iter().zip(spare.outward.iter().zip(&spare.inward));
    let parts: Vec<_> =
        parts.map(|(sharers, (outward, inward))| (outward / sharers.0, inward / sharers.1)).collect();
    for borrower in &mut open {
        let part = of_link.min(parts[borrower.source.0].0).min(parts[borrower.home.0].1);
        let bytes = part.min(borrower.appetite - borrower.loan);
        borrower.loan += bytes;
        spare.link -= bytes;
        spare.outward[borrower.source.0] -= bytes;
        spare.inward[borrower.home.0] -= bytes;
    }
    !open.is_empty() && spare.link >= open.len() as f64
}

/// Pools the loans, and raises the shortest leads to one level with them.
fn give_to_least_leads(pair: &mut [Borrower]) {
    let mut pool: f64 = pair.iter().map(|borrower| borrower.loan).sum();
    pair.iter_mut().for_each(|borrower| borrower.loan = 0.0);
    let full_s = |borrower: &Borrower| borrower.lead_s + borrower.appetite / borrower.bytes_per_s;

    // From one level at which a borrower joins or is sated to the next, the same ones rise together.
    let mut level_s = f64::NEG_INFINITY;
    while pool >= 1.0 {
        let (mut next_s, mut rising_bytes_per_s) = (f64::INFINITY, 0.0);
        for borrower in pair.iter() {
            if borrower.lead_s > level_s {
                next_s = next_s.min(borrower.lead_s);
            } else if full_s(borrower) > level_s {
                next_s = next_s.min(full_s(borrower));
                rising_bytes_per_s += borrower.bytes_per_s;
            }
        }
        if next_s.is_infinite() {
            break;
        }
        if rising_bytes_per_s > 0.0 {
            let needed = (next_s - level_s) * rising_bytes_per_s;
            next_s = if needed > pool { level_s + pool / rising_bytes_per_s } else { next_s };
            pool -= needed;
        }
        level_s = next_s;
    }
    for borrower in pair {
        borrower.loan = ((level_s - borrower.lead_s) * borrower.bytes_per_s).clamp(0.0, borrower.appetite);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each borrower is a home, a source, a lead and an appetite, at one byte a second.
    fn loans(link: f64, outward: [f64; 3], wants: &[(usize, usize, f64, f64)]) -> Vec<f64> {
        let borrower = |(feed, &(home, source, lead_s, appetite))| Borrower {
            home: NodeId(home),
            source: NodeId(source),
            feed: FeedId(feed),
            granted: 0..0,
            lead_s,
            bytes_per_s: 1.0,
            appetite,
            loan: 0.0,
        };
        let mut borrowers: Vec<_> = (0..).zip(wants).map(borrower).collect();
        share(Spare { link, outward: outward.into(), inward: vec![1e9; 3] }, &mut borrowers);
        borrowers.iter().map(|borrower| borrower.loan.round()).collect()
    }

    #[test]
    fn what_a_sated_feed_or_a_full_source_leaves_goes_to_the_others() {
        let wants = [(0, 1, 0.0, 100.0), (0, 2, 0.0, 5000.0), (1, 0, 0.0, 5000.0)];
        assert_eq!(loans(900.0, [1e9; 3], &wants), [100.0, 400.0, 400.0]);
        assert_eq!(loans(900.0, [1e9, 1e9, 50.0], &wants), [100.0, 50.0, 750.0]);
    }

    #[test]
    fn a_pairs_loan_goes_to_the_least_leads() {
        let wants = [(0, 1, 0.0, 20.0), (0, 1, 10.0, 500.0), (0, 1, 50.0, 500.0), (0, 1, 300.0, 500.0)];
        assert_eq!(loans(80.0, [1e9; 3], &wants), [20.0, 50.0, 10.0, 0.0]);
    }
}
