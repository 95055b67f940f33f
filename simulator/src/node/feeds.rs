//! Running the home's feeds: starting and ending their pumps, storing what they bring, and changing their sources.

use std::ops::Range;

use matinee_model::Version;
use matinee_model::budget::Priority;
use matinee_model::cluster::{Grant, NodeId};
use matinee_model::home::line::{Arrival, AskId, HoldId, Trouble};
use matinee_model::home::{Feed, FeedId, ReaderId, TrackId, TrackKind};

use super::pump::Pump;
use super::{Node, Owner};
use crate::checks::recovery;
use crate::world::{Named, Reply, Report, World, note};

impl Node {
    /// Adds a grant to the reader's feed. A feed that is running stays with its source.
    pub(super) fn fund(
        &mut self,
        world: &World,
        reader: ReaderId,
        grant: &Grant,
        priority: Priority,
    ) -> Option<&mut Pump> {
        let feed = self.home.fund(world.now, reader, grant.rate);
        self.are_pumps_stale = true;
        if self.pump_of(feed).is_none() {
            self.pumps.push(Pump::new(feed, self.home.track_of(reader), grant.source, priority));
        }
        self.pumps.iter_mut().find(|pump| pump.feed == feed)
    }

    pub(super) fn pump_of(&self, feed: FeedId) -> Option<usize> {
        self.pumps.iter().position(|pump| pump.feed == feed)
    }

    /// Has the feed's source reserve its rate, and says which that is.
    pub(super) fn resize_hold(&mut self, world: &mut World, feed: Feed) -> Option<NodeId> {
        let pump = self.pumps.iter_mut().find(|pump| pump.feed == feed.id)?;
        pump.resize(world, &self.lines[pump.source.0], feed.rate);
        Some(pump.source)
    }

    pub(super) fn end_pump(&mut self, world: &mut World, feed: FeedId) {
        let Some(place) = self.pump_of(feed) else { return };
        let mut pump = self.pumps.remove(place);
        pump.stop(world, &mut self.lines[pump.source.0]);
    }

    pub(super) fn learn_holders(&mut self, title: Version, mut holders: Vec<NodeId>) {
        holders.retain(|&holder| holder != self.me.node);
        for pump in self.pumps.iter_mut().filter(|pump| pump.track.version == title && !holders.is_empty()) {
            pump.holders.clone_from(&holders);
        }
    }

    pub(super) fn poll_lines(&mut self, world: &mut World) {
        for source in (0..self.lines.len()).map(NodeId) {
            let Self { lines, pumps, home, owners, viewers, .. } = self;
            let failed = lines[source.0].poll(world, |want, end| {
                let Some(pump) = pumps.iter_mut().find(|pump| pump.has_want(source, want)) else {
                    return TrackKind::Whole;
                };
                let new_bytes = pump.note_asked(end);
                if let Some(Owner::Viewer(viewer)) =
                    home.feed(pump.feed).and_then(|(_, reader)| owners.get(&reader))
                    && let Some(scan) = viewers.get_mut(viewer).and_then(|viewer| viewer.scan.as_mut())
                {
                    scan.fetched_bytes += new_bytes;
                }
                pump.track.kind
            });
            for (want, trouble) in failed {
                let cause = match trouble {
                    Trouble::Unreachable => "cannot be reached",
                    Trouble::Silent => "is silent",
                    Trouble::Starved(_) => "lends too little",
                };
                if let Some(place) = self.pumps.iter().position(|pump| pump.has_want(source, want)) {
                    self.lose_source(world, place, cause);
                }
            }
        }
    }

