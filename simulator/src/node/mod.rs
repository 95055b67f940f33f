//! A node's process: the shell round a [`Home`], with a line to each other node, and a source for theirs.
//!
//! It does what the real shell does, with no threads: each event is handled at once, and [`Node::settle`] then carries
//! out all that follows from it.

mod admission;
mod copies;
mod feeds;
mod line;
mod mirror;
mod oversight;
mod pins;
mod player;
mod pump;
mod session;
mod source;
mod store;
mod viewers;

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_model::cluster::{NodeId, Settings};
use matinee_model::home::{Command, Home, Means, ReaderId};
use matinee_model::site::{Limits, LineRules, Meter, Stage};
use matinee_model::{Size, Time, Version};

use self::copies::Filling;
use self::line::Line;
use self::mirror::Follower;
pub use self::player::Habit;
use self::pump::Pump;
use self::session::Session;
use self::source::Source;
pub use self::store::{Replica, Store};
use self::viewers::Viewer;
pub use self::viewers::Visit;
use crate::checks::{LinkCheck, QuotaCheck, SharingCheck};
use crate::scenario::NodeSpec;
use crate::world::{BEAT, Call, Event, NodeEvent, Order, Process, Report, ViewerId, World};

const REVIEWS_PER_FORECAST: u64 = 4;

pub struct Node {
    pub me: Process,
    pub spec: NodeSpec,
    pub store: Store,
    /// Until then, other files take all but this much of the room that replicas leave.
    pub full_disk: (Time, Size),
    home: Home,
    means: Means,
    settings: Settings,
    session: Session,
    follower: Follower,
    limits: Limits,
    /// What has crossed since the meter was last told.
    uncounted_bytes: u64,
    source: Source,
    /// By source.
    lines: Vec<Line>,
    pumps: Vec<Pump>,
    /// Something has happened that may change what the feeds should fetch.
    are_pumps_stale: bool,
    viewers: BTreeMap<ViewerId, Viewer>,
    fillings: BTreeMap<Version, Filling>,
    owners: BTreeMap<ReaderId, Owner>,
    reviews: u64,
    sharing: SharingCheck,
    quota: QuotaCheck,
}

#[derive(Clone, Copy)]
enum Owner {
    Viewer(ViewerId),
    Filling(Version),
}

impl Node {
    /// A process that has not been started, and has nothing but its disks.
    pub fn new(world: &mut World, node: NodeId, spec: NodeSpec, store: Store) -> Self {
        let me = Process { node, life: world.next_id() };
        Self {
            me,
            spec,
            follower: Follower::starting_from(&store.mirror),
            limits: LineRules::default().limits(None, &Meter::default(), 0),
            uncounted_bytes: 0,
            quota: QuotaCheck::default(),
            store,
            full_disk: Default::default(),
            home: Home::default(),
            means: Means::default(),
            settings: world.settings,
            session: Session::new(me),
            source: Source::new(world.now, me, spec.capacity.bandwidth),
            lines: (0..world.names.len()).map(|source| Line::new(world, me, NodeId(source))).collect(),
            pumps: Vec::new(),
            are_pumps_stale: false,
            viewers: BTreeMap::new(),
            fillings: BTreeMap::new(),
            owners: BTreeMap::new(),
            reviews: 0,
            sharing: SharingCheck::default(),
        }
    }

    pub fn start(&mut self, world: &mut World) {
        self.store.parts().for_each(|(track, part)| self.home.restore(world.now, track, part));
        self.check_mirror(world);
        self.handle(world, NodeEvent::Review);
    }

    /// Leaves a process that has not been started. Unfinished copies, the end of an unfinished pin and some of the
    /// parts are lost.
    pub fn crash(&mut self, world: &mut World) {
        self.source.end_holds(world);
        let mut store = std::mem::take(&mut self.store);
        store.replicas.retain(|_, replica| replica.is_complete() || replica.can_resume);
        for replica in store.replicas.values_mut().filter(|replica| !replica.is_complete()) {
            replica.written_bytes -= replica.written_bytes / 10;
        }
        for (track, part) in store.parts().collect::<Vec<_>>() {
            let synced = if track.is_relayed() { 0.0 } else { world.dice.pick(&[0.0, 0.9, 1.0]) };
            store.remove(track, part.start + ((part.end - part.start) as f64 * synced) as u64..part.end);
        }
        *self = Self {
            quota: std::mem::take(&mut self.quota),
            ..Self::new(world, self.me.node, self.spec, store)
        };
    }

    pub fn handle(&mut self, world: &mut World, event: NodeEvent) {
        match event {
            NodeEvent::Review => self.review(world),
            NodeEvent::Step(viewer) => self.step(world, viewer),
            NodeEvent::Poll(source) => self.lines[source.0].wake(world.now),
            NodeEvent::Reply(source, reply) => self.hear_source(world, source, reply),
            NodeEvent::Order(session, order) if self.session.hears(world.now, session) => {
                self.obey(world, order)
            }
            NodeEvent::Order(..) => {}
        }
        self.settle(world);
    }

    pub fn answer(&mut self, world: &mut World, link: &mut LinkCheck, home: Process, call: Call) {
        self.source.answer(world, &self.store, link, home, call);
    }

