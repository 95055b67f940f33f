//! Random histories under every policy. The checks keep their own books, from the engine's answers and
//! actions alone, so a mistake in the ledger cannot hide itself.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestRunner;

use crate::budget::Ask;
use crate::cluster::{Capacity, Grant, GrantId, NodeId, NodeState, Purpose, ReplicaState, Settings};
use crate::engine::{Engine, Request, Upload};
use crate::policy::{Action, PolicyKind};
use crate::{Rate, Size, Time, Version};

const NODES: usize = 4;

#[derive(Clone, Debug)]
enum Step {
    Arrive { title: Index, home: usize, returning: bool, seeking: bool },
    Leave(Index),
    AdvanceCopy(Index),
    Put { megabytes: u64, mbit: u64, copies: Option<u8> },
    Delete(Index),
    Toggle(usize),
    ToggleEdge(usize),
    SetLink(u64),
    SetPolicy(PolicyKind),
    Elect,
    Wait(u64),
}

fn step() -> impl Strategy<Value = Step> {
    let rarely = || prop::bool::weighted(0.1);
    prop_oneof![
        30 => (any::<Index>(), 0..NODES, rarely(), rarely())
            .prop_map(|(title, home, returning, seeking)| Step::Arrive { title, home, returning, seeking }),
        24 => any::<Index>().prop_map(Step::Leave),
        16 => any::<Index>().prop_map(Step::AdvanceCopy),
        5 => (10..60_u64, 1..6_u64, prop::option::of(1..3_u8))
            .prop_map(|(megabytes, mbit, copies)| Step::Put { megabytes, mbit, copies }),
        1 => any::<Index>().prop_map(Step::Delete),
        1 => (0..NODES).prop_map(Step::Toggle),
        1 => (0..NODES).prop_map(Step::ToggleEdge),
        1 => (0..60_u64).prop_map(Step::SetLink),
        1 => prop::sample::select(PolicyKind::ALL.to_vec()).prop_map(Step::SetPolicy),
        1 => Just(Step::Elect),
        14 => (0..300_u64).prop_map(Step::Wait),
    ]
}

struct Listed {
    size: Size,
    rate: Rate,
    copies: Option<u8>,
    replicas: BTreeMap<NodeId, ReplicaState>,
}

struct World {
    engine: Engine,
    now: Time,
    settings: Settings,
    capacities: [Capacity; NODES],
    down: BTreeSet<NodeId>,
    edges: BTreeSet<NodeId>,
    titles: BTreeMap<Version, Listed>,
    grants: BTreeMap<GrantId, Grant>,
    last_id: u64,
    /// The rule behind each decision so far.
    rules: Vec<&'static str>,
}

