//! Replicas being filled, each by a reader: a copy on a feed of its own, or a keeper on viewers' feeds.

use std::time::Duration;

use matinee_model::budget::Priority;
use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose, ReplicaState};
use matinee_model::home::{Opening, ReaderId, Role, TrackId};
use matinee_model::{Rate, Size, Version};

use super::store::Replica;
use super::{Node, Owner};
use crate::checks::recovery;
use crate::world::{Report, World, note};

/// How long a copy looks for another source.
const SOURCE_PATIENCE: Duration = Duration::from_secs(10);
/// In a fade, copies come after every viewer.
const RANK: u64 = u64::MAX - 1;

pub struct Filling {
    /// A keeper's has no rate, unless it has been left a feed. A pin has none.
    pub grant: Option<Grant>,
    pub reader: ReaderId,
    /// It takes viewers once it has this many.
    pub usable_bytes: u64,
}

impl Node {
    /// It is reported like any other replica, since an inventory that lacks it may be on its way.
    pub fn take_upload(&mut self, world: &mut World, title: Version, size: Size) {
        self.store.replicas.insert(title, Replica::complete(size.0));
        self.session.send(world, Report::Replica(title, Some(ReplicaState::Complete)));
    }

    pub(super) fn start_copy(&mut self, world: &mut World, grant: Grant, holders: Vec<NodeId>) {
        let is_repair = grant.purpose == Purpose::Repair;
        let share = if is_repair { 1.0 } else { self.settings.early_acceptance.0 };
        let Some(reader) = self.start_filling(world, grant, Role::Copy, share) else { return };
        world.count(if is_repair { "repairs" } else { "copies" });

        let priority = if is_repair { Priority::Repair } else { Priority::New };
        self.fund(world, reader, &grant, priority).into_iter().for_each(|pump| pump.may_borrow = is_repair);
        self.learn_holders(grant.title, holders);
    }

    /// A viewer's feed may change hands, so the replica stands on a grant of its own.
    pub(super) fn start_keeping(&mut self, world: &mut World, title: Version) {
        let (id, node) = (GrantId(world.next_id()), self.me.node);
        let grant = Grant::new(id, title, Rate::ZERO, node, node, Purpose::Keeping);
        if self.start_filling(world, grant, Role::Keeper, 0.0).is_some() {
            world.count("titles kept as they are relayed");
        }
        for id in self.viewers.keys().copied().collect::<Vec<_>>() {
            if let Some(entry) =
                self.session.grant(self.viewers[&id].grant).filter(|entry| entry.title == title)
            {
                self.session.send(world, Report::Grant(entry));
            }
        }
    }

    fn start_filling(
        &mut self,
        world: &mut World,
        grant: Grant,
        role: Role,
        usable_share: f64,
    ) -> Option<ReaderId> {
        let (version, track) = (grant.title, TrackId::whole(grant.title));
        if let Some(replica) = self.store.replicas.get(&version) {
            self.session.close(grant.id);
            self.session.flush(world);
            self.session.send(world, Report::Replica(version, Some(replica.state)));
            return None;
        }
        note!(
            world,
            self.me.node,
            "a replica of t{} is begun, as a {:?} at {}",
            version.0,
            grant.purpose,
            grant.rate
        );
        self.note_dropped_want(world, track);

        let title = world.library.title(version);
        let (size, rate) = (title.size(), title.whole.rate);
        let opening = Opening { track, size, rate, position: 0, role, rank: RANK, is_new_viewer: false };
        let reader = self.home.open(world.now, opening);
        self.owners.insert(reader, Owner::Filling(version));

        let state = if role == Role::Keeper { ReplicaState::Usable } else { ReplicaState::Copying };
        self.store.replicas.insert(version, Replica { written_bytes: 0, state, ..Replica::complete(size.0) });
        self.fillings.insert(
            version,
            Filling { grant: Some(grant), reader, usable_bytes: (size.0 as f64 * usable_share) as u64 },
        );
        self.session.book(world, grant);
        self.session.send(world, Report::Replica(version, Some(state)));
        Some(reader)
    }