    pub(super) fn hear_source(&mut self, world: &mut World, source: NodeId, reply: Reply) {
        let (now, connections) = (world.now, &world.network.path(self.me.node, source).connections);
        match reply {
            Reply::HoldEnded(hold) => {
                if let Some(place) = self.pump_with(hold) {
                    self.excuse_track(self.pumps[place].track, now + recovery(world, self.me.node));
                    self.lose_source(world, place, "will not hold it");
                }
            }
            Reply::HoldLimited(hold, rate) => {
                if let Some(place) = self.pump_with(hold) {
                    note!(world, self.me.node, "f{} is limited to {rate}", self.pumps[place].feed.0);
                    self.excuse_track(self.pumps[place].track, now + recovery(world, self.me.node));
                    self.home.limit_feed(self.pumps[place].feed, rate);
                }
            }
            Reply::Lost(id) => self.lines[source.0].change().lost(now, id),
            Reply::Connected(id) | Reply::Extent(id, ..) | Reply::Declined(id, _) | Reply::Echo(id, _)
                if !connections.contains_key(&id) => {}
            Reply::Connected(id) => {
                self.lines[source.0].change().connected(now, id, world.network.trip(self.me.node, source));
            }
            Reply::Echo(id, echo) => self.lines[source.0].change().echoed(now, id, echo),
            Reply::Extent(_, ask, track, range) => self.take_extent(world, source, ask, track, range),
            Reply::Declined(_, ask) => {
                let want = self.lines[source.0].change().refused(now, ask);
                let place =
                    want.and_then(|(want, _)| self.pumps.iter().position(|pump| pump.has_want(source, want)));
                if let Some(place) = place {
                    self.excuse_for_unfinished_source(world, place);
                    self.lose_source(world, place, "lacks the bytes");
                }
            }
        }
    }

    /// The source has read `range` of `track`.
    fn take_extent(
        &mut self,
        world: &mut World,
        source: NodeId,
        ask: AskId,
        track: TrackId,
        range: Range<u64>,
    ) {
        let (node, line) = (self.me.node, &mut self.lines[source.0]);
        let arrival = line.change().arrived(world.now, ask, None);
        if arrival != Arrival::Twice {
            self.sharing.note_crossed(world, node, track, range.clone());
        }
        self.uncounted_bytes += range.end - range.start;
        self.quota.note_crossed(world, range.end - range.start);
        let Arrival::Fresh(want, extent) = arrival else { return };
        let Some(pump) = self.pumps.iter_mut().find(|pump| pump.has_want(source, want)) else { return };

        if pump.is_background {
            self.quota.note_filled(
                world,
                node,
                self.spec.quota,
                range.end - range.start,
                line.most_transit_bytes,
            );
        }
        let Some((_, reader)) = self.home.feed(pump.feed) else { return };
        let filed = self.home.track_of(reader);
        if (filed, &extent) != (track, &range) {
            let text = format!("{range:?} of {} is taken for {extent:?} of {}", Named(track), Named(filed));
            return world.fail("bytes", node, text);
        }
        let Some(whole) = pump.take(world.now, line, extent) else { return };
        self.store.put(track, whole.start.max(self.home.in_replica(reader))..whole.end);
        self.sharing.note_stored(track, whole.clone());
        self.home.arrived(pump.feed, whole);
        pump.run(world, &mut self.home, line);
    }

    fn pump_with(&self, hold: HoldId) -> Option<usize> {
        self.pumps.iter().position(|pump| pump.hold.as_ref().is_some_and(|held| held.id == hold))
    }

    /// The grant is the home's, so another source needs no leader.
    fn lose_source(&mut self, world: &mut World, place: usize, cause: &str) {
        let Pump { feed, track, source, .. } = self.pumps[place];
        note!(world, self.me.node, "f{} of {} loses n{}, which {cause}", feed.0, Named(track), source.0);
        world.count("sources lost");
        self.excuse_for_source(world, track, source);
        self.session.send(world, Report::Lookup(track.version));
        self.stop_pump(world, place);
        self.pumps[place].turn_to_next_source(world.now);

        match self.home.feed(feed).and_then(|(_, reader)| self.owners.get(&reader)) {
            Some(&Owner::Viewer(viewer)) => self.rebook_viewer(world, viewer),
            Some(&Owner::Filling(title)) => self.rebook_filling(world, title),
            None => {}
        }
    }

    /// The feed goes on, from whichever source the pump is given next.
    pub(super) fn stop_pump(&mut self, world: &mut World, place: usize) {
        let pump = &mut self.pumps[place];
        pump.stop(world, &mut self.lines[pump.source.0]);
        self.home.interrupted(pump.feed);
        self.are_pumps_stale = true;
        let track = pump.track;
        self.note_dropped_want(world, track);
    }
}
