//! A node's ordered stream to the leader, and the grants that it reports there.
//!
//! When a feed changes hands, one grant grows and another shrinks. The leader must hear of the growth first, or it
//! would give the link away in between. So what shrinks or ends waits for [`Session::flush`].

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_model::cluster::{Grant, GrantId};
use matinee_model::{Rate, RoundTrip, Time};

use super::store::Store;
use crate::world::{Event, Process, Report, SessionId, World};

const PATIENCE: Duration = Duration::from_millis(1500);

pub struct Session {
    me: Process,
    id: Option<SessionId>,
    heard: Time,
    grants: BTreeMap<GrantId, Grant>,
    unreported: Vec<GrantId>,
    is_changed: bool,
}

impl Session {
    pub fn new(me: Process) -> Self {
        Self {
            me,
            id: None,
            heard: Time::ORIGIN,
            grants: BTreeMap::new(),
            unreported: Vec::new(),
            is_changed: false,
        }
    }

    pub fn id(&self) -> Option<SessionId> {
        self.id
    }

    pub fn grant(&self, id: GrantId) -> Option<Grant> {
        self.grants.get(&id).copied()
    }

    /// What the grants take of this node's own bandwidth.
    pub fn own_load(&self) -> Rate {
        let rate =
            |grant: &Grant| if grant.is_local() || grant.purpose.loads_home() { grant.rate.0 } else { 0 };
        Rate(self.grants.values().map(|grant| rate(grant) + grant.at_home.0).sum())
    }

    /// Says whether an order that came in session `id` still counts.
    pub fn hears(&mut self, now: Time, id: SessionId) -> bool {
        self.heard = if self.id == Some(id) { now } else { self.heard };
        self.id == Some(id)
    }

    /// Gives up on a silent leader, and joins one that can be reached. Returns whether a session has ended.
    pub fn tend(&mut self, world: &mut World, store: &Store) -> bool {
        let (now, network) = (world.now, &world.network);
        let trip = network.trip(self.me.node, network.hub());
        let has_ended =
            self.id.take_if(|_| now - self.heard > RoundTrip::of(trip).patience(PATIENCE)).is_some();

        let is_reachable =
            network.opens_at(self.me.node, network.hub()) <= now && !network.sites[network.hub().0].is_down;
        if self.id.is_none() && is_reachable {
            // Connecting and being welcomed take two round trips, and all that is sent waits for those.
            let (ready, hub) = (now + 2 * trip, network.hub());
            world.network.message(ready, &mut world.dice, self.me.node, hub);
            (self.id, self.heard) = (Some(SessionId(world.next_id())), ready);

            let replicas =
                store.replicas.iter().map(|(&version, replica)| (version, replica.state)).collect();
            self.send(world, Report::Inventory { grants: self.grants.values().copied().collect(), replicas });
        }
        has_ended
    }

    /// Returns whether there is a session to send it in.
    pub fn send(&self, world: &mut World, report: Report) -> bool {
        let Some(id) = self.id else { return false };
        let arrives = world.message(self.me.node, world.network.hub());
        world.events.add(arrives, Event::Report(self.me, id, report));
        true
    }

    /// For a new viewer of whom the leader has not heard.
    pub fn book_admitted(&mut self, world: &mut World, grant: Grant) {
        self.grants.insert(grant.id, grant);
        self.is_changed = true;
        self.send(world, Report::Admitted(grant));
    }

    pub fn book(&mut self, world: &mut World, grant: Grant) {
        let on_link = |grant: Grant| if grant.is_local() { Rate::ZERO } else { grant.rate };
        self.is_changed = true;
        match self.grants.insert(grant.id, grant) {
            Some(before) if before == grant => {}
            Some(before) if on_link(before) > on_link(grant) => self.unreported.push(grant.id),
            _ => _ = self.send(world, Report::Grant(grant)),
        }
    }

    /// Also for a grant that the leader has made and this node has not taken up.
    pub fn close(&mut self, id: GrantId) {
        self.grants.remove(&id);
        self.unreported.push(id);
        self.is_changed = true;
    }

    /// Returns whether any grant has changed since the last call.
    pub fn flush(&mut self, world: &mut World) -> bool {
        for id in std::mem::take(&mut self.unreported) {
            self.send(world, self.grant(id).map_or(Report::Closed(id), Report::Grant));
        }
        std::mem::take(&mut self.is_changed)
    }
}
