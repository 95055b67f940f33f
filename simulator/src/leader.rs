//! The shell round the [`Engine`]: sessions with the nodes, their reports in, and orders out.

use std::time::Duration;

use matinee_model::cluster::{Grant, GrantId, NodeId, NodeState, Purpose, ReplicaState};
use matinee_model::consensus::Settling;
use matinee_model::engine::{Engine, Request, Want};
use matinee_model::policy::Action;
use matinee_model::site::pins::Pins;
use matinee_model::{RoundTrip, Time, Version};

use crate::scenario::NodeSpec;
use crate::world::{Event, NodeEvent, Order, Process, Report, SessionId, World, name_at, note};

/// A node that says nothing for this long, on a fast network, is down.
const SILENCE: Duration = Duration::from_secs(6);

pub struct Leader {
    pub engine: Engine,
    sessions: Vec<Option<Session>>,
    /// By node.
    pins: Vec<Pins>,
    started: Time,
    settling: Settling,
    is_settled: bool,
    has_stale_loans: bool,
}

struct Session {
    process: Process,
    id: SessionId,
    heard: Time,
    wants: Vec<Want>,
}

impl Leader {
    /// `replicas` are those that the catalog lists.
    pub fn elect(world: &mut World, nodes: &[NodeSpec], replicas: &[(Version, NodeId)]) -> Self {
        let (now, first_grant) = (world.now, GrantId(world.next_id() << 32));
        let mut engine = Engine::new(world.settings, first_grant);
        for (name, spec) in world.names.iter().zip(nodes) {
            let node = engine.add_node(now, name.clone(), spec.capacity, NodeState::Down { since: now });
            engine.set_edge(now, node, spec.is_edge);
        }
        for version in world.library.current() {
            let title = world.library.title(version);
            engine.add_title(version, title.size(), title.whole.rate, None);
        }
        for &(version, node) in replicas {
            engine.set_replica(now, version, node, Some(ReplicaState::Complete));
        }

        let settling = Settling::new(world.network.longest_trip(world.network.hub()), RoundTrip::default());
        let sessions = nodes.iter().map(|_| None).collect();
        let pins = nodes.iter().map(NodeSpec::pins).collect();
        Self { engine, sessions, pins, started: now, settling, is_settled: false, has_stale_loans: false }
    }

    pub fn may_grant(&self) -> bool {
        self.is_settled
    }

    pub fn is_in_touch(&self, process: Process) -> bool {
        self.sessions[process.node.0].as_ref().is_some_and(|session| session.process == process)
    }

    pub fn beat(&mut self, world: &mut World) {
        let now = world.now;
        for node in (0..self.sessions.len()).map(NodeId) {
            let patience = RoundTrip::of(world.network.trip(node, world.network.hub())).patience(SILENCE);
            if self.sessions[node.0].take_if(|session| now - session.heard > patience).is_some() {
                note!(world, node, "the leader takes it for down");
                self.engine.set_node_state(now, node, NodeState::Down { since: now });
            }
        }
        self.is_settled |= self.settling.is_over(Time::ORIGIN + (now - self.started));
        if self.is_settled {
            self.engine.maintain(now);
        }
        self.has_stale_loans = true;
        self.act(world);
    }

    pub fn hear(&mut self, world: &mut World, process: Process, id: SessionId, report: Report) {
        let (now, node) = (world.now, process.node);
        if let Report::Inventory { .. } = report {
            self.sessions[node.0] = Some(Session { process, id, heard: now, wants: Vec::new() });
        }
        let Some(session) = self.sessions[node.0].as_mut().filter(|session| session.id == id) else { return };
        session.heard = now;

        match report {
            Report::Inventory { grants, replicas } => self.take_inventory(world, node, grants, replicas),
            Report::Pulse { appetites, horizon, may_fill } => {
                let wants =
                    appetites.into_iter().map(|(home, appetite)| Want { source: node, home, appetite });
                session.wants = wants.collect();
                self.engine.set_horizon(node, horizon);
                self.engine.set_may_fill(node, may_fill);
            }
            Report::Admit(request) => self.admit(world, request),
            Report::Admitted(grant) if self.is_settled => self.engine.admitted(now, grant),
            Report::Admitted(grant) | Report::Grant(grant) => {
                self.has_stale_loans |= !grant.is_local();
                self.engine.record(grant);
            }
            Report::Closed(grant) => self.engine.close(now, grant),
            Report::Replica(version, state) => self.take_replica(world, node, version, state),
            Report::Forecast(version) if !world.library.is_current(version) => {
                self.order(world, node, Order::Deleted(version));
            }
            Report::Forecast(version) => {
                if let Some(wait) = self.engine.expected_wait(version, node) {
                    self.order(world, node, Order::Forecast(version, wait));
                }
            }
            Report::Lookup(version) => {
                self.order(world, node, Order::Sources(version, self.sources(version)))
            }
            Report::Questions(questions) => {
                let compare = |(span, summary): &(_, _)| world.library.fingerprints.compare(*span, summary);
                // A real leader answers only as many as fit in one message.
                let answered = if questions.len() > 1 { questions.len() / 2 } else { 1 };
                let findings: Vec<_> = questions[..answered].iter().map(compare).collect();
                let lacking = findings.iter().flat_map(|finding| &finding.lacking);
                let lacking = lacking.map(|&version| world.library.listing(version)).collect();
                self.order(world, node, Order::Findings(findings, lacking));
            }
            Report::MakeRoom(size) if self.is_settled => self.engine.make_room(now, node, size),
            Report::MakeRoom(_) => {}
        }
        self.act(world);
    }

