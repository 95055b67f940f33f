//! One node's [`Home`], and what the simulation must remember beside it: whose each reader is, and where each feed
//! fetches from.

use matinee_model::cluster::NodeId;
use matinee_model::home::{FeedId, Home, Means, Opening, ReaderId, Role, TrackId};
use matinee_model::{Rate, Size, Time, Version};
use rustc_hash::FxHashMap;

use super::Simulation;
use super::viewers::ViewerId;

/// What a node gives to parts where its disks have no room.
const MEMORY: Size = Size(64 << 20);
/// With each new viewer, the leader also forecasts this many of the home's other titles, in turn.
const FORECASTS_PER_VIEWER: usize = 8;

#[derive(Default)]
pub(super) struct Site {
    pub home: Home,
    pub readings: Vec<Reading>,
    pub sources: FxHashMap<FeedId, NodeId>,
    reviewed: Option<Time>,
}

/// One of the home's readers.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub reader: ReaderId,
    pub title: Version,
    /// `None` for the reader that fills the title's replica here.
    pub viewer: Option<ViewerId>,
    /// Its bytes have moved up to this time, which is the same for all readers of a title here.
    pub flowed: Time,
    /// While bytes are moving: how many more its feed's grant allows.
    pub allowance: u64,
}

impl Site {
    pub fn reading(&self, reader: ReaderId) -> Option<Reading> {
        self.readings.iter().find(|reading| reading.reader == reader).copied()
    }

    pub fn source_of(&self, reader: ReaderId) -> Option<NodeId> {
        self.sources.get(&self.home.booking(reader).feed?.id).copied()
    }

    /// Tells the title's readers, if it has any, how much of it they can read from a replica.
    pub fn set_in_replica(&mut self, title: Version, bytes: u64) {
        let mut readers = self.readings.iter().filter(|reading| reading.title == title);
        if let Some(reading) = readers.find(|reading| !self.home.track_of(reading.reader).is_relayed()) {
            self.home.set_in_replica(reading.reader, bytes);
        }
    }
}

impl Simulation<'_> {
    /// Opens a reader for a viewer, or with `None` for a replica.
    pub(super) fn open(&mut self, node: NodeId, viewer: Option<ViewerId>, opening: Opening) -> ReaderId {
        let title = opening.track.version;
        self.start_ticking();
        // A home that has been idle has yet to hear what its means are now.
        if self.sites[node.0].reviewed.is_none_or(|reviewed| reviewed + self.tick < self.now) {
            self.review(node);
        }
        self.catch_up(node, title);

        let site = &mut self.sites[node.0];
        let reader = site.home.open(self.now, opening);
        site.home.advance(self.now, reader, opening.position);
        site.readings.push(Reading { reader, title, viewer, flowed: self.now, allowance: 0 });
        self.unsettled.push(node);
        reader
    }

    /// The start of `track`, for someone who shows no new demand and ranks after all who are reading.
    pub(super) fn opening(&self, track: TrackId, role: Role) -> Opening {
        let (film, rank) = (self.film(track.version), self.now.as_nanos());
        Opening { track, size: film.size(), rate: film.rate, position: 0, role, rank, is_new_viewer: false }
    }

    /// The caller has caught the title up.
    pub(super) fn close(&mut self, node: NodeId, reader: ReaderId) {
        let site = &mut self.sites[node.0];
        site.readings.retain(|reading| reading.reader != reader);
        site.home.close(self.now, reader);
        self.unsettled.push(node);
    }

    pub(super) fn fund(&mut self, node: NodeId, reader: ReaderId, rate: Rate, source: NodeId) {
        let site = &mut self.sites[node.0];
        site.sources.insert(site.home.fund(self.now, reader, rate), source);
        self.unsettled.push(node);
    }

    pub(super) fn review(&mut self, node: NodeId) {
        let (cluster, site) = (self.engine.cluster(), &mut self.sites[node.0]);
        let means = Means {
            keeps_parts: cluster.settings().policy.keeps_parts(),
            ahead: cluster.settings().ahead,
            disk: cluster.node(node).free(),
            memory: MEMORY,
            spare_bandwidth: cluster.node(node).bandwidth.spare(),
        };
        site.home.review(self.now, means);
        site.reviewed = Some(self.now);
        self.engine.set_horizon(node, site.home.horizon());
        self.unsettled.push(node);
    }

    /// Passes on what the leader expects of `title` at `node`, and of the next few titles that have parts there.
    pub(super) fn forecast(&mut self, node: NodeId, title: Version) {
        if !self.engine.cluster().settings().policy.keeps_parts() {
            return;
        }
        let home = &mut self.sites[node.0].home;
        let others: [_; FORECASTS_PER_VIEWER] = std::array::from_fn(|_| home.next_to_forecast());
        for title in others.into_iter().flatten().chain([title]) {
            if let Some(wait) = self.engine.expected_wait(title, node) {
                home.expect_viewer_in(self.now, title, wait);
            }
        }
    }
}