    pub fn note_crash_of(&mut self, now: Time, home: NodeId) {
        self.source.release_all_of(now, home);
    }

    fn review(&mut self, world: &mut World) {
        world.after(BEAT, Event::Node(self.me, NodeEvent::Review));
        if self.session.tend(world, &self.store) {
            self.viewers.values_mut().for_each(Viewer::forget_request);
        }
        self.tend_mirror(world);
        self.read_meter(world);
        self.fill_replicas(world);
        self.tend_pins(world);

        let free = Size(self.spec.capacity.storage.0.saturating_sub(self.store.replica_bytes()));
        let means = Means {
            keeps_parts: self.settings.policy.keeps_parts(),
            ahead: if self.limits.stage < Stage::NoLeads { self.settings.ahead } else { Duration::ZERO },
            disk: if world.now < self.full_disk.0 { free.min(self.full_disk.1) } else { free },
            memory: self.spec.memory,
            spare_bandwidth: self.source.bandwidth.spare(),
        };
        self.excuse_viewers(world, means);
        self.means = means;
        self.home.review(world.now, means);
        self.carry_out_commands(world);
        self.check_parts(world);
        self.are_pumps_stale = true;

        let (appetites, horizon) = (self.source.appetites(world), self.home.horizon());
        self.session.send(world, Report::Pulse { appetites, horizon, may_fill: self.limits.may_fill });
        self.reviews += 1;
        if self.reviews.is_multiple_of(REVIEWS_PER_FORECAST) {
            if let Some(version) = self.home.next_to_forecast() {
                self.session.send(world, Report::Forecast(version));
            }
            self.trace_viewers(world);
        }
    }

    fn read_meter(&mut self, world: &World) {
        let (rules, now) = (LineRules { quota: self.spec.quota, ..LineRules::default() }, Some(world.date()));
        self.store.meter.count(rules.date(now), BEAT, std::mem::take(&mut self.uncounted_bytes));
        let readers = self.viewers.values().filter_map(|viewer| viewer.reader);
        let fed = readers.filter(|&reader| self.home.booking(reader).feed.is_some());
        self.limits =
            rules.limits(now, &self.store.meter, fed.map(|reader| self.home.missing_bytes(reader)).sum());
    }

    fn obey(&mut self, world: &mut World, order: Order) {
        match order {
            Order::Granted(grant, holders) => self.take_grant(world, grant, holders),
            Order::Refused(id, refusal) => self.take_refusal(world, id, refusal),
            Order::Loans(loans, settings) => {
                self.source.set_loans(world, &loans);
                self.settings = settings;
            }
            Order::Copy(grant, holders) => self.start_copy(world, grant, holders),
            Order::Keep(title) => self.start_keeping(world, title),
            Order::Move { from, to } => self.move_viewer(world, from, to),
            Order::Close { title, closed } => {
                self.store.replicas.entry(title).and_modify(|replica| replica.is_closed = closed);
            }
            Order::Remove(title) => self.remove_replica(world, title),
            Order::Forecast(title, wait) => self.home.expect_viewer_in(world.now, title, wait),
            Order::Deleted(title) => {
                self.remove_replica(world, title);
                self.home.forget(world.now, title);
            }
            Order::Listed(title) => self.add_to_mirror(title),
            Order::Unlisted(version) => self.follower.remove(version),
            Order::Findings(findings, lacking) => self.take_findings(world, &findings, lacking),
            Order::Sources(title, holders) => self.learn_holders(title, holders),
        }
    }

    /// Carries out all that follows from an event.
    pub fn settle(&mut self, world: &mut World) {
        loop {
            self.carry_out_commands(world);
            if std::mem::take(&mut self.are_pumps_stale) {
                for pump in &mut self.pumps {
                    pump.run(world, &mut self.home, &mut self.lines[pump.source.0]);
                }
            }
            self.poll_lines(world);
            if !self.are_pumps_stale {
                break;
            }
        }
        if self.session.flush(world) {
            self.source.set_own(world.now, self.session.own_load());
        }
    }

    fn carry_out_commands(&mut self, world: &mut World) {
        while let commands = self.home.take_commands()
            && !commands.is_empty()
        {
            self.are_pumps_stale = true;
            for command in commands {
                self.carry_out(world, command);
            }
        }
    }

    /// A command for a reader that has been closed since is passed over.
    fn carry_out(&mut self, world: &mut World, command: Command) {
        match command {
            Command::EndFeed(feed) => self.end_pump(world, feed),
            Command::Remove(track, range) => {
                self.check_removal(world, track, range.clone());
                self.store.remove(track, range);
            }
            Command::Rebook(reader) => match self.owners.get(&reader) {
                Some(&Owner::Viewer(viewer)) => self.rebook_viewer(world, viewer),
                Some(&Owner::Filling(title)) => self.rebook_filling(world, title),
                None => {}
            },
            Command::Ask(reader) => {
                if let Some(&Owner::Viewer(viewer)) = self.owners.get(&reader) {
                    self.ask_leader(world, viewer);
                }
            }
            Command::GiveUp(reader) => {
                if let Some(&Owner::Filling(title)) = self.owners.get(&reader) {
                    self.abandon(world, title);
                }
            }
        }
    }
}
