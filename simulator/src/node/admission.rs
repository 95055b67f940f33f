//! Finding a viewer's rate: in a replica, in parts, or by the leader's grant for what those lack.

use std::time::Duration;

use matinee_model::budget::Priority;
use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose};
use matinee_model::engine::Request;
use matinee_model::home::{TrackId, TrackKind};
use matinee_model::site::Stage;
use matinee_model::{Rate, Refusal};

use super::Node;
use super::player::Habit;
use super::viewers::Viewer;
use crate::world::{Report, ViewerId, World, note};

/// How long a viewer waits for a leader before being refused.
const LEADER_PATIENCE: Duration = Duration::from_secs(10);

impl Node {
    pub(super) fn admit_new(&mut self, world: &mut World, id: ViewerId) {
        let Viewer { visit, ref player, .. } = self.viewers[&id];
        let (track, rate, now) = (visit.track, player.shape.rate, world.now);
        let replica = self.store.replicas.get(&track.version).filter(|replica| replica.is_complete());
        let is_open = replica.is_some_and(|replica| !replica.is_closed);

        if visit.habit == Habit::Download {
            return if replica.is_some() { self.leave(world, id) } else { self.start_download(world, id) };
        }
        // A replica that is closed to new viewers is still better than a refusal.
        let is_alone = self.session.id().is_none() && replica.is_some();
        if (is_open || is_alone) && self.source.has_spare(now, rate, Priority::New) {
            return self.admit(world, id);
        }

        // What the link does not bring takes the home's own bandwidth. Where that is full, all is relayed.
        if !is_open {
            let reader = self.open_reader(world, id, track);
            if self.source.has_spare(now, rate.less(self.home.shortfall(reader)), Priority::New) {
                return self.admit(world, id);
            }
            self.viewer_mut(id).reader = None;
            self.close_reader(world, reader, None);
        }
        if track.kind != TrackKind::Whole {
            return self.refuse(world, id, "its home's bandwidth is full");
        }
        world.count("viewers relayed from memory");
        self.open_reader(world, id, TrackId { kind: TrackKind::Relayed(id.0), ..track });
        self.admit(world, id);
    }

    /// After a seek a viewer may need more than they have, and is then refused like a new one.
    pub(super) fn admit_again(&mut self, world: &mut World, id: ViewerId) {
        self.viewer_mut(id).waits_since = Some(world.now);
        self.are_pumps_stale = true;
        self.rebook_viewer(world, id);
        self.admit(world, id);
    }

    /// Admits a viewer who is waiting, if they lack nothing, and otherwise asks for what they lack.
    pub(super) fn admit(&mut self, world: &mut World, id: ViewerId) {
        let Viewer { reader, waits_since: Some(since), is_new, .. } = self.viewers[&id] else { return };
        if reader
            .is_some_and(|reader| self.home.shortfall(reader) > Rate::ZERO && !self.home.is_admitted(reader))
        {
            return match world.now - since > LEADER_PATIENCE {
                _ if is_new && self.limits.stage == Stage::NoNewViewers => {
                    world.count("viewers refused by a quota");
                    self.refuse(world, id, "the quota has run out")
                }
                true => self.refuse(world, id, "there is no leader"),
                false => self.ask_leader(world, id),
            };
        }

        let has_entry = self.session.grant(self.viewers[&id].grant).is_some();
        let viewer = self.viewer_mut(id);
        (viewer.waits_since, viewer.is_new) = (None, false);
        viewer.player.start(world.now);
        note!(
            world,
            self.me.node,
            "v{} is admitted{}",
            id.0,
            if reader.is_none() { " to the replica" } else { "" }
        );
        if is_new {
            world.count(match (reader, has_entry) {
                (None, _) => "viewers admitted to a replica",
                (Some(_), false) => "viewers admitted on parts alone",
                (Some(_), true) => "viewers admitted by the leader",
            });
        }
        match self.entry_of(world, id) {
            Some(grant) if is_new && !has_entry => self.session.book_admitted(world, grant),
            Some(grant) => self.session.book(world, grant),
            None => {}
        }
        self.excuse_viewers(world, self.means);
    }

    pub(super) fn ask_leader(&mut self, world: &mut World, id: ViewerId) {
        let Viewer { reader: Some(reader), is_asking: false, is_new, request, waits_since, .. } =
            self.viewers[&id]
        else {
            return;
        };
        let request = Request {
            returning: !is_new,
            seeking: self.home.readable(reader).end > 0,
            remote_only: true,
            rate: Some(self.home.shortfall(reader)),
            is_optional: waits_since.is_none() && !self.home.is_short(reader),
            ..Request::new(request, self.home.track_of(reader).version, self.me.node)
        };
        if request.rate > Some(Rate::ZERO) {
            if is_new {
                self.quota.note_new_viewer(world, self.me.node, self.spec.quota);
            }
            self.viewer_mut(id).is_asking = self.session.send(world, Report::Admit(request));
        }
    }

    pub(super) fn take_grant(&mut self, world: &mut World, grant: Grant, holders: Vec<NodeId>) {
        let asker = self.take_asker(grant.id).and_then(|id| Some((id, self.viewers[&id].reader?)));
        let Some((id, reader)) = asker else { return self.session.close(grant.id) };
        note!(world, self.me.node, "v{} is granted {} from n{}", id.0, grant.rate, grant.source.0);

        // A viewer's first grant becomes their entry. A later one is added to that entry, and then given back.
        if self.session.grant(self.viewers[&id].grant).is_none() {
            let viewer = self.viewer_mut(id);
            (viewer.grant, viewer.request) = (grant.id, GrantId(world.next_id()));
        } else {
            self.session.close(grant.id);
        }
        if grant.purpose == Purpose::Keeping {
            self.start_keeping(world, grant.title);
        }

        let priority = if self.viewers[&id].is_new { Priority::New } else { Priority::Returning };
        self.fund(world, reader, &grant, priority);
        self.learn_holders(grant.title, holders);
        self.rebook_viewer(world, id);
        self.carry_out_commands(world);
        self.admit(world, id);
    }

