//! Keeping the leader's ledger in step with the homes.
//!
//! Each viewer has one grant. It is local at the title's rate, or else remote at their feed's rate, with the rest
//! charged to their home.

use matinee_model::Rate;
use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose};
use matinee_model::engine::Request;
use matinee_model::home::{Command, ReaderId, Role};

use super::Simulation;
use super::viewers::{Viewer, ViewerId};

impl Simulation<'_> {
    pub(super) fn obey_homes(&mut self) {
        while let Some(node) = self.unsettled.pop() {
            for command in self.sites[node.0].home.take_commands() {
                self.obey(node, command);
            }
        }
    }

    /// A command for a reader that has been closed since is passed over.
    fn obey(&mut self, node: NodeId, command: Command) {
        let site = &mut self.sites[node.0];
        match command {
            Command::Rebook(reader) => match site.reading(reader) {
                Some(reading) if let Some(viewer) = reading.viewer => self.rebook(viewer),
                Some(reading) => self.rebook_keeper(reading.title, node),
                None => {}
            },
            Command::Ask(reader) => {
                if let Some(viewer) = site.reading(reader).and_then(|reading| reading.viewer) {
                    self.ask(viewer);
                }
            }
            Command::GiveUp(reader) => {
                if let Some(reading) = site.reading(reader).filter(|_| site.home.role(reader) == Role::Keeper)
                {
                    self.abandon(reading.title, node);
                }
            }
            Command::EndFeed(feed) => drop(site.sources.remove(&feed)),
            Command::Remove(..) => {}
        }
    }

    /// Makes a viewer's grant agree with their home's booking.
    pub(super) fn rebook(&mut self, id: ViewerId) {
        let Viewer { home, grant: Some(grant), reader: Some(reader), .. } = self.viewers[&id] else { return };
        let (site, cluster) = (&self.sites[home.0], self.engine.cluster());
        let Some(&old) = cluster.grant(grant) else { return };

        let booking = site.home.booking(reader);
        let (rate, source, at_home) = match booking.feed.zip(site.source_of(reader)) {
            Some((feed, source)) => (feed.rate, source, booking.at_home),
            // One who waits for a feed holds no more of the home's bandwidth than it has.
            None if site.home.is_short(reader) => {
                let held = if old.is_local() { old.rate } else { old.at_home };
                let most = Rate(held.0.saturating_add(cluster.node(home).bandwidth.spare().0));
                (booking.at_home.min(most), home, Rate::ZERO)
            }
            None => (booking.at_home, home, Rate::ZERO),
        };
        let new = Grant { rate, source, at_home, purpose: Purpose::Viewing, ..old };
        if new != old {
            self.engine.record(new);
        }
    }

    /// Asks the leader for a viewer's shortfall, if they have one, and adds what it grants to their feed.
    pub(super) fn ask(&mut self, id: ViewerId) {
        self.catch_up_viewer(id);
        let Viewer { home, reader: Some(reader), .. } = self.viewers[&id] else { return };
        let state = &self.sites[home.0].home;
        if state.shortfall(reader) == Rate::ZERO || self.is_cut(home) {
            return;
        }

        let is_short = state.is_short(reader);
        let request =
            Request { returning: true, is_optional: !is_short, ..self.request_for(id.asker(), home, reader) };
        let extra = self.engine.request(self.now, request).ok();
        let source = extra.and_then(|extra| self.source_for_both(reader, &extra));
        if let Some((extra, source)) = extra.zip(source) {
            self.fund(home, reader, extra.rate, source);
            self.rebook(id);
        } else if is_short {
            self.retry_soon(id);
        }
        self.engine.close(self.now, id.asker());
    }

    /// A source with room for the reader's feed and for `extra`, which the leader may have put elsewhere.
    fn source_for_both(&self, reader: ReaderId, extra: &Grant) -> Option<NodeId> {
        let site = &self.sites[extra.home.0];
        let Some((feed, source)) = site.home.booking(reader).feed.zip(site.source_of(reader)) else {
            return Some(extra.source);
        };
        if source == extra.source || self.spare_to_send(source) >= extra.rate {
            Some(source)
        } else {
            (self.spare_to_send(extra.source) >= feed.rate).then_some(extra.source)
        }
    }

    /// What of a node's bandwidth and uplink nobody has reserved.
    pub(super) fn spare_to_send(&self, node: NodeId) -> Rate {
        let node = self.engine.cluster().node(node);
        node.bandwidth.spare().min(node.uplink.spare())
    }

    /// Carries out a move, or undoes it if the viewer has gone or no longer has the grant that it was meant for.
    pub(super) fn switch(&mut self, from: GrantId, to: Grant) {
        let old = self.engine.cluster().grant(from).copied();
        let Some((id, old)) = self.watchers.get(&from).copied().zip(old.filter(|old| old.rate == to.rate))
        else {
            return self.engine.close(self.now, to.id);
        };
        let Viewer { home, reader, .. } = self.viewers[&id];
        let rate = self.film(to.title).rate;

        if to.is_local() {
            self.engine.record(Grant { rate, at_home: Rate::ZERO, ..to });
            self.release(id);
        } else if let Some(feed) = reader.and_then(|reader| self.sites[home.0].home.booking(reader).feed) {
            self.sites[home.0].sources.insert(feed.id, to.source);
            self.engine.record(Grant { at_home: old.at_home, ..to });
            self.viewer_mut(id).grant = Some(to.id);
            self.watchers.remove(&from);
            self.engine.close(self.now, from);
        } else if to.rate == rate {
            self.release(id);
            let reader = self.open_relayed(id);
            self.fund(home, reader, rate, to.source);
            self.viewer_mut(id).reader = Some(reader);
        } else {
            return self.engine.close(self.now, to.id);
        }
        self.viewer_mut(id).grant = Some(to.id);
        self.watchers.insert(to.id, id);
        self.outcome.moves += 1;
    }
}
