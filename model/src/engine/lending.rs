//! Sharing out the part of the link that nobody has reserved.
//!
//! Shares are max-min fair among streams, within the link, each sender's uplink and each receiver's
//! downlink. The senders enforce them.

use super::Engine;
use crate::budget::{Ask, Priority};
use crate::cluster::NodeId;
use crate::pacing::{Appetite, MIN_BULK_RATE};
use crate::{Rate, Time};

/// One node's wish to send another more than is reserved.
#[derive(Clone, Copy, Debug)]
pub struct Want {
    pub source: NodeId,
    pub home: NodeId,
    pub appetite: Appetite,
}

impl Engine {
    /// The rate lent to each of `wants`, in their order.
    pub fn lend(&mut self, now: Time, wants: &[Want]) -> Vec<Rate> {
        for want in wants.iter().filter(|want| want.appetite.starved > 0) {
            let asker = (want.source.0 as u64) << 32 | want.home.0 as u64;
            let rate = Rate(MIN_BULK_RATE.0 * u64::from(want.appetite.starved));
            let ask = Ask { asker, priority: Priority::StarvedBulk, rate };
            self.cluster.charge_line(want.source, want.home, |budget| budget.claim(ask, now));
        }

        let mut spare = vec![amount(self.cluster.link().spare())];
        spare.extend(
            self.cluster
                .nodes()
                .iter()
                .flat_map(|node| [node.uplink.spare(), node.downlink.spare()])
                .map(amount),
        );

        // Modest wants are met first. What they leave is shared again, so that they have room to grow.
        let mut shares = vec![0.0; wants.len()];
        fill(wants, &mut spare, &mut shares, |want| amount(want.appetite.ceiling));
        fill(wants, &mut spare, &mut shares, |_| f64::INFINITY);
        shares.into_iter().map(|share| Rate(share as u64)).collect()
    }

    /// Whether nothing limits what `source` sends, so that it need not ask.
    pub fn is_unmetered(&self, source: NodeId) -> bool {
        let downlinks = self.cluster.nodes().iter().map(|node| node.downlink.capacity());
        let own = [self.cluster.link().capacity(), self.cluster.node(source).uplink.capacity()];
        own.into_iter().chain(downlinks).all(|capacity| capacity == Rate::UNLIMITED)
    }
}

fn amount(rate: Rate) -> f64 {
    rate.limit().map_or(f64::INFINITY, |rate| rate as f64)
}

/// Raises every stream's share together, and fixes each want's as it meets its ceiling or a full budget.
fn fill(wants: &[Want], spare: &mut [f64], shares: &mut [f64], ceiling: impl Fn(&Want) -> f64) {
    let budgets = |want: &Want| [0, 1 + 2 * want.source.0, 2 + 2 * want.home.0];
    let streams = |want: &Want| f64::from(want.appetite.streams.max(1));

    let mut open: Vec<_> = wants.iter().enumerate().collect();
    while !open.is_empty() {
        let mut sharers = vec![0.0; spare.len()];
        for (_, want) in &open {
            budgets(want).into_iter().for_each(|budget| sharers[budget] += streams(want));
        }
        let levels: Vec<_> = spare.iter().zip(&sharers).map(|(spare, sharers)| spare / sharers).collect();
        let level_of = |want: &Want| {
            budgets(want).into_iter().map(|budget| levels[budget]).fold(f64::INFINITY, f64::min)
        };
        let level = open.iter().map(|(_, want)| level_of(want)).fold(f64::INFINITY, f64::min);

        let is_sated = |want: &Want| ceiling(want) < level * streams(want);
        let any_sated = open.iter().any(|(_, want)| is_sated(want));
        open.retain(|&(index, want)| {
            let fixed = if any_sated { is_sated(want) } else { level_of(want) <= level };
            if fixed {
                let share = ceiling(want).min(level * streams(want));
                shares[index] += share;
                for budget in budgets(want) {
                    spare[budget] = if spare[budget].is_finite() {
                        (spare[budget] - share).max(0.0)
                    } else {
                        spare[budget]
                    };
                }
            }
            !fixed
        });
    }
}
