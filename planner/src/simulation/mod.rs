//! A simulation that stands in for the nodes. It drives the coordinator's own [`Engine`], and a node's own
//! [`Home`](matinee_model::home::Home) at each site.
//!
//! Viewers come, seek and go at their exact times, and bytes move in steps between those. The engine and the homes
//! hear only what live ones would, and are never shown the workload.

mod admission;
mod copies;
mod failure;
mod flow;
mod grants;
mod loans;
mod outage;
mod outcome;
mod pooled;
mod site;
#[cfg(test)]
mod tests;
mod viewers;

use std::time::Duration;

use copies::Filling;
use matinee_model::cluster::{GrantId, NodeId, NodeState, ReplicaState, Settings};
use matinee_model::engine::Engine;
use matinee_model::policy::{Action, PolicyKind};
use matinee_model::{Time, Version};
use outcome::Totals;
pub use outcome::{OutageCost, Outcome, Refusals};
pub use pooled::{bound, erlang_acceptance};
use rustc_hash::FxHashMap;
use site::Site;
use viewers::{Viewer, ViewerId};

use crate::agenda::Agenda;
use crate::workload::Film;
use crate::{PlanError, Scenario, Strategy};

/// The engine numbers its own grants from here, and the nodes theirs from 0.
const ENGINE_GRANTS: GrantId = GrantId(1 << 62);
/// Bytes move, and homes are reviewed, this many times in a title of the library's mean length. Four times as
/// many change a result no more than another seed does.
const STEPS_PER_LENGTH: f64 = 30.0;

pub fn simulate(scenario: &Scenario) -> Result<Outcome, PlanError> {
    let outcome = match scenario.strategy {
        Strategy::Policy(policy) => Simulation::new(scenario, policy)?.run()?,
        Strategy::Wide => pooled::wide(scenario)?,
    };
    if outcome.requests == 0 { Err(PlanError::NothingCounted) } else { Ok(outcome) }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// Bytes move at every home. There are none of these while no home has a reader.
    Tick,
    StepEnds(ViewerId),
    /// A paused viewer has been quiet for as long as a grant is kept.
    Lapses(ViewerId),
    Retries(ViewerId),
    Fails(NodeId),
    Returns(NodeId),
    OutageBegins,
    OutageEnds,
    Maintain,
    WarmedUp,
}

struct Simulation<'a> {
    scenario: &'a Scenario,
    library: Vec<Film>,
    engine: Engine,
    /// One for each node.
    sites: Vec<Site>,
    agenda: Agenda<Event>,
    now: Time,
    /// The time between ticks, and whether the next is on the agenda.
    tick: Duration,
    is_ticking: bool,
    /// When bytes last moved at every home, and the bits for which the link has been reserved since.
    last_flow: Time,
    reserved_bits: f64,
    viewers: FxHashMap<ViewerId, Viewer>,
    /// Who watches by each grant.
    watchers: FxHashMap<GrantId, ViewerId>,
    fillings: FxHashMap<(Version, NodeId), Filling>,
    /// The homes that may have commands to carry out.
    unsettled: Vec<NodeId>,
    is_in_outage: bool,
    last_grant: u64,
    /// Rounds of upkeep since one last started a repair.
    idle_rounds: u32,
    totals: Totals,
    outcome: Outcome,
}

