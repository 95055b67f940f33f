//! An outage of the link or of one site's line, and what it costs.
//!
//! Feeds that cross the cut keep their grants and bring nothing, and their viewers play on from their leads. One whose
//! source is cut off moves to another holder, if there is one with room.

use matinee_model::Rate;
use matinee_model::cluster::{Capacity, Grant, NodeId, Settings};

use super::viewers::Viewer;
use super::{OutageCost, Simulation};

impl Simulation<'_> {
    pub(super) fn begin_outage(&mut self) {
        self.flow();
        self.carry_out();
        self.set_outage(true);

        let mut cost = OutageCost::default();
        let is_across = |grant: &Grant| {
            grant.source != grant.home && (self.is_cut(grant.home) || self.is_cut(grant.source))
        };
        for grant in self.grants_that(is_across) {
            let Some(&id) = self.watchers.get(&grant.id) else { continue };
            self.viewer_mut(id).plays_through = Some(true);
            cost.viewers += 1;
            if !self.is_cut(grant.home) {
                self.change_source(grant);
            }
        }
        self.outcome.outage = Some(OutageCost { played_through: cost.viewers, ..cost });
    }

    pub(super) fn end_outage(&mut self) {
        self.flow();
        self.carry_out();
        self.set_outage(false);

        self.viewers.values_mut().for_each(|viewer| viewer.plays_through = None);
        // Those who could not ask across the cut come before any new viewer.
        for grant in self.grants_that(|_| true) {
            if let Some(&viewer) = self.watchers.get(&grant.id) {
                self.ask(viewer);
            }
        }
    }

    /// Whether no video can reach or leave `node` just now.
    pub(super) fn is_cut(&self, node: NodeId) -> bool {
        self.is_in_outage
            && self.scenario.outage.is_some_and(|outage| outage.node.is_none_or(|cut| cut == node.0))
    }

    pub(super) fn count_in_outage(&mut self, home: NodeId, is_admitted: bool) {
        let is_cut = self.is_cut(home);
        if let Some(cost) = self.outcome.outage.as_mut().filter(|_| is_cut) {
            cost.requests += 1;
            cost.refused += u64::from(!is_admitted);
        }
    }

    /// Tells the leader, so that it grants nothing across the cut.
    fn set_outage(&mut self, is_in_outage: bool) {
        self.is_in_outage = is_in_outage;
        match self.scenario.outage.and_then(|outage| outage.node) {
            Some(node) => {
                let usual = self.scenario.nodes[node];
                let cut = Capacity { uplink: Rate::ZERO, downlink: Rate::ZERO, ..usual };
                self.engine.set_capacity(NodeId(node), if is_in_outage { cut } else { usual });
            }
            None => {
                let link = if is_in_outage { Rate::ZERO } else { self.scenario.link };
                self.engine.configure(self.now, Settings { link, ..*self.engine.cluster().settings() });
            }
        }
    }

    /// A link grant belongs to its home, so only the new source needs room.
    fn change_source(&mut self, grant: Grant) -> Option<()> {
        let id = *self.watchers.get(&grant.id)?;
        let Viewer { home, reader, .. } = self.viewers[&id];
        let cluster = self.engine.cluster();
        let others =
            cluster.sources(cluster.title(grant.title)?).map(|node| node.id).filter(|&node| node != home);
        let source = others.max_by_key(|&node| self.spare_to_send(node))?;
        let feed = self.sites[home.0].home.booking(reader?).feed?;
        if self.spare_to_send(source) >= feed.rate && !self.is_cut(source) {
            self.sites[home.0].sources.insert(feed.id, source);
            self.rebook(id);
        }
        Some(())
    }
}
