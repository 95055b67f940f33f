//! What room costs on a node, and whether a whole replica earns it.
//!
//! Room that no replica takes holds parts. A home evicts the parts whose next use is beyond its horizon, so the last
//! bytes that it keeps save one crossing of the link per horizon. That is the price of room, in the unit of
//! [`Worth`]: viewers per length. It is zero on a node that has room for all, or that keeps no parts.

use std::time::Duration;

use super::worth::Worth;

/// The lengths over which the price is averaged, since a horizon jumps with every eviction.
const MEMORY: f64 = 2.0;
/// The most that one report counts for, however long it has been since the last.
const MAX_WEIGHT: f64 = 0.1;
/// A horizon that is shorter than this many lengths says only that there is no room at all.
const LEAST_HORIZON: f64 = 0.01;
/// With this many viewers to a horizon, one gap in twelve is longer than it, and parts would be nearly the whole title.
const VIEWERS_PER_HORIZON: f64 = 2.5;

#[derive(Clone, Copy, Default)]
pub(super) struct Price(f64);

impl Price {
    /// Moves towards what `horizon` implies, which has held for `span` lengths of `length_s` each.
    pub fn follow(&mut self, horizon: Option<Duration>, length_s: f64, span: f64) {
        let lengths = horizon.map_or(f64::INFINITY, |horizon| horizon.as_secs_f64() / length_s);
        self.0 += (1.0 / lengths.max(LEAST_HORIZON) - self.0) * (span / MEMORY).min(MAX_WEIGHT);
    }

    pub fn scaled(self, share: f64) -> Self {
        Self(self.0 * share)
    }

    pub fn per_length(self) -> f64 {
        self.0
    }

    /// The local worth at which a replica is as good as parts.
    pub fn break_even(self) -> f64 {
        VIEWERS_PER_HORIZON * self.0
    }

    /// Whether a replica of this worth, times `margin`, does as much with its room as parts would.
    ///
    /// For the node's own viewers, parts are never worse: they are let go during those gaps between viewers that are
    /// longer than the horizon. Viewers come at random, so the share of such gaps is `exp(-viewers per horizon)`, and
    /// that share of a replica's price is wasted. A little waste is put up with, as a replica is also a copy and a
    /// source. More must be made good by relief, which parts cannot give.
    pub fn is_met_by(self, worth: Worth, margin: f64) -> bool {
        if self.0 == 0.0 {
            return true;
        }
        let wasted_share = (-margin * worth.local / self.0).exp() - (-VIEWERS_PER_HORIZON).exp();
        margin * worth.relief >= self.0 * wasted_share
    }
}
