//! A node as a source: it grants its own bandwidth, passes on the leader's loans, and answers asks.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_model::budget::{Ask, Budget, Priority};
use matinee_model::cluster::{NodeId, ReplicaState};
use matinee_model::home::TrackId;
use matinee_model::home::line::{ConnectionId, Echo, HoldId};
use matinee_model::pacing::{Appetite, Pacer};
use matinee_model::{Rate, RoundTrip, Time, Version};

use super::store::Store;
use crate::checks::LinkCheck;
use crate::world::{Call, Event, Fetch, NodeEvent, Process, Reply, World};

const LOAN_LIFE: Duration = Duration::from_secs(1);
const SMALL_REPLY_BYTES: u64 = 60;

pub struct Source {
    me: Process,
    pub bandwidth: Budget,
    /// The part of that which is reserved for the node's own viewers and copies.
    own: Rate,
    pacer: Pacer<()>,
    holds: BTreeMap<HoldId, Hold>,
}

struct Hold {
    home: Process,
    title: Version,
    rate: Rate,
    /// A complete replica stays readable for those who have it open, even if it is removed.
    is_complete: bool,
}

impl Source {
    pub fn new(now: Time, me: Process, bandwidth: Rate) -> Self {
        let (pacer, holds) = (Pacer::new(now, bandwidth), BTreeMap::new());
        Self { me, bandwidth: Budget::new(bandwidth), own: Rate::ZERO, pacer, holds }
    }

    pub fn holds(&self) -> usize {
        self.holds.len()
    }

    pub fn has_spare(&self, now: Time, rate: Rate, priority: Priority) -> bool {
        self.bandwidth.spare_for(priority, now) >= rate
    }

    pub fn set_own(&mut self, now: Time, own: Rate) {
        let before = std::mem::replace(&mut self.own, own);
        self.change_reserved(now, before, own);
    }

    pub fn set_loans(&mut self, world: &World, loans: &[(NodeId, Rate)]) {
        let life = RoundTrip::of(world.network.trip(self.me.node, world.network.hub())).allow(LOAN_LIFE, 2);
        let loans = loans.iter().map(|&(home, rate)| (world.names[home.0].clone(), rate)).collect();
        self.pacer.set_loans(world.now, world.now + life, Rate::ZERO, &loans);
    }

    /// Ends a period of measurement, and says what each home would borrow.
    pub fn appetites(&mut self, world: &World) -> Vec<(NodeId, Appetite)> {
        self.pacer.end_period(world.now);
        let node = |name| world.names.iter().position(|other| other == name).map(NodeId);
        self.pacer.appetites().filter_map(|(name, appetite)| Some((node(name)?, appetite))).collect()
    }

    pub fn answer(
        &mut self,
        world: &mut World,
        store: &Store,
        link: &mut LinkCheck,
        home: Process,
        call: Call,
    ) {
        let now = world.now;
        match call {
            Call::Hold { id, title, rate, priority } => {
                let replica =
                    store.replicas.get(&title).filter(|replica| replica.state >= ReplicaState::Usable);
                let is_up = !world.network.sites[self.me.node.0].is_down;
                match replica.filter(|_| is_up && self.make_room(now, Ask { asker: id.0, priority, rate })) {
                    Some(replica) => {
                        self.holds.insert(id, Hold { home, title, rate, is_complete: replica.is_complete() });
                        self.change_reserved(now, Rate::ZERO, rate);
                    }
                    None => self.tell(world, home, Reply::HoldEnded(id)),
                }
            }
            Call::Resize(id, rate) => self.resize(world, id, rate),
            Call::Release(id) => self.release(now, id),
            Call::Probe(connection, appetite) => {
                let allowance = self.pacer.allow(now, &world.names[home.node.0], appetite);
                let echo = Echo { sent: now, clock: self.me.life, allowance };
                self.send(world, home, connection, SMALL_REPLY_BYTES, Reply::Echo(connection, echo));
            }
            Call::Ask(fetch) => self.read(world, store, link, home, fetch),
        }
    }

