//! Viewers at a node: how they come, read, seek, pause and leave.

use std::time::Duration;

use matinee_model::Time;
use matinee_model::cluster::GrantId;
use matinee_model::home::{Opening, ReaderId, Role, TrackId, TrackKind};

use super::player::{Act, Habit, Player};
use super::{Node, Owner};
use crate::checks::{RateCheck, ScanCheck, check_alone};
use crate::world::{Event, Named, NodeEvent, ViewerId, World, note};

/// Once the faults are over, a viewer leaves after being held to their rate for so many seconds.
const LAST_WATCH_S: f64 = 8.0;
/// One whose title has been deleted gets an error after waiting this long for a byte.
const GONE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Visit {
    pub track: TrackId,
    pub position: u64,
    pub habit: Habit,
    /// The player drops its request while that is with the leader, and asks again.
    pub is_hasty: bool,
    /// The cluster is idle and has room for it, so a refusal is a violation.
    pub must_be_admitted: bool,
}

pub struct Viewer {
    pub visit: Visit,
    /// `None` if they read a complete replica here.
    pub reader: Option<ReaderId>,
    pub player: Player,
    /// Since when they have waited to be admitted, at their start or after a seek.
    pub waits_since: Option<Time>,
    pub is_new: bool,
    /// Their one entry in the node's ledger.
    pub grant: GrantId,
    /// The id under which they ask the leader, and whether they are doing so.
    pub request: GrantId,
    pub is_asking: bool,
    pub rate: RateCheck,
    pub scan: Option<ScanCheck>,
    last_read: Time,
    last_watch_s: f64,
}

impl Viewer {
    pub fn forget_request(&mut self) {
        self.is_asking = false;
    }
}

impl Node {
    pub fn arrive(&mut self, world: &mut World, visit: Visit) {
        let (id, now, shape) = (ViewerId(world.next_id()), world.now, world.library.shape(visit.track));
        let Visit { track, position, habit, .. } = visit;
        note!(
            world,
            self.me.node,
            "v{} ({habit:?}) asks for {} at {:.1} s",
            id.0,
            Named(track),
            shape.seconds_of(position)
        );
        let is_alone = self.owners.keys().all(|&reader| self.home.track_of(reader) != track);
        let viewer = Viewer {
            visit,
            reader: None,
            player: Player::new(now, &mut world.dice, habit, shape, position),
            waits_since: Some(now),
            is_new: true,
            grant: GrantId(world.next_id()),
            request: GrantId(world.next_id()),
            is_asking: false,
            rate: RateCheck::default(),
            scan: (habit == Habit::Scanner && is_alone).then(ScanCheck::default),
            last_read: now,
            last_watch_s: 0.0,
        };
        let step = if visit.is_hasty {
            world.network.trip(self.me.node, world.network.hub()) / 2
        } else {
            viewer.player.step()
        };
        world.after(step, Event::Node(self.me, NodeEvent::Step(id)));
        self.viewers.insert(id, viewer);
        let is_held = self.can_play_alone(world, visit);
        self.admit_new(world, id);
        if is_held {
            world.count("viewers of what a cut-off site holds");
            check_alone(world, self.me.node, id, self.viewers.get(&id).is_some_and(|viewer| !viewer.is_new));
        }
    }

    pub(super) fn viewer_mut(&mut self, id: ViewerId) -> &mut Viewer {
        self.viewers.get_mut(&id).expect("only a viewer who is here is acted for")
    }

    pub(super) fn open_reader(&mut self, world: &mut World, id: ViewerId, track: TrackId) -> ReaderId {
        self.note_dropped_want(world, track);
        let Viewer { player, is_new, .. } = &self.viewers[&id];
        let role = if player.habit == Habit::Download { Role::Download } else { Role::Viewer };
        let (size, rate) = (matinee_model::Size(player.shape.size), player.shape.rate);
        let opening =
            Opening { track, size, rate, position: player.read, role, rank: id.0, is_new_viewer: *is_new };
        let reader = self.home.open(world.now, opening);
        let given = self.home.track_of(reader);
        if given != track {
            world.fail(
                "bytes",
                self.me.node,
                format!("v{} is given {} for {}", id.0, Named(given), Named(track)),
            );
        }
        self.owners.insert(reader, Owner::Viewer(id));
        self.viewer_mut(id).reader = Some(reader);
        reader
    }

    pub(super) fn close_reader(&mut self, world: &mut World, reader: ReaderId, heir: Option<ReaderId>) {
        self.note_dropped_want(world, self.home.track_of(reader));
        self.owners.remove(&reader);
        self.home.hand_over(world.now, reader, heir);
        self.carry_out_commands(world);
        self.are_pumps_stale = true;
    }

    pub(super) fn leave(&mut self, world: &mut World, id: ViewerId) {
        let Some(viewer) = self.viewers.remove(&id) else { return };
        note!(world, self.me.node, "v{} leaves", id.0);
        if let (Some(scan), Some(_)) = (&viewer.scan, viewer.reader) {
            scan.look(world, self.me.node, id, viewer.player.shape);
        }
        viewer.reader.into_iter().for_each(|reader| self.close_reader(world, reader, None));
        self.session.close(viewer.grant);
    }

