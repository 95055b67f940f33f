//! The `demand` policy: each node stores what saves the most link, and fills it from bytes that it
//! relays anyway.
//!
//! `forecast` and `worth` say what a replica is worth, and `price` what its room would be worth to the home's parts.
//! `replacement` trades cheap replicas for dear ones or for parts, and `traffic` moves viewers to make the most of the
//! replicas that exist. Every span is counted in titles' lengths, and every step looks at a bounded number of things.

mod forecast;
mod price;
mod replacement;
mod scoreboard;
mod tally;
#[cfg(test)]
mod tests;
mod traffic;
mod worth;

use std::time::Duration;

use replacement::{Context, Replacement};
use rustc_hash::FxHashMap;
use traffic::Traffic;
use worth::{Estimator, Worth};

use super::{Arrival, Editor, Policy, Reason};
use crate::Version;
use crate::budget::Ask;
use crate::cluster::{Change, Cluster, Grant, NodeId, Purpose, ReplicaState};

/// The nodes that are compared as the target of a copy.
const TARGETS_PER_LOOK: usize = 16;
/// A holder that is full for less than this share of the time needs no copies made for it.
const PRESSED: f64 = 0.2;
/// What a copy takes from viewers: a stream at its source and one at its target.
const COPY_COST: f64 = 2.0;
/// The lengths for which a node that is short of room keeps nothing, once it has given a keep up. Its viewers may have
/// been promised that room, and would still have it at the next request.
const KEEP_PAUSE: f64 = 0.25;

pub(super) struct Demand {
    estimator: Estimator,
    replacement: Replacement,
    traffic: Traffic,
    /// The nodes that keep nothing for now, and until when.
    pauses: FxHashMap<NodeId, f64>,
    turn: usize,
}

impl Policy for Demand {
    fn arrived(&mut self, editor: &mut Editor<'_>, arrival: &Arrival) {
        let cluster = editor.cluster();
        let Some(title) = cluster.title(arrival.title) else { return };
        self.replacement.follow_settings(cluster);
        self.estimator.forecast.record(editor.now(), title, arrival.home);
        self.estimator.note_verdict(cluster, arrival);

        let (rate, first_holder) = (title.rate, title.replicas.first().map(|replica| replica.node));
        let relayed = arrival.verdict.as_ref().ok().filter(|grant| !grant.is_local());
        self.attend(editor, arrival.title, arrival.home, relayed);
        if let Ok(grant) = &arrival.verdict {
            self.traffic.admitted(editor.cluster(), grant, editor.now());
        }

        // Each arrival also attends to one other node, in turn. A title that is rising here is rising there
        // too, and room that is ready for it saves a viewing.
        self.turn = (self.turn + 1) % editor.cluster().nodes().len();
        let node = NodeId(self.turn);
        self.estimator.sample(editor.cluster(), node);
        self.attend(editor, arrival.title, node, None);
        let mut context = Context { estimator: &self.estimator, traffic: &mut self.traffic };
        self.replacement.yield_to_parts(editor, &mut context, node);
        self.traffic.bring_home(editor, node);

        if let Some(source) = arrival.verdict.as_ref().map(|grant| grant.source).ok().or(first_holder) {
            self.traffic.relieve(editor, source, rate);
        }
    }

    fn departed(&mut self, editor: &mut Editor<'_>, grant: &Grant) {
        self.estimator.forecast.advance(editor.now());
        self.pause_if_given_up(editor.cluster(), grant);
        if self.traffic.ended(grant) {
            return;
        }
        self.replacement.follow_settings(editor.cluster());
        self.copy_off_full_holder(editor, grant);
        self.traffic.bring_home(editor, grant.source);
    }

    fn expected_wait(&self, title: Version, home: NodeId) -> Option<Duration> {
        self.estimator.forecast.wait(title, home)
    }

    fn noticed(&mut self, editor: &mut Editor<'_>, change: Change) {
        self.replacement.notice(editor, change);
        let cluster = editor.cluster();
        match change {
            Change::Replica { title, node, state: ReplicaState::Complete } => {
                if let Some(title) = cluster.title(title) {
                    self.traffic.replica_completed(cluster, title, node);
                }
            }
            Change::TitleGone(title) => self.estimator.forecast.forget(title),
            _ => {}
        }
    }
}