    /// With no `refusal` the leader was not ready, and is asked again.
    pub(super) fn take_refusal(&mut self, world: &mut World, request: GrantId, refusal: Option<Refusal>) {
        let Some((id, refusal)) = self.take_asker(request).zip(refusal) else { return };
        let Viewer { reader, waits_since, .. } = self.viewers[&id];
        if waits_since.is_some() && reader.is_some_and(|reader| !self.home.is_admitted(reader)) {
            self.refuse(world, id, &refusal.to_string());
        } else {
            note!(world, self.me.node, "v{} gets no more, as {refusal}", id.0);
        }
    }

    /// A viewer who is relayed for lack of bandwidth, and has lost their source, goes to the replica here once it has some.
    pub(super) fn fall_back_on_replica(&mut self, world: &mut World, id: ViewerId) {
        let Viewer { reader: Some(reader), visit, ref player, .. } = self.viewers[&id] else { return };
        let pump = self.home.booking(reader).feed.and_then(|feed| self.pump_of(feed.id));
        if self.home.track_of(reader).is_relayed()
            && pump.is_some_and(|place| self.pumps[place].failures.is_some())
            && self.store.has_complete(visit.track.version)
            && self.source.has_spare(world.now, player.shape.rate, Priority::Returning)
        {
            note!(world, self.me.node, "v{} goes on from the replica", id.0);
            self.viewer_mut(id).reader = None;
            self.close_reader(world, reader, None);
            self.rebook_viewer(world, id);
        }
    }

    /// Makes a viewer's entry, and the hold at their source, agree with their home's booking.
    pub(super) fn rebook_viewer(&mut self, world: &mut World, id: ViewerId) {
        if let Some(grant) = self.entry_of(world, id) {
            self.session.book(world, grant);
        }
    }

    /// The leader has found the viewer's feed another source, and has granted both for the moment.
    pub(super) fn move_viewer(&mut self, world: &mut World, from: GrantId, to: Grant) {
        let viewer = self.viewers.iter().find(|(_, viewer)| viewer.grant == from);
        let reader = viewer.and_then(|(&id, viewer)| Some((id, viewer.reader?)));
        let feed =
            reader.and_then(|(_, reader)| self.home.booking(reader).feed).filter(|feed| feed.rate == to.rate);
        let place = feed.and_then(|feed| self.pump_of(feed.id)).filter(|_| !to.is_local());
        let Some(((id, _), place)) = reader.zip(place) else { return self.session.close(to.id) };

        note!(world, self.me.node, "v{} is moved to n{}", id.0, to.source.0);
        world.count("viewers moved");
        self.stop_pump(world, place);
        self.pumps[place].source = to.source;
        self.viewer_mut(id).grant = to.id;
        self.rebook_viewer(world, id);
        self.session.close(from);
    }

    /// What the viewer's entry should be. A download has none, nor has a new viewer who has been given nothing.
    fn entry_of(&mut self, world: &mut World, id: ViewerId) -> Option<Grant> {
        let Viewer { visit, reader, grant, is_new, ref player, .. } = self.viewers[&id];
        let node = self.me.node;
        let local = Grant::new(grant, visit.track.version, player.shape.rate, node, node, Purpose::Viewing);
        let Some(reader) = reader else { return Some(local) };

        let booking = self.home.booking(reader);
        let at_home = booking.at_home.less(if self.home.is_short(reader) {
            self.home.shortfall(reader)
        } else {
            Rate::ZERO
        });
        match booking.feed {
            _ if visit.habit == Habit::Download => None,
            Some(feed) => {
                Some(Grant { rate: feed.rate, source: self.resize_hold(world, feed)?, at_home, ..local })
            }
            None => (!is_new).then_some(Grant { rate: at_home, ..local }),
        }
    }

    fn start_download(&mut self, world: &mut World, id: ViewerId) {
        let (node, track) = (self.me.node, self.viewers[&id].visit.track);
        let others: Vec<_> = (0..world.names.len()).map(NodeId).filter(|&other| other != node).collect();
        let reader = self.open_reader(world, id, track);
        let nothing = Grant::new(GrantId(0), track.version, Rate::ZERO, others[0], node, Purpose::Viewing);
        self.fund(world, reader, &nothing, Priority::New)
            .into_iter()
            .for_each(|pump| pump.holders.clone_from(&others));

        let viewer = self.viewer_mut(id);
        (viewer.waits_since, viewer.is_new) = (None, false);
        world.count("downloads");
    }

    fn take_asker(&mut self, request: GrantId) -> Option<ViewerId> {
        let (&id, viewer) = self.viewers.iter_mut().find(|(_, viewer)| viewer.request == request)?;
        std::mem::take(&mut viewer.is_asking).then_some(id)
    }

    fn refuse(&mut self, world: &mut World, id: ViewerId, cause: &str) {
        note!(world, self.me.node, "v{} is refused, as {cause}", id.0);
        world.count("refusals");
        if self.viewers[&id].visit.must_be_admitted {
            world.fail("admission", self.me.node, format!("v{} fits in an idle cluster, but {cause}", id.0));
        }
        self.leave(world, id);
    }
}