impl World {
    fn new(policy: PolicyKind, capacities: [Capacity; NODES]) -> Self {
        let settings = Settings { policy, link: Rate::mbit(30), copies: 1, ..Settings::default() };
        let mut world = Self {
            engine: Engine::new(settings, GrantId(0)),
            now: Time::ORIGIN,
            settings,
            capacities,
            down: BTreeSet::new(),
            edges: BTreeSet::new(),
            titles: BTreeMap::new(),
            grants: BTreeMap::new(),
            last_id: 0,
            rules: Vec::new(),
        };
        world.elect();
        world
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// A new leader starts from nothing but the catalog and the nodes' reports.
    fn elect(&mut self) {
        let fixed = Settings { policy: PolicyKind::Static, ..self.settings };
        self.engine = Engine::new(fixed, GrantId(self.next_id() << 32));
        for (index, &capacity) in self.capacities.iter().enumerate() {
            let state = if self.down.contains(&NodeId(index)) {
                NodeState::Down { since: self.now }
            } else {
                NodeState::Up
            };
            self.engine.add_node(self.now, format!("n{index}").parse().unwrap(), capacity, state);
        }
        self.edges.iter().for_each(|&edge| self.engine.set_edge(self.now, edge, true));
        for (&version, title) in &self.titles {
            self.engine.add_title(version, title.size, title.rate, title.copies);
            for (&node, &state) in &title.replicas {
                self.engine.set_replica(self.now, version, node, Some(state));
            }
        }
        self.grants.values().for_each(|&grant| self.engine.record(grant));
        self.engine.configure(self.now, self.settings);
    }

    fn take(&mut self, step: Step) {
        let now = self.now;
        match step {
            Step::Arrive { title, home, returning, seeking } => {
                let Some(title) = pick(title, self.titles.keys().copied()) else { return };
                let request = Request {
                    returning,
                    seeking,
                    ..Request::new(GrantId(self.next_id()), title, NodeId(home))
                };
                let needs_no_edge = self.is_served_without_edges(request);
                match self.engine.request(now, request) {
                    Ok(grant) => {
                        if !grant.is_local() && self.edges.contains(&grant.source) {
                            assert!(!needs_no_edge, "an edge feeds another site needlessly");
                            self.rules.push("fed by an edge");
                        }
                        self.grant(Grant { purpose: Purpose::Viewing, ..grant });
                    }
                    Err(_) => self.rules.push("refused"),
                }
            }
            Step::Leave(index) => {
                let viewings = self.grants.values().filter(|grant| grant.purpose == Purpose::Viewing);
                let Some(id) = pick(index, viewings.map(|grant| grant.id)) else { return };
                self.grants.remove(&id);
                self.engine.close(now, id);
            }
            Step::AdvanceCopy(index) => {
                let copies = self.grants.values().filter(|grant| grant.purpose.fills_replica());
                let Some(grant) = pick(index, copies.copied()) else { return };
                self.advance(grant);
            }
            Step::Put { megabytes, mbit, copies } => {
                self.put(Size(megabytes * 1_000_000), Rate::mbit(mbit), copies)
            }
            Step::Delete(index) => {
                let Some(title) = pick(index, self.titles.keys().copied()) else { return };
                self.titles.remove(&title);
                self.engine.remove_title(now, title);
            }
            Step::Toggle(node) => self.toggle(NodeId(node)),
            Step::ToggleEdge(node) => {
                let is_edge = !self.edges.remove(&NodeId(node)) && self.edges.insert(NodeId(node));
                self.engine.set_edge(now, NodeId(node), is_edge);
            }
            Step::SetLink(mbit) => {
                self.settings.link = Rate::mbit(mbit);
                self.engine.configure(now, self.settings);
            }
            Step::SetPolicy(policy) => {
                self.settings.policy = policy;
                self.engine.configure(now, self.settings);
            }
            Step::Elect => self.elect(),
            Step::Wait(seconds) => {
                self.now = now + Duration::from_secs(seconds);
                self.engine.maintain(self.now);
            }
        }
    }

    /// Whether a node that is no edge has an open replica, and room to feed the viewer.
    fn is_served_without_edges(&self, request: Request) -> bool {
        let (cluster, ask) = (self.engine.cluster(), Ask::new(self.titles[&request.title].rate));
        cluster.title(request.title).unwrap().replicas.iter().any(|replica| {
            replica.is_complete()
                && !replica.closed
                && !self.edges.contains(&replica.node)
                && cluster.check_route(replica.node, request.home, ask, self.now).is_ok()
        })
    }

    fn advance(&mut self, grant: Grant) {
        if let Some(title) = self.titles.get_mut(&grant.title) {
            let copying = title.replicas[&grant.home] == ReplicaState::Copying;
            let state = if copying { ReplicaState::Usable } else { ReplicaState::Complete };
            title.replicas.insert(grant.home, state);
            self.engine.set_replica(self.now, grant.title, grant.home, Some(state));
            self.carry_out();
            if copying {
                return;
            }
        }
        self.grants.remove(&grant.id);
        self.engine.close(self.now, grant.id);
    }

    fn put(&mut self, size: Size, rate: Rate, copies: Option<u8>) {
        let upload = Upload { size, copies, first: None, entry: NodeId(0), avoid: Vec::new() };
        let Ok(targets) = self.engine.place(self.now, &upload) else { return };
        assert!(!targets.iter().any(|target| self.edges.contains(target)), "an upload to an edge");
        self.carry_out();

        let version = Version(self.next_id().into());
        self.engine.add_title(version, size, rate, copies);
        let replicas = targets.iter().map(|&node| (node, ReplicaState::Complete)).collect();
        self.titles.insert(version, Listed { size, rate, copies, replicas });
        for node in targets {
            self.engine.set_replica(self.now, version, node, Some(ReplicaState::Complete));
        }
    }

    fn toggle(&mut self, node: NodeId) {
        if self.down.remove(&node) {
            return self.engine.set_node_state(self.now, node, NodeState::Up);
        }
        self.down.insert(node);
        self.grants.retain(|_, grant| grant.home != node);
        for title in self.titles.values_mut() {
            title.replicas.retain(|&holder, &mut state| holder != node || state == ReplicaState::Complete);
        }
        self.engine.set_node_state(self.now, node, NodeState::Down { since: self.now });
    }

    fn carry_out(&mut self) {
        let mut moved = Vec::new();
        for action in self.engine.take_actions() {
            self.rules.push(match &action {
                Action::Copy { reason, .. } | Action::Remove { reason, .. } | Action::Move { reason, .. } => {
                    reason.rule
                }
                Action::Close { closed: true, .. } => "closed",
                Action::Close { closed: false, .. } => "opened",
            });
            match action {
                Action::Copy { grant, .. } => {
                    if grant.purpose == Purpose::Repair {
                        self.check_repair(grant);
                    }
                    let kept = grant.purpose == Purpose::Keeping;
                    let state = if kept { ReplicaState::Usable } else { ReplicaState::Copying };
                    self.titles.get_mut(&grant.title).unwrap().replicas.insert(grant.home, state);
                    self.grant(grant);
                    self.check_storage(grant.home);
                }
                Action::Remove { title, node, .. } => self.remove(title, node),
                Action::Move { from, to, .. } => {
                    self.grant(to);
                    moved.push(from);
                }
                Action::Close { .. } => {}
            }
        }
        for id in moved {
            self.grants.remove(&id);
            self.engine.close(self.now, id);
            self.carry_out();
        }
    }

    /// Only a title that is short without its edges is repaired, and never onto one.
    fn check_repair(&mut self, grant: Grant) {
        assert!(!self.edges.contains(&grant.home), "a repair onto an edge");
        assert!(self.counted_replicas(grant.title) < self.copies_of(grant.title), "a needless repair");
        self.rules.extend(self.edges.contains(&grant.source).then_some("repaired from an edge"));
    }

    fn copies_of(&self, version: Version) -> usize {
        self.titles[&version].copies.unwrap_or(self.settings.copies).into()
    }

    fn counted_replicas(&self, version: Version) -> usize {
        let counts = |(node, state): &(&NodeId, &ReplicaState)| {
            **state == ReplicaState::Complete && !self.down.contains(node) && !self.edges.contains(node)
        };
        self.titles[&version].replicas.iter().filter(counts).count()
    }

    /// Invariant 3: no removal takes a title below its copies, or a replica from under a reader.
    fn remove(&mut self, version: Version, node: NodeId) {
        self.titles.get_mut(&version).unwrap().replicas.remove(&node).unwrap();
        self.rules.extend(self.edges.contains(&node).then_some("removed from an edge"));

        let attainable = self.copies_of(version).min(NODES - self.edges.len()).max(1);
        assert!(self.counted_replicas(version) >= attainable, "below its copies");
        assert!(
            !self.grants.values().any(|grant| (grant.title, grant.source) == (version, node)),
            "being read"
        );
    }

    /// Invariant 4: whatever a new grant is charged to stays within its capacity.
    fn grant(&mut self, new: Grant) {
        self.grants.insert(new.id, new);
        let total = |counts: &dyn Fn(&Grant) -> bool| {
            Rate(self.grants.values().filter(|grant| counts(grant)).map(|grant| grant.rate.0).sum())
        };
        let load =
            |node| total(&|grant| grant.source == node || (grant.home == node && grant.purpose.loads_home()));
        let (source, home) = (self.capacities[new.source.0], self.capacities[new.home.0]);

        assert!(!self.down.contains(&new.source) && !self.down.contains(&new.home), "a node is down");
        assert!(load(new.source) <= source.bandwidth && load(new.home) <= home.bandwidth, "bandwidth");
        if !new.is_local() {
            assert!(total(&|grant| !grant.is_local()) <= self.settings.link, "link");
            assert!(
                total(&|grant| !grant.is_local() && grant.source == new.source) <= source.uplink,
                "uplink"
            );
            assert!(total(&|grant| !grant.is_local() && grant.home == new.home) <= home.downlink, "downlink");
        }
    }

    /// The ledger has the replicas that the actions imply, and no title is shut off by closed replicas.
    fn check_replicas(&self) {
        for (&version, title) in &self.titles {
            let replicas = &self.engine.cluster().title(version).unwrap().replicas;
            let states: BTreeMap<_, _> =
                replicas.iter().map(|replica| (replica.node, replica.state)).collect();
            assert_eq!(states, title.replicas);

            let up = || {
                replicas.iter().filter(|replica| replica.is_complete() && !self.down.contains(&replica.node))
            };
            assert!(up().count() == 0 || up().any(|replica| !replica.closed), "every replica is closed");
        }
        for node in self.engine.cluster().nodes() {
            let states = self.titles.values().filter_map(|title| title.replicas.get(&node.id));
            let unfinished = states.filter(|&&state| state != ReplicaState::Complete);
            assert_eq!(unfinished.count(), node.unfinished as usize);
        }
    }

    fn check_storage(&self, node: NodeId) {
        let held = self.titles.values().filter(|title| title.replicas.contains_key(&node));
        assert!(held.map(|title| title.size.0).sum::<u64>() <= self.capacities[node.0].storage.0, "storage");
    }
}

fn pick<T>(index: Index, items: impl Iterator<Item = T>) -> Option<T> {
    let mut items: Vec<_> = items.collect();
    (!items.is_empty()).then(|| items.swap_remove(index.index(items.len())))
}

fn capacity() -> impl Strategy<Value = Capacity> {
    let line = || prop_oneof![Just(Rate::UNLIMITED), (5..30_u64).prop_map(Rate::mbit)];
    (8..60_u64, 60..250_u64, line(), line()).prop_map(|(mbit, megabytes, uplink, downlink)| Capacity {
        bandwidth: Rate::mbit(mbit),
        storage: Size(megabytes * 1_000_000),
        uplink,
        downlink,
    })
}

/// Runs histories that begin under `policy`, and returns how often each rule was seen.
fn rules_in_histories(policy: PolicyKind) -> BTreeMap<&'static str, usize> {
    let histories = (prop::array::uniform4(capacity()), prop::collection::vec(step(), 400));
    let seen = RefCell::new(BTreeMap::new());

