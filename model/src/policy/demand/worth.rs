//! What a replica is worth: the viewers per length whom it keeps off the link or saves from a refusal.
//!
//! A viewing moves as many bytes as its title has, so this is also the bytes saved per byte stored, and
//! titles of any size can be compared by it.

use super::forecast::Forecast;
use super::price::Price;
use super::traffic::NODE_RESERVE;
use crate::cluster::{Cluster, NodeId, Title};
use crate::policy::Arrival;
use crate::{Limit, Refusal};

/// The lengths over which a node's fullness is averaged.
const FULLNESS_MEMORY: f64 = 1.0;
/// The requests over which the causes of refusals are averaged.
const REFUSAL_MEMORY: f64 = 2000.0;
/// Parts save the link, and feed no other site. So room has its whole price up to the first share in each of these, and is
/// free for replicas from the second: of all requests, those that find every holder full while their own home is not;
/// and of the refusals, those that are a holder's and not the link's.
const STRANDED: (f64, f64) = (0.035, 0.045);
const HOLDERS_BLAME: (f64, f64) = (0.75, 0.9);
/// How many times better placed a newer replica must be for an older one to go first.
const MIGRATION_MARGIN: f64 = 2.0;
/// A worth or a price, in viewers per length, that is as good as none.
const NEGLIGIBLE: f64 = 1e-4;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Worth {
    /// The node's own viewers.
    pub local: f64,
    /// Viewers who would find every other holder full.
    pub relief: f64,
}

impl Worth {
    pub fn total(self) -> f64 {
        self.local + self.relief
    }
}

#[derive(Clone, Copy, Default)]
struct Fullness {
    /// The share of the time for which the node could take no more viewers.
    full: f64,
    /// The share for which it had room to spare. When every node is nearly always full, another replica
    /// would only change who is refused.
    slack: f64,
    updated: f64,
}

#[derive(Default)]
pub(super) struct Estimator {
    pub forecast: Forecast,
    fullness: Vec<Fullness>,
    prices: Vec<Price>,
    link_refusals: f64,
    bandwidth_refusals: f64,
    /// The share of recent requests that a replica at their own home would have saved from a full holder.
    stranded: f64,
}

impl Estimator {
    pub fn of(cluster: &Cluster) -> Self {
        Self { forecast: Forecast::of(cluster), ..Self::default() }
    }

    pub fn note_verdict(&mut self, cluster: &Cluster, arrival: &Arrival) {
        self.link_refusals *= 1.0 - 1.0 / REFUSAL_MEMORY;
        self.bandwidth_refusals *= 1.0 - 1.0 / REFUSAL_MEMORY;
        self.stranded *= 1.0 - 1.0 / REFUSAL_MEMORY;
        match arrival.verdict {
            Err(Refusal { limit: Limit::Link | Limit::Downlink, .. }) => self.link_refusals += 1.0,
            Err(Refusal { limit: Limit::Bandwidth | Limit::Uplink, .. }) => {
                let spare = cluster.node(arrival.home).bandwidth.spare_streams(self.forecast.typical_rate());
                self.bandwidth_refusals += 1.0;
                self.stranded += f64::from(spare >= NODE_RESERVE) / REFUSAL_MEMORY;
            }
            _ => {}
        }
    }

    /// Notes whether `node` is full at this moment, and what its room costs.
    pub fn sample(&mut self, cluster: &Cluster, node: NodeId) {
        self.fullness.resize(cluster.nodes().len(), Fullness::default());
        let (clock, rate) = (self.forecast.clock(), self.forecast.typical_rate());
        let holder = cluster.node(node);
        let spare = holder.bandwidth.spare_streams(rate).min(holder.uplink.spare_streams(rate));

        let fullness = &mut self.fullness[node.0];
        self.prices.resize(cluster.nodes().len(), Price::default());
        self.prices[node.0].follow(holder.horizon, self.forecast.length_s(), clock - fullness.updated);

        let weight = ((clock - fullness.updated) / FULLNESS_MEMORY).min(0.1);
        fullness.full += (f64::from(spare < 1.0) - fullness.full) * weight;
        fullness.slack += (f64::from(spare >= NODE_RESERVE) - fullness.slack) * weight;
        fullness.updated = clock;
    }

    pub fn price(&self, node: NodeId) -> Price {
        let left = |(from, to): (f64, f64), share: f64| ((to - share) / (to - from)).clamp(0.0, 1.0);
        let share = left(STRANDED, self.stranded).min(left(HOLDERS_BLAME, self.holders_blame()));
        self.prices.get(node.0).copied().unwrap_or_default().scaled(share)
    }

    pub fn fullness(&self, node: NodeId) -> f64 {
        self.fullness.get(node.0).map_or(0.0, |fullness| fullness.full)
    }

    /// The share of recent refusals that were a holder's and not the link's. A viewer whom a full holder
    /// turns away is a loss only as far as no other viewer wants their place on the link.
    fn holders_blame(&self) -> f64 {
        self.bandwidth_refusals / (self.bandwidth_refusals + self.link_refusals + 1.0)
    }

    /// Whether the replica on `node` is one of the title's oldest, and a newer one should go first.
    ///
    /// Removing it would leave a required copy on the newer one's node for good. If that happened by chance, some
    /// nodes would come to have no room for their own viewers. So it is done only where the title is clearly better
    /// placed: more wanted, or on cheaper room.
    pub fn should_stay(&self, cluster: &Cluster, title: &Title, node: NodeId) -> bool {
        let mut holders = title
            .replicas
            .iter()
            .map(|replica| replica.node)
            .filter(|&holder| cluster.node(holder).keeps_copies());
        let oldest = holders.by_ref().take(cluster.copies_of(title));
        let is_among_oldest = oldest.filter(|&holder| holder == node).count() > 0;
        let Some(newest) = holders.next_back().filter(|_| is_among_oldest) else { return false };

        let local = |node| self.forecast.expected(title.version, node).here + NEGLIGIBLE;
        let value = |node| local(node) / (self.price(node).per_length() + NEGLIGIBLE);
        value(newest) < MIGRATION_MARGIN * value(node)
    }

    /// The worth of a replica of `title` on `node`, whether it is there yet or not.
    pub fn worth(&self, cluster: &Cluster, title: &Title, node: NodeId) -> Worth {
        let expected = self.forecast.expected(title.version, node);
        let slack = self.fullness.get(node.0).map_or(0.0, |fullness| fullness.slack);
        let mut relief = expected.everywhere * self.holders_blame() * slack;
        for other in title.replicas.iter().filter(|replica| replica.node != node && !replica.closed) {
            if relief < expected.here / 100.0 {
                return Worth { local: expected.here, relief: 0.0 };
            }
            if cluster.node(other.node).is_reachable() {
                relief *= self.fullness(other.node);
            }
        }
        Worth { local: expected.here, relief }
    }
}
