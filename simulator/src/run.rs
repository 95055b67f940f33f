//! One run: viewers and faults, then a healed cluster that must serve those who are left, and then an idle one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use matinee_model::cluster::NodeId;
use matinee_model::home::{TrackId, TrackKind};
use matinee_model::{Time, Version};

use crate::cluster::Cluster;
use crate::faults::Weather;
use crate::node::{Habit, Visit};
use crate::scenario::Scenario;
use crate::world::{BEAT, Counts, Dice, Event, Network, TraceLine, Violation, World, note};

/// Copies may take the whole link for as long as their titles last, one after another.
const LONGEST_ENDING: Duration = Duration::from_secs(1800);
/// Long enough for every message to arrive, every claim to lapse, and every home to hear of every deletion.
const QUIET: Duration = Duration::from_secs(20);
const HABITS: [Habit; 12] = {
    use Habit::{Download, Restless, Scanner, Steady};
    [
        Steady, Steady, Steady, Restless, Restless, Restless, Restless, Restless, Restless, Scanner, Scanner,
        Download,
    ]
};

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub counts: Counts,
    pub violation: Option<Violation>,
    /// Empty unless it was asked for.
    pub trace: Vec<TraceLine>,
}

/// The same arguments always give the same outcome. Viewers and faults come for `length`.
pub fn run(seed: u64, length: Duration, is_traced: bool) -> Outcome {
    let mut dice = Dice::new(seed);
    let (scenario, library) = Scenario::draw(seed, &mut dice);
    let weather = Weather::draw(&mut dice);
    let mut world =
        World::new(dice, Network::new(scenario.sites.clone()), library, scenario.settings, is_traced);
    describe(&mut world, &scenario);

    let played = catch_unwind(AssertUnwindSafe(|| {
        let cluster = Cluster::start(&mut world, &scenario);
        Run { world: &mut world, cluster, weather, scenario: &scenario }.play(length);
    }));
    if played.is_err() {
        world.fail("panic", None, "see the message above".into());
    }
    world.counts.simulated_s = world.now.as_secs();
    Outcome { counts: world.counts, violation: world.violation, trace: world.trace.unwrap_or_default() }
}

fn describe(world: &mut World, Scenario { settings, nodes, sites, .. }: &Scenario) {
    note!(
        world,
        None,
        "{}, a link of {}, {} copies, {:?} ahead",
        settings.policy,
        settings.link,
        settings.copies,
        settings.ahead
    );
    for (node, (spec, site)) in (0..).map(NodeId).zip(nodes.iter().zip(sites)) {
        let (storage, bandwidth) = (spec.capacity.storage, spec.capacity.bandwidth);
        let line =
            format_args!("a line of {}, {:?} each way and a loss of {}", site.rate, site.delay, site.loss);
        note!(
            world,
            node,
            "{storage} of storage, {} of memory, {bandwidth} of bandwidth, {line}",
            spec.memory
        );
        if spec.is_edge {
            note!(world, node, "an edge, with the pins {:?} and the quota {:?}", spec.pinned, spec.quota);
        }
    }
}

struct Run<'a> {
    world: &'a mut World,
    cluster: Cluster,
    weather: Weather,
    scenario: &'a Scenario,
}

