//! What the checks are told of a node, and which faults excuse which of its viewers. No real node does any of this.

use std::ops::Range;

use matinee_model::budget::Priority;
use matinee_model::cluster::NodeId;
use matinee_model::home::{Means, TrackId};
use matinee_model::{Rate, Time};

use super::player::Habit;
use super::pump::Pump;
use super::{Node, Owner, Visit};
use crate::checks::{
    Remains, Room, check_promise, check_room, keeps_rate_in_fade, recovery, takes_route_for_queue,
};
use crate::world::{Named, ViewerId, World, note};

/// Excuses.
impl Node {
    /// For the faults that are in force. `means` is what the home is about to be reviewed with.
    pub(super) fn excuse_viewers(&mut self, world: &World, means: Means) {
        let (now, node) = (world.now, self.me.node);
        for place in 0..self.pumps.len() {
            let Pump { track, source, .. } = self.pumps[place];
            self.excuse_for_source(world, track, source);
            if takes_route_for_queue(world, node, source, self.lines[source.0].fetcher().queue(now)) {
                self.excuse_track(track, now + recovery(world, node));
            }
        }

        // A promise stands unless replicas or other files take its room.
        let recovered = now + recovery(world, node);
        let room = |means: Means| means.disk.max(means.memory);
        if room(means) < room(self.means) && self.home.promised_bytes().0 > room(means).0 / 2 {
            self.viewers.values_mut().for_each(|viewer| viewer.rate.excuse(recovered));
        }

        let Some(fade) = world.network.sites[node.0].fade else { return };
        let recovered = fade.until.min(now) + recovery(world, node);
        if recovered <= now {
            return;
        }
        // Each source's viewers are ranked only among themselves.
        let has_one_source = self.pumps.windows(2).all(|pair| pair[0].source == pair[1].source);
        let mut elders = Rate::ZERO;
        for viewer in self.viewers.values_mut().filter(|viewer| viewer.reader.is_some()) {
            elders.0 += if viewer.player.habit == Habit::Download { 0 } else { viewer.player.shape.rate.0 };
            if !has_one_source || !keeps_rate_in_fade(world, node, fade, elders) {
                viewer.rate.excuse(recovered);
            }
        }
    }

    pub(super) fn excuse_for_source(&mut self, world: &World, track: TrackId, source: NodeId) {
        let upset_until = world.network.upset_until(self.me.node, source).min(world.now);
        let recovered = upset_until + recovery(world, self.me.node);
        if upset_until > Time::ORIGIN && recovered > world.now {
            self.excuse_track(track, recovered);
            self.note_dropped_want(world, track);
        }
    }

    /// The leader also grants from replicas that are still being filled, which stand still if their own viewers do.
    pub(super) fn excuse_for_unfinished_source(&mut self, world: &World, place: usize) {
        let Pump { track, source, ref holders, .. } = self.pumps[place];
        if holders.iter().all(|&holder| holder == source) {
            self.excuse_track(track, world.now + recovery(world, self.me.node));
        }
    }

    pub(super) fn excuse_track(&mut self, track: TrackId, until: Time) {
        for viewer in self.viewers.values_mut() {
            if viewer.reader.is_some_and(|reader| self.home.track_of(reader) == track) {
                viewer.rate.excuse(until);
            }
        }
    }

    /// A viewer whom a fault has struck is owed their rate again when neither they nor anyone whom they may be
    /// following waits for a grant.
    pub(super) fn end_excuse(&mut self, world: &World, id: ViewerId) {
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        let (home, own) = (&self.home, viewer.reader);
        let is_in_front = |own, other| {
            home.track_of(other) == home.track_of(own)
                && home.readable(other).start >= home.readable(own).start
        };
        viewer.rate.end_excuse(world.now, || {
            own.is_none_or(|own| {
                !self.owners.keys().any(|&other| is_in_front(own, other) && home.is_short(other))
            })
        });
    }

    /// For anything that may make a feed of the track drop what it has on its way.
    pub(super) fn note_dropped_want(&mut self, world: &World, track: TrackId) {
        self.sharing.excuse(world, self.me.node, track);
        for viewer in self.viewers.values_mut() {
            if viewer.reader.is_some_and(|reader| self.home.track_of(reader) == track) {
                viewer.scan = None;
            }
        }
    }
}

/// Parts.
impl Node {
    pub fn lose_parts(&mut self, world: &mut World, track: TrackId, range: Range<u64>) {
        note!(world, self.me.node, "{range:?} of {} is lost", Named(track));
        self.excuse_track(track, world.now + recovery(world, self.me.node));
        self.store.remove(track, range.clone());
        self.sharing.forget(track, range.clone());
        self.home.lose(world.now, track, range);
        self.are_pumps_stale = true;
        self.settle(world);
    }

    /// Before parts are removed on the home's command.
    pub(super) fn check_removal(&mut self, world: &mut World, track: TrackId, range: Range<u64>) {
        let is_fed = self.pumps.iter().any(|pump| pump.track == track);
        for (&reader, owner) in self.owners.iter().filter(|&(&reader, _)| self.home.track_of(reader) == track)
        {
            // Whatever the home says, a viewer whose title nobody is fetching was admitted on the rest of it being here.
            let mut promised = self.home.promised(reader);
            if let (Owner::Viewer(id), false) = (owner, is_fed)
                && self
                    .viewers
                    .get(id)
                    .is_some_and(|viewer| viewer.rate.is_owed() && viewer.waits_since.is_none())
            {
                promised.end = u64::MAX;
            }
            for dropped in
                self.store.parts_within(track, range.start.max(self.home.in_replica(reader))..range.end)
            {
                check_promise(world, self.me.node, track, &dropped, promised.clone());
            }
        }

        let has_reason = !self.means.keeps_parts
            || self.store.part_bytes() > self.means.disk.0
            || self.store.replicas.contains_key(&track.version)
            || track.is_relayed()
            || !world.library.is_current(track.version);
        if has_reason {
            self.sharing.forget(track, range);
        }
    }