    let outcome = TestRunner::new(crate::seeded(40)).run(&histories, |(capacities, steps)| {
        let mut world = World::new(policy, capacities);
        for step in steps {
            world.take(step);
            world.carry_out();
            prop_assert_eq!(world.engine.cluster().grants().len(), world.grants.len());
            world.check_replicas();
        }
        for rule in world.rules {
            *seen.borrow_mut().entry(rule).or_default() += 1;
        }
        Ok(())
    });
    outcome.unwrap();
    seen.into_inner()
}

#[test]
fn no_history_overfills_a_capacity_or_removes_a_needed_replica() {
    for policy in PolicyKind::ALL {
        let own_rules: &[&str] = match policy {
            PolicyKind::Demand => &["keep", "displaced", "home", "closed"],
            PolicyKind::Threshold => &["srea", "dm"],
            PolicyKind::Lru => &["relayed", "least-recent"],
            PolicyKind::Static => &[],
        };
        let seen = rules_in_histories(policy);
        let is_common = |rule| seen.get(rule).is_some_and(|&count| count >= 5);
        let shared_rules = ["refused", "fed by an edge", "repaired from an edge", "removed from an edge"];
        assert!(own_rules.iter().chain(&shared_rules).all(is_common), "{policy} is too tame: {seen:?}");
    }
}