impl Run<'_> {
    fn play(&mut self, length: Duration) {
        self.world.after(BEAT / 2, Event::Beat);
        self.world.after(BEAT, Event::Arrival);
        self.world.after(Duration::from_secs(10), Event::Fault);
        self.pass(length);

        if self.world.violation.is_some() {
            return;
        }
        note!(self.world, None, "no more viewers or faults come");
        self.world.is_ending = true;
        self.come_to_rest();
        self.send_lone_viewer();
        self.come_to_rest();
        self.cluster.check_leaks(self.world);
    }

    /// Goes on until the cluster has been healed and idle for a while.
    fn come_to_rest(&mut self) {
        let patience = LONGEST_ENDING + self.cluster.time_to_fill_pins(self.world);
        let (limit, mut busy) = (self.world.now + patience, self.world.now);
        while self.world.now - busy < QUIET && self.world.violation.is_none() {
            self.pass(Duration::from_secs(1));
            let waiting =
                self.cluster.nodes.iter().find(|node| node.first_viewer().is_some() || node.is_copying());
            if waiting.is_some() || !self.cluster.is_healed(self.world) {
                busy = self.world.now;
            }
            if busy > limit {
                let who = waiting
                    .and_then(|node| node.first_viewer())
                    .map_or("a copy".into(), |id| format!("v{}", id.0));
                let text = format!("{who} is not done, though the faults ended {patience:.0?} ago");
                self.world.fail("resume", waiting.map(|node| node.me.node), text);
            }
        }
    }

    /// Asks for the lowest rendition of a title, which an idle cluster must admit if the link can carry it.
    fn send_lone_viewer(&mut self) {
        let (home, version) = (self.world.dice.below(self.cluster.nodes.len()), self.draw_title());
        let Some(version) = version.filter(|_| self.world.violation.is_none()) else { return };
        let has_ladder = !self.world.library.title(version).renditions.is_empty();
        let track =
            TrackId { version, kind: if has_ladder { TrackKind::Rendition(0) } else { TrackKind::Whole } };
        let must_be_admitted = self.world.library.shape(track).rate <= self.world.settings.link
            && self.cluster.nodes[home].spec.quota.is_none();
        self.visit(
            NodeId(home),
            Visit { track, position: 0, habit: Habit::Steady, is_hasty: false, must_be_admitted },
        );
    }

    fn pass(&mut self, span: Duration) {
        let end: Time = self.world.now + span;
        while self.world.now < end
            && self.world.violation.is_none()
            && let Some((time, event)) = self.world.events.take_next()
        {
            self.world.now = time;
            self.handle(event);
        }
    }

    fn handle(&mut self, event: Event) {
        let (world, cluster) = (&mut *self.world, &mut self.cluster);
        match event {
            Event::Node(process, event) => cluster.tell_node(world, process, event),
            Event::Call { source, home, call } => cluster.call(world, source, home, call),
            Event::Report(process, session, report) => cluster.report(world, process, session, report),
            Event::Restart(node) => cluster.restart(world, node),
            Event::Election => cluster.elect(world),
            Event::Beat => {
                world.after(BEAT, Event::Beat);
                cluster.beat(world);
            }
            Event::Fault | Event::Arrival if world.is_ending => {}
            Event::Fault => self.weather.strike(cluster, world),
            Event::Arrival => {
                let gap = world.dice.wait(self.scenario.arrival_s);
                world.after(gap, Event::Arrival);
                self.send_viewer();
            }
        }
    }

    fn send_viewer(&mut self) {
        let is_of_crowd = self.world.dice.chance(self.scenario.crowd_share);
        let Some(version) = (if is_of_crowd { self.world.library.names[0] } else { self.draw_title() })
        else {
            return;
        };
        let World { dice, library, .. } = &mut *self.world;
        let home = NodeId(if is_of_crowd { 1 } else { dice.below(self.cluster.nodes.len()) });
        let kind = match library.title(version).renditions.len() {
            0 => TrackKind::Whole,
            count => TrackKind::Rendition(dice.below(count) as u32),
        };
        let track = TrackId { version, kind };
        let position =
            if dice.chance(0.15) { dice.below(library.shape(track).size as usize) as u64 } else { 0 };
        let (habit, is_hasty) = (dice.pick(&HABITS), dice.chance(0.15));
        self.visit(home, Visit { track, position, habit, is_hasty, must_be_admitted: false });
    }

    /// The earlier a name, the likelier it is.
    fn draw_title(&mut self) -> Option<Version> {
        let World { dice, library, .. } = &mut *self.world;
        let names = library.names.len();
        library.names[dice.below(names).min(dice.below(names))]
    }

    fn visit(&mut self, home: NodeId, visit: Visit) {
        if !self.world.network.sites[home.0].is_down {
            self.cluster.nodes[home.0].arrive(self.world, visit);
            self.cluster.nodes[home.0].settle(self.world);
        }
    }
}