    /// Writes what has come to each unfinished replica.
    pub(super) fn fill_replicas(&mut self, world: &mut World) {
        for title in self.fillings.keys().copied().collect::<Vec<_>>() {
            let Some(&Filling { grant, reader, usable_bytes }) = self.fillings.get(&title) else { continue };
            let pump = self.home.booking(reader).feed.and_then(|feed| self.pump_of(feed.id));
            let failures = pump.and_then(|place| self.pumps[place].failures);
            if failures.is_some_and(|(since, _)| world.now - since > SOURCE_PATIENCE) && grant.is_some() {
                self.excuse_track(TrackId::whole(title), world.now + recovery(world, self.me.node));
                self.abandon(world, title);
            } else {
                self.fill(world, title, reader, usable_bytes);
            }
        }
    }

    fn fill(&mut self, world: &mut World, title: Version, reader: ReaderId, usable_bytes: u64) {
        let readable = self.home.readable(reader);
        let is_there = self.store.has(TrackId::whole(title), readable.clone(), self.home.in_replica(reader));
        let Some(replica) = self.store.replicas.get_mut(&title) else { return };
        if !is_there || readable.start != replica.written_bytes {
            return world.fail(
                "bytes",
                self.me.node,
                format!("a replica of t{} is given {readable:?}, which is not here", title.0),
            );
        }
        replica.written_bytes = readable.end;
        self.home.advance(world.now, reader, readable.end);
        if readable.end < usable_bytes {
            return;
        }

        let state = match replica.can_resume {
            _ if readable.end == replica.size => ReplicaState::Complete,
            true => ReplicaState::Copying,
            false => ReplicaState::Usable,
        };
        if std::mem::replace(&mut replica.state, state) != state {
            note!(world, self.me.node, "the replica of t{} is {state:?}", title.0);
            self.session.send(world, Report::Replica(title, Some(state)));
        }
        self.home.set_in_replica(reader, readable.end);
        self.carry_out_commands(world);
        if state == ReplicaState::Complete {
            if self.fillings.get(&title).is_some_and(|filling| filling.grant.is_none()) {
                world.count("pinned titles completed");
            }
            self.end_filling(world, title);
        }
    }

    /// Books the feed that it has now, from the source that feeds it now.
    pub(super) fn rebook_filling(&mut self, world: &mut World, title: Version) {
        let Filling { grant, reader, .. } = self.fillings[&title];
        if let Some(grant) = grant
            && let Some(feed) = self.home.booking(reader).feed
            && let Some(source) = self.resize_hold(world, feed)
        {
            self.session.book(world, Grant { rate: feed.rate, source, ..grant });
        }
    }

    pub(super) fn abandon(&mut self, world: &mut World, title: Version) {
        note!(world, self.me.node, "the replica of t{} is given up", title.0);
        self.drop_replica(world, title);
    }

    /// On the leader's order. It knows of no reader here, but one may have come meanwhile.
    pub(super) fn remove_replica(&mut self, world: &mut World, title: Version) {
        if self.store.replicas.contains_key(&title) {
            note!(world, self.me.node, "the replica of t{} is removed", title.0);
            self.excuse_track(TrackId::whole(title), world.now + recovery(world, self.me.node));
            self.drop_replica(world, title);
        }
    }

    fn drop_replica(&mut self, world: &mut World, title: Version) {
        let track = TrackId::whole(title);
        if let Some(&reader) = self.owners.keys().find(|&&reader| self.home.track_of(reader) == track) {
            self.home.set_in_replica(reader, 0);
        }
        self.store.replicas.remove(&title);
        self.sharing.forget(track, 0..u64::MAX);
        self.session.send(world, Report::Replica(title, None));
        self.end_filling(world, title);
    }

    pub(super) fn end_filling(&mut self, world: &mut World, title: Version) {
        let Some(Filling { grant, reader, .. }) = self.fillings.remove(&title) else { return };
        self.close_reader(world, reader, None);
        grant.into_iter().for_each(|grant| self.session.close(grant.id));
    }
}
