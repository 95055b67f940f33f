//! Replicas being filled, each by a reader at its home: a copy on a feed of its own, or a keeper on viewers' feeds.

use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose, ReplicaState};
use matinee_model::home::{ReaderId, Role, TrackId};
use matinee_model::{Rate, Version};

use super::Simulation;
use super::viewers::Viewer;

/// A viewer who is ahead of their source's copy by less than this share of the title stays with it.
const NEAR_FRONTIER: f64 = 0.03;

pub(super) struct Filling {
    /// A keeper's has no rate, unless it has been left a feed.
    grant: GrantId,
    reader: ReaderId,
    filled_bytes: u64,
    /// It takes viewers once it has this many.
    usable_bytes: u64,
}

impl Simulation<'_> {
    pub(super) fn start_copy(&mut self, grant: Grant) {
        let Grant { title, home, .. } = grant;
        let size = self.film(title).size().0;

        let filling = if grant.purpose == Purpose::Keeping {
            // The viewer's feed may change hands, so the replica stands on a grant of its own.
            let own = Grant::new(self.next_grant(), title, Rate::ZERO, home, home, Purpose::Keeping);
            self.engine.record(own);
            if let Some(&viewing) = self.engine.cluster().grant(grant.id) {
                self.engine.record(Grant { purpose: Purpose::Viewing, ..viewing });
            }
            let reader = self.open(home, None, self.opening(TrackId::whole(title), Role::Keeper));
            Filling { grant: own.id, reader, filled_bytes: 0, usable_bytes: 0 }
        } else {
            let reader = self.open(home, None, self.opening(TrackId::whole(title), Role::Copy));
            self.fund(home, reader, grant.rate, grant.source);
            let share = if grant.purpose == Purpose::Copy { self.scenario.early_acceptance.0 } else { 1.0 };
            Filling { grant: grant.id, reader, filled_bytes: 0, usable_bytes: (size as f64 * share) as u64 }
        };
        self.fillings.insert((title, home), filling);
        // The home may turn a keep down. If not, it must know of the room that has gone before it promises any more.
        self.obey_homes();
        self.outcome.copies += u64::from(self.fillings.contains_key(&(title, home)));
        self.grow_replica(title, home);
        self.review(home);
    }

    /// Writes what has come to the title's replica at `node`, if one is being filled.
    pub(super) fn grow_replica(&mut self, title: Version, node: NodeId) {
        let Some(filling) = self.fillings.get_mut(&(title, node)) else { return };
        let home = &mut self.sites[node.0].home;
        let before = std::mem::replace(&mut filling.filled_bytes, home.readable(filling.reader).end);
        let written = filling.filled_bytes.saturating_sub(before);
        self.outcome.written_bytes = self.outcome.written_bytes.saturating_add(written);
        home.advance(self.now, filling.reader, filling.filled_bytes);
        if filling.filled_bytes >= filling.usable_bytes {
            home.set_in_replica(filling.reader, filling.filled_bytes);
            self.engine.set_replica(self.now, title, node, Some(ReplicaState::Usable));
        }
    }

    /// Grows the replicas at `node` and completes those that are whole.
    pub(super) fn fill_replicas(&mut self, node: NodeId) {
        if self.fillings.is_empty() {
            return;
        }
        let fillers = self.sites[node.0].readings.iter().filter(|reading| reading.viewer.is_none());
        for title in fillers.map(|reading| reading.title).collect::<Vec<_>>() {
            self.grow_replica(title, node);
            if self.frontier(title, node) == Some(self.film(title).size().0) {
                self.complete(title, node);
            }
        }
    }

    /// Finds a complete replica for each viewer who has got ahead of the unfinished one that feeds them.
    pub(super) fn keep_behind_copies(&mut self) {
        let mut overtakers = Vec::new();
        for (&(title, node), filling) in &self.fillings {
            let near = (self.film(title).size().0 as f64 * NEAR_FRONTIER) as u64;
            let grants = self.engine.cluster().title(title).into_iter().flat_map(|title| title.readers(node));
            overtakers.extend(grants.filter_map(|grant| self.watchers.get(&grant)).filter(|id| {
                let Viewer { home, playhead, .. } = self.viewers[id];
                home != node && playhead.position(self.now) > filling.filled_bytes.saturating_add(near)
            }));
        }
        overtakers.sort_unstable();
        for id in overtakers {
            self.note_overtaking(id);
            self.lose_source(id);
        }
    }

    /// Books the feed that a keeper has been left.
    pub(super) fn rebook_keeper(&mut self, title: Version, node: NodeId) {
        let (Some(filling), site) = (self.fillings.get(&(title, node)), &self.sites[node.0]) else { return };
        let feed = site.home.booking(filling.reader).feed.zip(site.source_of(filling.reader));
        if let Some(((feed, source), &grant)) = feed.zip(self.engine.cluster().grant(filling.grant)) {
            self.engine.record(Grant { rate: feed.rate, source, ..grant });
        }
    }

    /// The replica's viewers read it directly from now on, as far as the home has bandwidth.
    fn complete(&mut self, title: Version, node: NodeId) {
        let Some(filling) = self.fillings.remove(&(title, node)) else { return };
        self.engine.set_replica(self.now, title, node, Some(ReplicaState::Complete));
        self.close(node, filling.reader);

        let rate = self.film(title).rate;
        let readings = self.sites[node.0].readings.iter().filter(|reading| reading.title == title);
        for id in readings.filter_map(|reading| reading.viewer).collect::<Vec<_>>() {
            let cluster = self.engine.cluster();
            let Some(&old) = self.viewers[&id].grant.and_then(|grant| cluster.grant(grant)) else { continue };
            let held = if old.is_local() { old.rate } else { old.at_home };
            if cluster.node(node).bandwidth.spare() >= rate.less(held) {
                self.engine.record(Grant { rate, source: node, at_home: Rate::ZERO, ..old });
                if let Some(reader) = self.viewer_mut(id).reader.take() {
                    self.close(node, reader);
                }
            }
        }
        self.engine.close(self.now, filling.grant);
    }

    /// Ends a copy that cannot go on. Those whom it fed look for another source.
    pub(super) fn abandon(&mut self, title: Version, node: NodeId) {
        self.catch_up(node, title);
        let Some(filling) = self.fillings.remove(&(title, node)) else { return };
        self.sites[node.0].home.set_in_replica(filling.reader, 0);
        self.close(node, filling.reader);
        self.engine.set_replica(self.now, title, node, None);
        self.engine.close(self.now, filling.grant);
        self.cut_feeds(Some(title), node);
    }

    /// The bytes that a replica has, if it is still being filled.
    pub(super) fn frontier(&self, title: Version, node: NodeId) -> Option<u64> {
        let has_unfinished = self.engine.cluster().node(node).unfinished > 0;
        has_unfinished
            .then(|| self.fillings.get(&(title, node)))
            .flatten()
            .map(|filling| filling.filled_bytes)
    }

    /// Whether some unfinished replica of the title, elsewhere than at `home`, has not reached `offset`.
    pub(super) fn is_past_a_copy(&self, title: Version, home: NodeId, offset: u64) -> bool {
        let replicas = self.engine.cluster().title(title).into_iter().flat_map(|title| &title.replicas);
        let mut unfinished = replicas.filter(|replica| !replica.is_complete() && replica.node != home);
        unfinished.any(|replica| self.frontier(title, replica.node).is_some_and(|frontier| frontier < offset))
    }
}
