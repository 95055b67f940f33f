//! Questions that only policies ask of the ledger.

use crate::budget::Budget;
use crate::cluster::{Cluster, Node, NodeId, Replica};
use crate::{Rate, Size};

impl Node {
    /// The bytes that must be removed before `size` more will fit.
    pub(super) fn shortfall(&self, size: Size) -> u64 {
        self.used.0.saturating_add(size.0).saturating_sub(self.storage.0)
    }
}

impl Replica {
    /// Whether it takes viewers wherever in the title they are.
    pub(super) fn takes_any_viewer(&self) -> bool {
        self.is_complete() && !self.closed
    }
}

impl Budget {
    /// How many more streams of `rate` would fit.
    pub(super) fn spare_streams(&self, rate: Rate) -> f64 {
        self.spare().0 as f64 / rate.0.max(1) as f64
    }
}

impl Cluster {
    /// How many more streams of `rate` could reach `home` from other nodes.
    pub(super) fn spare_streams_into(&self, home: NodeId, rate: Rate) -> f64 {
        self.link().spare_streams(rate).min(self.node(home).downlink.spare_streams(rate))
    }
}
