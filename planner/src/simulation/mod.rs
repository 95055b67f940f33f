//! A discrete-event simulation that stands in for the nodes, and drives the coordinator's own [`Engine`].
//!
//! The engine hears only what a live leader would: requests, ends, copies' progress and failures. It is
//! never shown the workload.

mod copies;
mod outage;
mod outcome;
mod pooled;
#[cfg(test)]
mod tests;
mod viewers;

use std::time::Duration;

use crate::agenda::Agenda;
use copies::Filling;
use matinee_model::cluster::{GrantId, NodeId, NodeState, ReplicaState, Settings};
use matinee_model::engine::Engine;
use matinee_model::policy::{Action, PolicyKind};
use matinee_model::{Time, Version};
pub use outcome::{Outcome, Refusals};
pub use pooled::{bound, erlang_acceptance};
use rustc_hash::FxHashMap;
use viewers::{Viewer, ViewerId};

use crate::workload::Film;
use crate::{PlanError, Scenario, Strategy};

/// The engine numbers its own grants from here, and viewers' from 0.
const ENGINE_GRANTS: GrantId = GrantId(1 << 62);

pub fn simulate(scenario: &Scenario) -> Result<Outcome, PlanError> {
    let outcome = match scenario.strategy {
        Strategy::Policy(policy) => Simulation::new(scenario, policy)?.run()?,
        Strategy::Wide => pooled::wide(scenario)?,
    };
    if outcome.requests == 0 { Err(PlanError::NothingCounted) } else { Ok(outcome) }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    StepEnds(ViewerId),
    /// A paused viewer has been quiet for as long as a grant is kept.
    Lapses(ViewerId),
    Retries(ViewerId),
    CopyUsable(GrantId),
    CopyComplete(GrantId),
    Fails(NodeId),
    Returns(NodeId),
    Maintain,
    WarmedUp,
}

struct Simulation<'a> {
    scenario: &'a Scenario,
    library: Vec<Film>,
    engine: Engine,
    agenda: Agenda<Event>,
    now: Time,
    viewers: FxHashMap<ViewerId, Viewer>,
    /// Who watches by each grant.
    watchers: FxHashMap<GrantId, ViewerId>,
    fillings: FxHashMap<(Version, NodeId), Filling>,
    last_grant: u64,
    /// Rounds of upkeep since one last started a repair.
    idle_rounds: u32,
    link_bits: f64,
    outcome: Outcome,
}

impl<'a> Simulation<'a> {
    fn new(scenario: &'a Scenario, policy: PolicyKind) -> Result<Self, PlanError> {
        let (library, placement, now) = (scenario.library(), scenario.placement()?, Time::ORIGIN);
        let Scenario { link, copies, early_acceptance, .. } = *scenario;
        let settings = Settings { link, policy, copies, early_acceptance, ..Settings::default() };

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
        Ok(Self {
            scenario,
            library,
            engine,
            agenda,
            now,
            viewers: FxHashMap::default(),
            watchers: FxHashMap::default(),
            fillings: FxHashMap::default(),
            last_grant: 0,
            idle_rounds: 0,
            link_bits: 0.0,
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

        let link_used_bps = self.link_bits / (scenario.duration - scenario.warm_up).as_secs_f64();
        Ok(Outcome { link_used_bps, ..self.outcome })
    }

    fn run_until(&mut self, limit: Time) {
        while let Some((time, event)) = self.agenda.next_until(limit) {
            self.advance(time);
            match event {
                Event::StepEnds(viewer) => self.end_step(viewer),
                Event::Lapses(viewer) => self.release(viewer),
                Event::Retries(viewer) => self.resume(viewer),
                Event::CopyUsable(grant) => self.make_usable(grant),
                Event::CopyComplete(grant) => self.complete(grant),
                Event::Fails(node) => self.fail(node),
                Event::Returns(node) => self.engine.set_node_state(time, node, NodeState::Up),
                Event::Maintain => self.maintain(),
                Event::WarmedUp => (self.outcome, self.link_bits) = (Outcome::default(), 0.0),
            }
            self.carry_out();
        }
        self.advance(limit);
    }

    fn advance(&mut self, time: Time) {
        self.link_bits += self.engine.cluster().link().reserved().0 as f64 * (time - self.now).as_secs_f64();
        self.now = time;
    }

    /// Does what the engine has decided, and whatever it decides in answer to that.
    fn carry_out(&mut self) {
        loop {
            let actions = self.engine.take_actions();
            if actions.is_empty() {
                return;
            }
            for action in actions {
                match action {
                    Action::Copy { grant, .. } => self.start_copy(grant),
                    Action::Move { from, to, .. } => self.switch(from, to),
                    Action::Remove { .. } | Action::Close { .. } => {}
                }
            }
        }
    }

    fn after(&mut self, span: Duration, event: Event) {
        self.agenda.add(self.now + span, event);
    }

    fn film(&self, title: Version) -> Film {
        self.library[title.0 as usize]
    }
}
