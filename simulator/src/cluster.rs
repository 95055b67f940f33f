//! The processes of a run, and which of them each event goes to.

use std::time::Duration;

use matinee_model::Rate;
use matinee_model::cluster::NodeId;

use crate::checks::{HomeLoad, LinkCheck, check_copies, check_leaks, check_pin};
use crate::leader::Leader;
use crate::node::{Node, Replica, Store};
use crate::scenario::Scenario;
use crate::world::{Call, NodeEvent, Order, Process, Report, SessionId, World, note};

/// A node that can reach the leader has reported within this.
const REJOINING: Duration = Duration::from_secs(10);

pub struct Cluster {
    /// `None` between a crash and an election.
    pub leader: Option<Leader>,
    pub nodes: Vec<Node>,
    /// The link as it was first set, and the rate of a usual title.
    pub full_link: Rate,
    pub stream: Rate,
    link: LinkCheck,
}

impl Cluster {
    pub fn start(world: &mut World, scenario: &Scenario) -> Self {
        let mut nodes = Vec::new();
        for (node, &spec) in (0..).map(NodeId).zip(&scenario.nodes) {
            let mut store = Store::default();
            for &(version, _) in scenario.replicas.iter().filter(|&&(_, holder)| holder == node) {
                store.replicas.insert(version, Replica::complete(world.library.title(version).whole.size));
            }
            nodes.push(Node::new(world, node, spec, store));
        }

        let (full_link, stream) = (scenario.settings.link, scenario.stream);
        let mut cluster = Self { leader: None, nodes, full_link, stream, link: LinkCheck::default() };
        cluster.elect(world);
        cluster.nodes.iter_mut().for_each(|node| node.start(world));
        cluster
    }

    pub fn elect(&mut self, world: &mut World) {
        note!(world, None, "a leader is elected");
        let hub = world.network.hub();
        world.network.sites[hub.0].is_down = false;

        let (specs, mut replicas): (Vec<_>, Vec<_>) =
            (self.nodes.iter().map(|node| node.spec).collect(), Vec::new());
        for node in &self.nodes {
            let held = world.library.current().filter(|&version| node.store.has_complete(version));
            replicas.extend(held.map(|version| (version, node.me.node)));
        }
        self.leader = Some(Leader::elect(world, &specs, &replicas));
    }

    pub fn restart(&mut self, world: &mut World, node: NodeId) {
        note!(world, node, "it starts again");
        world.network.sites[node.0].is_down = false;
        self.nodes[node.0].start(world);
    }

    pub fn tell_node(&mut self, world: &mut World, process: Process, event: NodeEvent) {
        let node = &mut self.nodes[process.node.0];
        if node.me != process {
            return;
        }
        let removal = match event {
            NodeEvent::Order(_, Order::Remove(title)) if node.store.has_complete(title) => Some(title),
            _ => None,
        };
        node.handle(world, event);

        if let Some(title) =
            removal.filter(|&title| world.library.is_current(title) && !node.store.has_complete(title))
        {
            world.count("replicas removed by the policy");
            check_pin(world, process.node, title, &self.nodes[process.node.0].spec.pins());
            let left = self.nodes.iter().filter(|node| !node.spec.is_edge && node.store.has_complete(title));
            check_copies(world, process.node, title, left.count());
        }
    }

    pub fn call(&mut self, world: &mut World, source: NodeId, home: Process, call: Call) {
        if self.nodes[home.node.0].me == home {
            self.nodes[source.0].answer(world, &mut self.link, home, call);
        }
    }

    pub fn report(&mut self, world: &mut World, process: Process, session: SessionId, report: Report) {
        if let Some(leader) = &mut self.leader {
            leader.hear(world, process, session, report);
        }
    }

    pub fn beat(&mut self, world: &mut World) {
        self.leader.iter_mut().for_each(|leader| leader.beat(world));
        let leader = self.leader.as_ref().filter(|leader| leader.may_grant());
        // A leader that grants without waiting for a node which could have reported is not excused.
        let was_out_of_reach =
            |node: NodeId| world.now < world.network.upset_until(node, world.network.hub()) + REJOINING;
        let load = |node: &Node| HomeLoad {
            floors: node.floors(),
            is_unheard: leader.is_some_and(|leader| !leader.is_in_touch(node.me))
                && was_out_of_reach(node.me.node),
        };
        let loads: Vec<_> = self.nodes.iter().map(load).collect();
        self.link.look(world, &loads);
    }

    /// Whether every process is up and in touch, and no fault is in force.
    pub fn is_healed(&self, world: &World) -> bool {
        let (now, network) = (world.now, &world.network);
        let is_sound = |node: &Node| {
            let mut others = (0..network.sites.len()).map(NodeId);
            self.leader.as_ref().is_some_and(|leader| leader.may_grant() && leader.is_in_touch(node.me))
                && others.all(|other| network.opens_at(node.me.node, other) <= now)
                && network.fade(now, node.me.node).is_none()
        };
        self.nodes.iter().all(is_sound)
    }

    /// On half of the link, since the sources' bandwidth and second asks take their share.
    pub fn time_to_fill_pins(&self, world: &World) -> Duration {
        let lacking = self.nodes.iter().map(|node| node.unfilled_bytes(world)).sum();
        2 * world.settings.link.time_for(lacking)
    }

    pub fn check_leaks(&self, world: &mut World) {
        for node in &self.nodes {
            check_leaks(world, Some(node.me.node), node.remains(world));
        }
        let grants = self.leader.as_ref().map_or(0, |leader| leader.engine.cluster().grants().len());
        check_leaks(world, None, vec![("the leader's grants", grants as u64)]);
    }
}