    pub(super) fn check_parts(&self, world: &mut World) {
        let transit_bytes = self.lines.iter().map(|line| line.most_transit_bytes).max().unwrap_or(0);
        let room = Room {
            stored: self.store.part_bytes(),
            counted: self.home.part_bytes().0,
            room: self.means.disk.max(self.means.memory).0,
            in_transit: transit_bytes * self.owners.len() as u64,
        };
        check_room(world, self.me.node, room);
    }
}

/// Questions.
impl Node {
    /// The sum of the floors at which it fetches, or will once it has found a source.
    pub fn floors(&self) -> Rate {
        Rate(
            self.pumps.iter().filter_map(|pump| self.home.feed(pump.feed)).map(|(feed, _)| feed.rate.0).sum(),
        )
    }

    /// Whether it is cut off, and has on its disks all that the viewer will read, and the bandwidth to send it.
    pub(super) fn can_play_alone(
        &mut self,
        world: &World,
        Visit { track, position, habit, .. }: Visit,
    ) -> bool {
        let shape = world.library.shape(track);
        let is_in_parts = self.means.keeps_parts
            && self.store.part_bytes() <= self.means.disk.0 / 2
            && self.store.has(track, position..shape.size, 0);
        self.session.id().is_none()
            && habit != Habit::Download
            && (self.store.has_complete(track.version) || is_in_parts)
            && self.source.has_spare(world.now, shape.rate, Priority::New)
    }

    pub fn first_viewer(&self) -> Option<ViewerId> {
        self.viewers.keys().next().copied()
    }

    pub fn is_copying(&self) -> bool {
        !self.fillings.is_empty()
    }

    pub fn remains(&self, world: &World) -> Remains {
        let is_kept = |track: TrackId| {
            world.settings.policy.keeps_parts()
                && world.library.is_current(track.version)
                && !track.is_relayed()
        };
        let unwanted = self.store.parts().filter(|&(track, _)| !is_kept(track));
        let deleted = self.store.replicas.keys().filter(|&&version| !world.library.is_current(version));
        vec![
            ("its readers", self.home.readers() as u64),
            ("its feeds", self.pumps.len() as u64),
            ("its promised bytes", self.home.promised_bytes().0),
            ("its tracks with no parts", self.home.tracks().filter(|(_, size)| size.0 == 0).count() as u64),
            (
                "the bytes of parts that nobody can want",
                unwanted.map(|(_, part)| part.end - part.start).sum(),
            ),
            ("its replicas of deleted titles", deleted.count() as u64),
            ("the titles on which its mirror is wrong", self.wrong_in_mirror(world) as u64),
            ("the pinned bytes that it lacks, with room and no quota,", self.overdue_bytes(world)),
            ("its busy lines", self.lines.iter().filter(|line| line.fetcher().is_busy()).count() as u64),
            ("the holds on it", self.source.holds() as u64),
            ("the bit/s reserved on it", self.source.bandwidth.reserved().0),
        ]
    }

    /// A line for each reader, which is what most violations are understood from.
    pub(super) fn trace_viewers(&self, world: &mut World) {
        if world.trace.is_none() {
            return;
        }
        for (source, line) in self.lines.iter().enumerate().filter(|(_, line)| line.fetcher().is_busy()) {
            let fetcher = line.fetcher();
            let (trip, queue) = (fetcher.round_trip().usual(), fetcher.queue(world.now).unwrap_or_default());
            note!(
                world,
                self.me.node,
                "  the line from n{source} has {} connections, a round trip of {trip:.0?} and a queue of {queue:.0?}",
                fetcher.connections()
            );
        }
        for (&reader, owner) in &self.owners {
            let (track, readable) = (self.home.track_of(reader), self.home.readable(reader));
            let shape = world.library.shape(track);
            let [at, ready, promised] = [readable.start, readable.end, self.home.promised(reader).end]
                .map(|offset| shape.seconds_of(offset));
            let (name, standing) = match *owner {
                Owner::Viewer(id) if self.viewers[&id].rate.is_owed() => (format!("v{}", id.0), ""),
                Owner::Viewer(id) => (format!("v{}", id.0), ", excused"),
                Owner::Filling(_) => (format!("{:?}", self.home.role(reader)), ""),
            };
            let feed = self.home.booking(reader).feed.map_or("no feed".into(), |feed| {
                let source = self.pump_of(feed.id).map_or(0, |place| self.pumps[place].source.0);
                format!("f{} of {} from n{source}", feed.id.0, feed.rate)
            });
            let lacks = Some(self.home.shortfall(reader)).filter(|&rate| rate > Rate::ZERO);
            let lacks = lacks.map_or(String::new(), |rate| format!(", lacks {rate}"));
            let text = format!(
                "  {name} is at {at:.1} s of {}, has to {ready:.1}, is promised to {promised:.1}, {feed}{lacks}{standing}",
                Named(track)
            );
            world.note(self.me.node, text);
        }
    }
}
