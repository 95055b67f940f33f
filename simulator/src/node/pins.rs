//! Filling a site's pins on loans, by what its mirror lists, in as many spells as that takes.

use matinee_model::budget::Priority;
use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose, ReplicaState};
use matinee_model::home::{Opening, Role, TrackId};
use matinee_model::site::pins::{self, Backlog, Stock};
use matinee_model::{Rate, Version};

use super::copies::Filling;
use super::{Node, Owner, Replica};
use crate::world::{Report, World, name_at, note};

impl Node {
    pub(super) fn tend_pins(&mut self, world: &mut World) {
        if self.spec.pinned.is_empty() {
            return;
        }
        let may_fill = self.limits.may_fill && self.session.id().is_some();
        let due = if may_fill { pins::due(self.backlog(world).queue.iter()) } else { Vec::new() };
        let pinned = self.fillings.iter().filter(|(_, filling)| filling.grant.is_none());
        for title in pinned.map(|(&title, _)| title).filter(|title| !due.contains(title)).collect::<Vec<_>>()
        {
            note!(world, self.me.node, "the pinned t{} is stopped", title.0);
            self.end_filling(world, title);
        }
        for title in due {
            if !self.fillings.contains_key(&title) && self.take_room_for(world, title) {
                self.fill_pinned(world, title);
            }
        }
    }

    /// What an idle site should not lack.
    pub(super) fn overdue_bytes(&self, world: &World) -> u64 {
        let backlog = self.backlog(world);
        let has_excuse = self.spec.quota.is_some() || backlog.size_bytes > self.spec.capacity.storage.0;
        if has_excuse { 0 } else { self.unfilled_bytes(world) }
    }

    pub fn unfilled_bytes(&self, world: &World) -> u64 {
        self.backlog(world).queue.iter().map(Stock::missing_bytes).sum()
    }

    fn backlog(&self, world: &World) -> Backlog {
        let stock = |version: Version| Stock {
            version,
            size_bytes: world.library.title(version).whole.size,
            present_bytes: self.store.replicas.get(&version).map_or(0, |replica| replica.written_bytes),
            is_complete: self.store.has_complete(version),
        };
        // The titles that viewers watch have the lowest versions.
        let named =
            || self.follower.mirror.titles.iter().map_while(|(&version, &name)| Some((version, name?)));
        self.spec.pins().backlog(|prefix| {
            named()
                .filter(|&(_, name)| name_at(name).starts_with(prefix))
                .map(|(own, _)| stock(own))
                .collect()
        })
    }

    fn take_room_for(&mut self, world: &mut World, version: Version) -> bool {
        if let Some(replica) = self.store.replicas.get(&version) {
            world.count("pinned titles resumed");
            return replica.can_resume;
        }
        let (size, rate) = (world.library.title(version).size(), world.library.title(version).whole.rate);
        if self.store.replica_bytes() + size.0 > self.spec.capacity.storage.0 {
            self.session.send(world, Report::MakeRoom(size));
            return false;
        }
        if !self.home.make_room_for(world.now, size, rate) {
            return false;
        }
        let state = ReplicaState::Copying;
        let replica = Replica { written_bytes: 0, state, can_resume: true, ..Replica::complete(size.0) };
        self.store.replicas.insert(version, replica);
        self.session.send(world, Report::Replica(version, Some(state)));
        true
    }

    fn fill_pinned(&mut self, world: &mut World, version: Version) {
        let (node, track) = (self.me.node, TrackId::whole(version));
        let position = self.store.replicas[&version].written_bytes;
        note!(world, node, "the pinned t{} is filled from byte {position}", version.0);
        self.note_dropped_want(world, track);

        let (size, rate) = (world.library.title(version).size(), world.library.title(version).whole.rate);
        let (role, rank) = (Role::Download, u64::MAX);
        let reader = self
            .home
            .open(world.now, Opening { track, size, rate, position, role, rank, is_new_viewer: false });
        self.home.set_in_replica(reader, position);
        self.owners.insert(reader, Owner::Filling(version));
        self.fillings.insert(version, Filling { grant: None, reader, usable_bytes: 0 });

        // Where there are edges, the first node has the library.
        let nothing = Grant::new(GrantId(0), version, Rate::ZERO, NodeId(0), node, Purpose::Keeping);
        self.fund(world, reader, &nothing, Priority::New)
            .into_iter()
            .for_each(|pump| pump.is_background = true);
    }
}