    pub(super) fn step(&mut self, world: &mut World, id: ViewerId) {
        let Some(viewer) = self.viewers.get(&id) else { return };
        world.after(viewer.player.step(), Event::Node(self.me, NodeEvent::Step(id)));
        if viewer.visit.is_hasty && viewer.is_new {
            let visit = Visit { is_hasty: false, ..viewer.visit };
            world.count("requests dropped during admission");
            self.leave(world, id);
            return self.arrive(world, visit);
        }
        if viewer.waits_since.is_some() {
            return self.admit(world, id);
        }

        self.fall_back_on_replica(world, id);
        self.read(world, id);
        let (now, viewer) = (world.now, self.viewer_mut(id));
        let is_gone =
            now - viewer.last_read > GONE_PATIENCE && !world.library.is_current(viewer.visit.track.version);
        let cannot_fit =
            viewer.player.shape.rate > world.settings.link || viewer.player.habit == Habit::Download;
        let act = match world.is_ending {
            _ if is_gone && !viewer.rate.is_owed() => Some(Act::Leave),
            true if viewer.last_watch_s > LAST_WATCH_S || cannot_fit => Some(Act::Leave),
            _ => viewer.player.next_act(now, &mut world.dice),
        };
        match act {
            Some(Act::Leave) => self.leave(world, id),
            Some(Act::Seek(position)) => self.seek(world, id, position),
            Some(Act::ChangeRendition) => self.change_rendition(world, id),
            Some(Act::Pause(span)) => {
                viewer.player.pause(now + span);
                viewer.rate.excuse(now + span);
                note!(world, self.me.node, "v{} pauses for {span:.1?}", id.0);
                world.count("pauses");
            }
            None => {}
        }
    }

    fn read(&mut self, world: &mut World, id: ViewerId) {
        self.end_excuse(world, id);
        let (now, node) = (world.now, self.me.node);
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        let is_owed = viewer.rate.is_owed() && viewer.player.habit != Habit::Download;
        let played_s = viewer.player.play(now, is_owed);
        viewer.last_watch_s += if world.is_ending && is_owed { played_s } else { 0.0 };

        let (start, wanted) = (viewer.player.read, viewer.player.wanted());
        let end = viewer.reader.map_or(wanted, |reader| wanted.min(self.home.readable(reader).end));
        if end > start {
            viewer.player.take(now, end);
            viewer.rate.note_read();
            viewer.scan.iter_mut().for_each(|scan| scan.read_bytes += end - start);
            viewer.last_read = now;
        }
        let Some(reader) = viewer.reader else { return };

        let track = self.home.track_of(reader);
        if end > start {
            if self.home.readable(reader).start != start
                || !self.store.has(track, start..end, self.home.in_replica(reader))
            {
                world.fail(
                    "bytes",
                    node,
                    format!("v{} is given {start}..{end} of {}, which is not here", id.0, Named(track)),
                );
            }
            self.home.advance(now, reader, end);
        }
        if end < wanted {
            self.home.wait(now, reader);
        }
        viewer.rate.look(world, node, id, viewer.player.late_s());

        if viewer.player.habit != Habit::Download {
            let is_faded = world.network.fade(now, node).is_some();
            world.counts.watched_s += played_s;
            world.counts.owed_s += if is_owed { played_s } else { 0.0 };
            world.counts.owed_in_fade_s += if is_owed && is_faded { played_s } else { 0.0 };
        }
        if let Some(place) = self.home.booking(reader).feed.and_then(|feed| self.pump_of(feed.id)) {
            let pump = &mut self.pumps[place];
            pump.run(world, &mut self.home, &mut self.lines[pump.source.0]);
        }
    }

    fn seek(&mut self, world: &mut World, id: ViewerId, position: u64) {
        let viewer = self.viewer_mut(id);
        viewer.player.seek(position);
        let (seconds, reader) = (viewer.player.shape.seconds_of(position), viewer.reader);
        note!(world, self.me.node, "v{} seeks to {seconds:.1} s", id.0);
        world.count("seeks");
        let Some(reader) = reader else { return };

        let scan = self.viewer_mut(id).scan.take();
        self.note_dropped_want(world, self.home.track_of(reader));
        self.viewer_mut(id).scan = scan;
        self.home.seek(world.now, reader, position);
        self.carry_out_commands(world);
        self.admit_again(world, id);
    }

    fn change_rendition(&mut self, world: &mut World, id: ViewerId) {
        let viewer = self.viewer_mut(id);
        let (TrackKind::Rendition(before), Some(reader)) = (viewer.visit.track.kind, viewer.reader) else {
            return;
        };
        let renditions = world.library.title(viewer.visit.track.version).renditions.len();
        let number = (before as usize + 1 + world.dice.below(renditions - 1)) % renditions;
        let track = TrackId { kind: TrackKind::Rendition(number as u32), ..viewer.visit.track };

        let (shape, seconds) =
            (world.library.shape(track), viewer.player.shape.seconds_of(viewer.player.read));
        (viewer.visit.track, viewer.player.shape) = (track, shape);
        viewer.player.seek(shape.bytes_in(seconds).min(shape.size));
        note!(world, self.me.node, "v{} changes to {}", id.0, Named(track));
        world.count("changes of rendition");

        let heir = self.open_reader(world, id, track);
        self.close_reader(world, reader, Some(heir));
        self.admit_again(world, id);
    }
}
