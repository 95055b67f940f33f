//! Whether a grant would fit, and which holder should feed it.

use std::cmp::Reverse;

use super::{Cluster, Grant, Node, NodeId, Title};
use crate::budget::Ask;
use crate::{Limit, Refusal, Time};

impl Cluster {
    /// The nodes that could feed a new viewer of `title`, were there room.
    pub fn holders<'a>(&'a self, title: &'a Title) -> impl Iterator<Item = &'a Node> {
        let open = title.replicas.iter().filter(|replica| replica.takes_viewers());
        open.map(|replica| self.node(replica.node)).filter(|node| node.is_reachable())
    }

    /// The nodes that could feed any part of `title`, were there room.
    pub fn sources<'a>(&'a self, title: &'a Title) -> impl Iterator<Item = &'a Node> {
        let complete = title.replicas.iter().filter(|replica| replica.is_complete());
        complete.map(|replica| self.node(replica.node)).filter(|node| node.is_reachable())
    }

    /// Says whether `source` could feed `home`, or else what is full.
    pub fn check_route(&self, source: NodeId, home: NodeId, ask: Ask, now: Time) -> Result<(), Refusal> {
        let (source, home) = (self.node(source), self.node(home));
        if !source.can_feed(home) || !home.is_reachable() {
            return Err(Refusal::NO_HOLDER);
        }

        source.bandwidth.check(ask, now, Limit::Bandwidth, Some(&source.name))?;
        if source.id != home.id {
            self.link.check(ask, now, Limit::Link, None)?;
            source.uplink.check(ask, now, Limit::Uplink, Some(&source.name))?;
            home.downlink.check(ask, now, Limit::Downlink, Some(&home.name))?;
        }
        Ok(())
    }

    /// Says whether every budget that `grant` would be charged to has room for it.
    pub fn check_grant(&self, grant: &Grant, ask: Ask, now: Time) -> Result<(), Refusal> {
        if grant.purpose.loads_home() {
            let home = self.node(grant.home);
            home.bandwidth.check(ask, now, Limit::Bandwidth, Some(&home.name))?;
        }
        self.check_route(grant.source, grant.home, ask, now)
    }

    /// The least loaded of `candidates` that can feed `home`. If none can, the refusal is that of the
    /// least loaded, which comes with it. An edge feeds another site only where no other candidate can.
    pub fn least_loaded<'a>(
        &self,
        candidates: impl Iterator<Item = &'a Node>,
        home: NodeId,
        ask: Ask,
        now: Time,
    ) -> Option<(NodeId, Result<(), Refusal>)> {
        let candidates = candidates.filter(|node| !node.is_edge || node.can_feed(self.node(home)));
        let checked = candidates.map(|node| (node, self.check_route(node.id, home, ask, now)));
        let (node, verdict) = checked.max_by_key(|(node, verdict)| {
            let spares_edges = !node.is_edge || node.id == home;
            (
                verdict.is_ok(),
                spares_edges,
                node.is_up(),
                node.bandwidth.spare(),
                Reverse(node.bandwidth.reserved()),
            )
        })?;
        Some((node.id, verdict))
    }
}