    /// For a home that has crashed.
    pub fn release_all_of(&mut self, now: Time, home: NodeId) {
        let holds = self.holds.iter().filter(|(_, hold)| hold.home.node == home).map(|(&id, _)| id);
        holds.collect::<Vec<_>>().into_iter().for_each(|id| self.release(now, id));
    }

    /// For a crash of this node, which its homes hear of as their connections are reset.
    pub fn end_holds(&self, world: &mut World) {
        self.holds.iter().for_each(|(&id, hold)| self.tell(world, hold.home, Reply::HoldEnded(id)));
    }

    fn read(&mut self, world: &mut World, store: &Store, link: &mut LinkCheck, home: Process, fetch: Fetch) {
        if !world.network.path(home.node, self.me.node).connections.contains_key(&fetch.connection) {
            return;
        }
        if let Some(later) = world.network.holds_back(world.now, self.me.node, home.node) {
            return world
                .events
                .add(later, Event::Call { source: self.me.node, home, call: Call::Ask(fetch) });
        }

        let Fetch { connection, ask, kind, is_backlog } = fetch;
        let is_there = |hold: &&Hold| {
            // Renditions are interleaved, so an unfinished replica has the same share of each.
            let share = ask.extent.end as f64
                / world.library.shape(TrackId { version: hold.title, kind }).size as f64;
            let replica = store.replicas.get(&hold.title);
            hold.is_complete
                || replica.is_some_and(|replica| share * replica.size as f64 <= replica.written_bytes as f64)
        };
        let Some(hold) = self.holds.get(&ask.hold).filter(is_there) else {
            self.send(world, home, connection, SMALL_REPLY_BYTES, Reply::Declined(connection, ask.id));
            return;
        };

        let (track, bytes) = (TrackId { version: hold.title, kind }, ask.extent.end - ask.extent.start);
        if ask.is_lent {
            self.pacer.charge(world.now, &world.names[home.node.0], bytes);
        }
        self.send(world, home, connection, bytes, Reply::Extent(connection, ask.id, track, ask.extent));
        world.counts.crossed_bytes += bytes;
        link.note_sent(bytes, is_backlog);
    }

    fn resize(&mut self, world: &mut World, id: HoldId, rate: Rate) {
        let Some(&Hold { home, rate: before, .. }) = self.holds.get(&id) else { return };
        if self
            .make_room(world.now, Ask { asker: id.0, priority: Priority::Returning, rate: rate.less(before) })
        {
            self.holds.entry(id).and_modify(|hold| hold.rate = rate);
            self.change_reserved(world.now, before, rate);
        } else {
            self.tell(world, home, Reply::HoldLimited(id, before));
        }
    }

    fn release(&mut self, now: Time, id: HoldId) {
        if let Some(hold) = self.holds.remove(&id) {
            self.change_reserved(now, hold.rate, Rate::ZERO);
        }
    }

    /// Says whether `ask` fits, and leaves a claim if it does not.
    fn make_room(&mut self, now: Time, ask: Ask) -> bool {
        let fits = self.has_spare(now, ask.rate, ask.priority);
        if fits {
            self.bandwidth.withdraw(ask, now)
        } else {
            self.bandwidth.claim(ask, now)
        }
        fits
    }

    fn change_reserved(&mut self, now: Time, before: Rate, after: Rate) {
        self.bandwidth.release(before);
        self.bandwidth.reserve(after);
        self.pacer.set_spare(now, self.bandwidth.spare());
    }

    fn tell(&self, world: &mut World, home: Process, reply: Reply) {
        let arrives = world.message(self.me.node, home.node);
        world.events.add(arrives, Event::Node(home, NodeEvent::Reply(self.me.node, reply)));
    }

    fn send(&self, world: &mut World, home: Process, connection: ConnectionId, bytes: u64, reply: Reply) {
        let arrives =
            world.network.answer(world.now, &mut world.dice, (self.me.node, home.node), connection, bytes);
        world.events.add(arrives, Event::Node(home, NodeEvent::Reply(self.me.node, reply)));
    }
}
