//! A node's failure, and the repairs that follow it.

use std::time::Duration;

use matinee_model::cluster::{Grant, NodeId, NodeState};

use super::{Event, Simulation};

/// How often the live leader looks for repairs to start.
const ROUND: Duration = Duration::from_millis(500);
/// Rounds that start nothing are the slowest part of a run. After this many in a row, they come only
/// this many times in a title's length, until one starts a repair again.
const EAGER_ROUNDS: u32 = 600;
const SLOW_ROUNDS_PER_LENGTH: u32 = 100;

impl Simulation<'_> {
    pub(super) fn fail(&mut self, node: NodeId) {
        let own = self.grants_that(|grant| grant.home == node);
        self.engine.set_node_state(self.now, node, NodeState::Down { since: self.now });
        for grant in own {
            self.fillings.remove(&(grant.title, node));
            self.displace(grant.id);
        }
        self.cut_grants(|grant| grant.source == node);
        self.after(ROUND, Event::Maintain);
    }

    /// Ends the viewings and copies whose source is gone.
    pub(super) fn cut_grants(&mut self, is_lost: impl Fn(&Grant) -> bool) {
        for grant in self.grants_that(is_lost) {
            if grant.purpose.fills_replica() {
                self.abandon(grant);
            } else {
                self.displace(grant.id);
            }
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

    fn grants_that(&self, matches: impl Fn(&Grant) -> bool) -> Vec<Grant> {
        let mut grants: Vec<_> = self.engine.cluster().grants().copied().filter(matches).collect();
        grants.sort_by_key(|grant| grant.id);
        grants
    }
}