impl<'a> Simulation<'a> {
    fn new(scenario: &'a Scenario, policy: PolicyKind) -> Result<Self, PlanError> {
        let (library, placement, now) = (scenario.library(), scenario.placement()?, Time::ORIGIN);
        let Scenario { link, copies, early_acceptance, ahead, .. } = *scenario;
        let settings = Settings { link, policy, copies, early_acceptance, ahead, ..Settings::default() };

        let mut engine = Engine::new(settings, ENGINE_GRANTS);
        for (index, &capacity) in scenario.nodes.iter().enumerate() {
            let name = format!("n{}", index + 1).parse().expect("a letter and digits make a name");
            engine.add_node(now, name, capacity, NodeState::Up);
        }
        for (index, (film, holders)) in library.iter().zip(placement).enumerate() {
            let title = Version(index as u128);
            engine.add_title(title, film.size(), film.rate, None);
            for node in holders {
                engine.set_replica(now, title, NodeId(node), Some(ReplicaState::Complete));
            }
        }

        let mut agenda = Agenda::new();
        agenda.add(now + scenario.warm_up, Event::WarmedUp);
        if let Some(failure) = scenario.failure {
            agenda.add(now + failure.at, Event::Fails(NodeId(failure.node)));
            agenda.add(now + failure.at + failure.lasts, Event::Returns(NodeId(failure.node)));
        }
        if let Some(outage) = scenario.outage {
            agenda.add(now + outage.at, Event::OutageBegins);
            agenda.add(now + outage.at + outage.lasts, Event::OutageEnds);
        }

        let lengths_s: f64 = library.iter().map(|film| film.length.as_secs_f64()).sum();
        let mean_length = Duration::from_secs_f64(lengths_s / library.len().max(1) as f64);
        Ok(Self {
            scenario,
            library,
            engine,
            sites: scenario.nodes.iter().map(|_| Site::default()).collect(),
            agenda,
            now,
            tick: mean_length.max(Film::SHORTEST).div_f64(STEPS_PER_LENGTH),
            is_ticking: false,
            last_flow: now,
            reserved_bits: 0.0,
            viewers: FxHashMap::default(),
            watchers: FxHashMap::default(),
            fillings: FxHashMap::default(),
            unsettled: Vec::new(),
            is_in_outage: false,
            last_grant: 0,
            idle_rounds: 0,
            totals: Totals::default(),
            outcome: Outcome::default(),
        })
    }

    fn run(mut self) -> Result<Outcome, PlanError> {
        let scenario = self.scenario;
        for (number, request) in (0..).zip(scenario.requests()?) {
            self.run_until(Time::ORIGIN + request.time);
            self.arrive(ViewerId(number), request);
            self.carry_out();
        }
        self.run_until(Time::ORIGIN + scenario.duration);
        self.flow();

        Ok(self.totals.complete(self.outcome, scenario.duration - scenario.warm_up))
    }

    fn run_until(&mut self, limit: Time) {
        while let Some((time, event)) = self.agenda.next_until(limit) {
            self.advance(time);
            match event {
                Event::Tick => self.end_tick(),
                Event::StepEnds(viewer) => self.end_step(viewer),
                Event::Lapses(viewer) => self.release(viewer),
                Event::Retries(viewer) => self.retry(viewer),
                Event::Fails(node) => self.fail(node),
                Event::Returns(node) => self.engine.set_node_state(time, node, NodeState::Up),
                Event::OutageBegins => self.begin_outage(),
                Event::OutageEnds => self.end_outage(),
                Event::Maintain => self.maintain(),
                Event::WarmedUp => {
                    self.flow();
                    self.outcome = Outcome { warm_up_requests: self.outcome.requests, ..Outcome::default() };
                    self.totals = Default::default();
                }
            }
            self.carry_out();
        }
        self.advance(limit);
    }

    fn advance(&mut self, time: Time) {
        let bits = self.engine.cluster().link().reserved().0 as f64 * (time - self.now).as_secs_f64();
        self.reserved_bits += bits;
        self.totals.reserved_bits += bits;
        self.now = time;
    }

    fn end_tick(&mut self) {
        self.flow();
        self.is_ticking = self.sites.iter().any(|site| !site.readings.is_empty());
        if self.is_ticking {
            self.after(self.tick, Event::Tick);
        }
    }

    /// For a home that is about to get a reader.
    fn start_ticking(&mut self) {
        if !self.is_ticking {
            self.flow();
            self.is_ticking = true;
            self.after(self.tick, Event::Tick);
        }
    }

    /// Does what the homes and the engine have decided, and whatever they decide in answer to that.
    fn carry_out(&mut self) {
        loop {
            self.obey_homes();
            let actions = self.engine.take_actions();
            if actions.is_empty() {
                return;
            }
            for action in actions {
                match action {
                    Action::Copy { grant, .. } => self.start_copy(grant),
                    Action::Move { from, to, .. } => self.switch(from, to),
                    Action::Remove { title, node, .. } => self.sites[node.0].set_in_replica(title, 0),
                    Action::Close { .. } => {}
                }
                self.obey_homes();
            }
        }
    }

    fn after(&mut self, span: Duration, event: Event) {
        self.agenda.add(self.now + span, event);
    }

    fn film(&self, title: Version) -> Film {
        self.library[title.0 as usize]
    }

    fn next_grant(&mut self) -> GrantId {
        self.last_grant += 1;
        GrantId(self.last_grant)
    }
}
