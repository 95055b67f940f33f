//! The `lru` policy: what a caching proxy at each site would do.
//!
//! A home keeps whatever it relays. To make room it drops the idle spare replicas that its own viewers
//! asked for longest ago.

use super::spares::Spares;
use super::{Arrival, Policy, Reason, Steward};
use crate::cluster::{Change, Cluster, Grant, NodeId};
use crate::{Size, Version};

/// The most replicas that one arrival looks at.
const REPLICAS_PER_ARRIVAL: usize = 1024;

pub(super) struct Lru {
    spares: Spares,
}

impl Policy for Lru {
    fn arrived(&mut self, steward: &mut Steward<'_>, arrival: &Arrival) {
        self.spares.follow_settings(steward.cluster());
        let Some(title) = steward.cluster().title(arrival.title) else { return };

        let size = title.size;
        let held = title.replica(arrival.home).is_some();
        if held || arrival.verdict.as_ref().is_ok_and(|grant| self.keep(steward, grant, size)) {
            self.spares.send_to_back(arrival.title, arrival.home);
        }
    }

    fn noticed(&mut self, steward: &mut Steward<'_>, change: Change) {
        self.spares.notice(steward.cluster(), change);
    }
}

impl Lru {
    pub fn new(cluster: &Cluster) -> Self {
        Self { spares: Spares::of(cluster) }
    }

    fn keep(&self, steward: &mut Steward<'_>, grant: &Grant, size: Size) -> bool {
        let Some(victims) = self.victims(steward, grant.home, size) else { return false };
        let figures = |steward: &Steward<'_>| {
            let free = steward.cluster().node(grant.home).free();
            [("needed_bytes", size.0 as f64), ("free_bytes", free.0 as f64)]
        };

        for victim in victims {
            steward.remove(victim, grant.home, Reason::new("least-recent", &figures(steward)));
        }
        steward.keep(grant.id, Reason::new("relayed", &figures(steward)))
    }

    /// What must go for `size` to fit on `node`, if it can be made to.
    fn victims(&self, steward: &Steward<'_>, node: NodeId, size: Size) -> Option<Vec<Version>> {
        let cluster = steward.cluster();
        let mut missing = Some(cluster.node(node)).filter(|node| node.is_up())?.shortfall(size);
        let oldest = self.spares.on(node).take(REPLICAS_PER_ARRIVAL).filter_map(|title| cluster.title(title));
        let mut idle = oldest.filter(|title| steward.can_remove(title, node));

        let mut victims = Vec::new();
        while missing > 0 {
            let victim = idle.next()?;
            missing = missing.saturating_sub(victim.size.0);
            victims.push(victim.version);
        }
        Some(victims)
    }
}