    pub fn delete(&mut self, world: &mut World, version: Version) {
        self.engine.remove_title(world.now, version);
        for node in (0..self.sessions.len()).map(NodeId) {
            self.order(world, node, Order::Deleted(version));
        }
        self.unlist(world, version);
    }

    /// For a title that has just come into the catalog.
    pub fn announce(&self, world: &mut World, version: Version) {
        for node in (0..self.sessions.len()).map(NodeId) {
            self.order(world, node, Order::Listed(world.library.listing(version)));
        }
    }

    pub fn unlist(&self, world: &mut World, version: Version) {
        world.library.unlist(world.now, version);
        for node in (0..self.sessions.len()).map(NodeId) {
            self.order(world, node, Order::Unlisted(version));
        }
    }

    /// Carries out what the engine has decided.
    pub fn act(&mut self, world: &mut World) {
        while let actions = self.engine.take_actions()
            && !actions.is_empty()
        {
            actions.into_iter().for_each(|action| self.carry_out(world, action));
        }
        if std::mem::take(&mut self.has_stale_loans) {
            self.lend(world);
        }
    }

    fn take_inventory(
        &mut self,
        world: &mut World,
        node: NodeId,
        grants: Vec<Grant>,
        replicas: Vec<(Version, ReplicaState)>,
    ) {
        note!(world, node, "the leader has its inventory, with {} grants", grants.len());
        self.engine.forget_grants_of(world.now, node);
        grants.into_iter().for_each(|grant| self.engine.record(grant));
        for version in self.engine.cluster().node(node).titles.clone() {
            if replicas.iter().all(|&(held, _)| held != version) {
                self.engine.set_replica(world.now, version, node, None);
            }
        }
        replicas
            .into_iter()
            .for_each(|(version, state)| self.take_replica(world, node, version, Some(state)));
        self.engine.set_node_state(world.now, node, NodeState::Up);
        self.is_settled |= self.sessions.iter().all(Option::is_some);
        self.has_stale_loans = true;
    }

    fn take_replica(
        &mut self,
        world: &mut World,
        node: NodeId,
        version: Version,
        state: Option<ReplicaState>,
    ) {
        if state.is_some() && !world.library.is_current(version) {
            self.order(world, node, Order::Deleted(version));
        }
        self.engine.set_replica(world.now, version, node, state);
        let is_pinned =
            world.library.listing(version).1.is_some_and(|name| self.pins[node.0].cover(&name_at(name)));
        self.engine.set_pinned(world.now, version, node, is_pinned);
    }

    fn admit(&mut self, world: &mut World, request: Request) {
        let verdict = match self.is_settled.then(|| self.engine.request(world.now, request)) {
            Some(Ok(grant)) => Order::Granted(grant, self.sources(grant.title)),
            Some(Err(refusal)) => Order::Refused(request.id, Some(refusal)),
            None => Order::Refused(request.id, None),
        };
        // Removals that make room for a kept title, and the loans that the grant displaces, go first.
        self.has_stale_loans |= matches!(verdict, Order::Granted(..));
        self.act(world);
        self.order(world, request.home, verdict);
    }

    fn carry_out(&mut self, world: &mut World, action: Action) {
        match action {
            // The verdict on a remote viewing tells its home to keep what it relays.
            Action::Copy { grant, .. } if grant.purpose == Purpose::Keeping => {
                if grant.is_local() {
                    self.order(world, grant.home, Order::Keep(grant.title));
                }
            }
            Action::Copy { grant, .. } | Action::Move { to: grant, .. } if !self.is_settled => {
                self.engine.close(world.now, grant.id);
            }
            Action::Copy { grant, .. } => {
                self.has_stale_loans = true;
                self.order(world, grant.home, Order::Copy(grant, self.sources(grant.title)));
            }
            Action::Move { from, to, .. } => self.order(world, to.home, Order::Move { from, to }),
            Action::Remove { title, node, .. } => self.order(world, node, Order::Remove(title)),
            Action::Close { title, node, closed } => self.order(world, node, Order::Close { title, closed }),
        }
    }

    fn lend(&mut self, world: &mut World) {
        let wants = self.sessions.iter().flatten().flat_map(|session| &session.wants);
        let wants: Vec<_> = wants.filter(|_| self.is_settled).copied().collect();
        let rates = self.engine.lend(world.now, &wants);
        for node in (0..self.sessions.len()).map(NodeId) {
            let loans = wants.iter().zip(&rates).filter(|(want, _)| want.source == node);
            let loans = loans.map(|(want, &rate)| (want.home, rate)).collect();
            self.order(world, node, Order::Loans(loans, world.settings));
        }
    }

    fn sources(&self, version: Version) -> Vec<NodeId> {
        let cluster = self.engine.cluster();
        cluster
            .title(version)
            .into_iter()
            .flat_map(|title| cluster.sources(title))
            .map(|node| node.id)
            .collect()
    }

    fn order(&self, world: &mut World, node: NodeId, order: Order) {
        if let Some(session) = &self.sessions[node.0] {
            let arrives = world.message(world.network.hub(), node);
            world.events.add(arrives, Event::Node(session.process, NodeEvent::Order(session.id, order)));
        }
    }
}