impl Demand {
    pub fn new(cluster: &Cluster) -> Self {
        Self {
            estimator: Estimator::of(cluster),
            replacement: Replacement::of(cluster),
            traffic: Traffic::of(cluster),
            pauses: FxHashMap::default(),
            turn: 0,
        }
    }

    fn pause_if_given_up(&mut self, cluster: &Cluster, ended: &Grant) {
        let is_lacking =
            || cluster.title(ended.title).is_some_and(|title| title.replica(ended.home).is_none());
        if ended.purpose == Purpose::Keeping
            && is_lacking()
            && self.estimator.price(ended.home).per_length() > 0.0
        {
            self.pauses.insert(ended.home, self.estimator.forecast.clock() + KEEP_PAUSE);
        }
    }

    /// Has `node` keep `title` if it is relaying it and has the room, or else prepare the room.
    fn attend(&mut self, editor: &mut Editor<'_>, title: Version, node: NodeId, relayed: Option<&Grant>) {
        let mut context = Context { estimator: &self.estimator, traffic: &mut self.traffic };
        self.replacement.pursue(editor, &mut context, node);

        if self.pauses.get(&node).is_some_and(|&until| self.estimator.forecast.clock() < until) {
            return;
        }

        let cluster = editor.cluster();
        // A folder title stays as parts, so no replica is given up for it.
        let lacking = cluster.title(title).filter(|title| title.replica(node).is_none() && !title.is_folder);
        let Some(lacking) = lacking.filter(|_| cluster.node(node).is_up()) else { return };
        // Relief needs one more replica and not one on every node, so it counts only where a viewer has asked.
        let worth = self.estimator.worth(cluster, lacking, node);
        let worth = if relayed.is_some() { worth } else { Worth { relief: 0.0, ..worth } };
        if !self.estimator.price(node).is_met_by(worth, 1.0) {
            return;
        }

        if let Some(grant) = relayed
            && let Some(displaced) = self.replacement.take(editor, &context, title, node, worth.total())
        {
            let figures = [("local", worth.local), ("relief", worth.relief), ("displaced_worth", displaced)];
            editor.keep(grant.id, Reason::new("keep", &figures));
        } else {
            self.replacement.clear_for(editor, &mut context, title, node, worth.total());
        }
    }

    /// A full holder relays nothing, so nothing can be kept from it. The stream that `ended` has just
    /// freed there goes to a copy of its title, if that would save more viewers than it costs.
    fn copy_off_full_holder(&mut self, editor: &mut Editor<'_>, ended: &Grant) -> Option<()> {
        let (cluster, now) = (editor.cluster(), editor.now());
        if self.estimator.fullness(ended.source) < PRESSED || cluster.node(ended.source).is_edge {
            return None;
        }
        let title = cluster.title(ended.title).filter(|title| !title.is_being_copied())?;
        title.replica(ended.source)?;

        let ask = Ask::new(title.rate);
        let (before, after) = cluster.nodes().split_at(self.turn);
        let nodes = after.iter().chain(before).take(TARGETS_PER_LOOK);
        let able = nodes.filter(|node| {
            node.keeps_copies()
                && node.may_fill
                && node.bandwidth.spare_for(ask.priority, now) >= title.rate
                && title.replica(node.id).is_none()
                // A node can turn a keep down, but not a copy, so a copy takes no room that viewers may be promised.
                && (node.horizon.is_none() || node.free() < title.size)
                && cluster.check_route(ended.source, node.id, ask, now).is_ok()
        });
        let target = able.max_by_key(|node| node.bandwidth.spare().0 / u64::from(1 + node.copies_in))?.id;

        let relief = self.estimator.worth(cluster, title, target).relief;
        let worth = relief - COPY_COST / replacement::PAYBACK;
        if worth <= self.estimator.price(target).per_length() {
            return None;
        }
        let mut context = Context { estimator: &self.estimator, traffic: &mut self.traffic };
        let Some(displaced) = self.replacement.take(editor, &context, ended.title, target, worth) else {
            return self.replacement.clear_for(editor, &mut context, ended.title, target, worth);
        };
        let reason = Reason::new("relief", &[("relief", relief), ("displaced_worth", displaced)]);
        editor.copy(ended.title, ended.source, target, reason).then_some(())
    }
}
