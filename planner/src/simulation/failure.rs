//! A node's failure, and the repairs that follow it.

use std::time::Duration;

use matinee_model::Version;
use matinee_model::cluster::{Grant, NodeId, NodeState};

use super::viewers::{Viewer, ViewerId};
use super::{Event, Simulation};

/// How often the live leader looks for repairs to start.
const ROUND: Duration = Duration::from_millis(500);
/// Rounds that start nothing are the slowest part of a run. After this many in a row, they come only
/// this many times in a title's length, until one starts a repair again.
const EAGER_ROUNDS: u32 = 600;
const SLOW_ROUNDS_PER_LENGTH: u32 = 100;

impl Simulation<'_> {
    /// The node's parts survive, as its replicas do.
    pub(super) fn fail(&mut self, node: NodeId) {
        self.flow();
        self.carry_out();
        let own = self.grants_that(|grant| grant.home == node);
        self.engine.set_node_state(self.now, node, NodeState::Down { since: self.now });
        for grant in own.iter().filter(|grant| grant.purpose.fills_replica()) {
            self.abandon(grant.title, node);
        }

        let viewers: Vec<_> = own.iter().filter_map(|grant| self.watchers.get(&grant.id).copied()).collect();
        viewers.iter().for_each(|&viewer| self.release(viewer));
        self.cut_feeds(None, node);
        viewers.iter().for_each(|&viewer| self.after(Duration::ZERO, Event::Retries(viewer)));
        self.after(ROUND, Event::Maintain);
    }

    /// Ends the feeds from `source`, of one title or of all.
    pub(super) fn cut_feeds(&mut self, title: Option<Version>, source: NodeId) {
        self.obey_homes();
        let cluster = self.engine.cluster();
        let lost = match title.and_then(|title| cluster.title(title)) {
            Some(title) => title.readers(source).filter_map(|grant| cluster.grant(grant).copied()).collect(),
            None => self.grants_that(|grant| grant.source == source),
        };
        for grant in lost.iter().filter(|grant| !grant.is_local()) {
            if grant.purpose.fills_replica() {
                self.abandon(grant.title, grant.home);
            } else if let Some(&viewer) = self.watchers.get(&grant.id) {
                self.lose_source(viewer);
            }
        }
    }

    /// Ends a viewer's feed, and has them ask for another. Meanwhile they play on from their lead.
    pub(super) fn lose_source(&mut self, id: ViewerId) {
        self.catch_up_viewer(id);
        let Viewer { home, reader: Some(reader), .. } = self.viewers[&id] else { return };
        let state = &mut self.sites[home.0].home;
        if let Some(feed) = state.booking(reader).feed {
            state.end_feed(self.now, feed.id);
            self.unsettled.push(home);
            self.obey_homes();
            self.ask(id);
        }
    }

    /// One round of upkeep. There is another as long as any title is short of copies.
    pub(super) fn maintain(&mut self) {
        let grants = self.engine.cluster().grants().len();
        self.engine.maintain(self.now);
        let cluster = self.engine.cluster();
        self.idle_rounds =
            if cluster.grants().len() > grants { 0 } else { self.idle_rounds.saturating_add(1) };

        if cluster.short(None).next().is_some() {
            let slow = ROUND.max(self.scenario.film.length / SLOW_ROUNDS_PER_LENGTH);
            self.after(if self.idle_rounds < EAGER_ROUNDS { ROUND } else { slow }, Event::Maintain);
        }
    }

    pub(super) fn grants_that(&self, matches: impl Fn(&Grant) -> bool) -> Vec<Grant> {
        let mut grants: Vec<_> = self.engine.cluster().grants().copied().filter(matches).collect();
        grants.sort_by_key(|grant| grant.id);
        grants
    }
}
