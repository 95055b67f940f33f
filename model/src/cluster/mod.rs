//! The ledger: nodes, titles, replicas and grants, with every total kept in step.
//!
//! It records facts and decides nothing. What it records may exceed a capacity, as after a partition
//! heals; the checks that keep *new* grants within capacity are in `routes`.

mod grant;
mod node;
mod routes;
mod settings;
mod title;

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

pub use grant::{Grant, GrantId, Purpose};
pub use node::{Capacity, Node, NodeId, NodeState};
use rustc_hash::FxHashMap;
pub use settings::Settings;
pub use title::{Replica, ReplicaState, Title};

use crate::budget::Budget;
use crate::{MemberName, Rate, Size, Time, Version};

const FIRST_REPAIR_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_REPAIR_PAUSE: Duration = Duration::from_secs(30);

/// A change in what is stored where, for policies that keep indexes of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A replica appeared, changed its state, or was pinned or unpinned.
    Replica {
        title: Version,
        node: NodeId,
        state: ReplicaState,
    },
    ReplicaGone {
        title: Version,
        node: NodeId,
    },
    TitleGone(Version),
    Node(NodeId),
}

/// Sums over the nodes that are up, and over the library.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub nodes: usize,
    pub storage_bytes: u128,
    pub free_bytes: u128,
    pub library_bytes: u128,
}

#[derive(Clone, Debug)]
pub struct Cluster {
    settings: Settings,
    link: Budget,
    nodes: Vec<Node>,
    titles: FxHashMap<Version, Title>,
    grants: FxHashMap<GrantId, Grant>,
    totals: Totals,
    surplus: BTreeSet<Version>,
    /// Titles short of copies, after the number of complete replicas that can be reached.
    short: BTreeSet<(usize, Version)>,
    /// How many titles have no safe replica, how many have one, and so on.
    by_safe_replicas: Vec<usize>,
    changes: Vec<Change>,
}

impl Cluster {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            link: Budget::new(settings.link),
            nodes: Vec::new(),
            titles: FxHashMap::default(),
            grants: FxHashMap::default(),
            totals: Totals::default(),
            surplus: BTreeSet::new(),
            short: BTreeSet::new(),
            by_safe_replicas: Vec::new(),
            changes: Vec::new(),
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn link(&self) -> &Budget {
        &self.link
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }

    pub fn title(&self, version: Version) -> Option<&Title> {
        self.titles.get(&version)
    }

    pub fn titles(&self) -> impl ExactSizeIterator<Item = &Title> {
        self.titles.values()
    }

    pub fn grant(&self, id: GrantId) -> Option<&Grant> {
        self.grants.get(&id)
    }

    pub fn grants(&self) -> impl ExactSizeIterator<Item = &Grant> {
        self.grants.values()
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// The complete replicas that `title` must keep.
    pub fn copies_of(&self, title: &Title) -> usize {
        title.copies.unwrap_or(self.settings.copies).max(1).into()
    }

    /// The same, or one on each node if fewer are staying. One that is down may be back. Edges do not count.
    pub fn attainable_copies_of(&self, title: &Title) -> usize {
        let is_staying = |node: &&Node| node.is_up() || !(node.is_reachable() || node.is_leaving);
        self.nodes
            .iter()
            .filter(|node| !node.is_edge)
            .filter(is_staying)
            .take(self.copies_of(title))
            .count()
            .max(1)
    }

    /// The complete replicas of `title` on nodes that are up, other than edges.
    pub fn safe_replicas(&self, title: &Title) -> usize {
        title
            .replicas
            .iter()
            .filter(|replica| replica.is_complete() && self.node(replica.node).keeps_copies())
            .count()
    }

    /// How many more nodes can be lost, whichever they are, with a safe replica of every title left. `None` with no titles.
    pub fn can_lose_nodes(&self) -> Option<usize> {
        self.by_safe_replicas.iter().position(|&titles| titles > 0).map(|fewest| fewest.saturating_sub(1))
    }

    /// The titles that may have a replica to spare: those with extra copies, and those that are on an edge.
    pub fn surplus(&self) -> &BTreeSet<Version> {
        &self.surplus
    }

    /// The titles short of their copies, most endangered first, from just after `cursor`. Each comes
    /// after its number of complete replicas that can be reached.
    pub fn short(&self, cursor: Option<(usize, Version)>) -> impl Iterator<Item = (usize, Version)> {
        self.short.range((cursor.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)).copied()
    }

    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    pub(crate) fn configure(&mut self, settings: Settings) {
        let before = std::mem::replace(&mut self.settings, settings);
        self.link.set_capacity(settings.link);
        if before.copies != settings.copies {
            self.classify_all(self.titles.keys().copied().collect());
        }
    }

    pub(crate) fn add_node(&mut self, name: MemberName, capacity: Capacity, state: NodeState) -> NodeId {
        let id = NodeId(self.nodes.len());
        self.nodes.push(Node {
            id,
            name,
            state: NodeState::Down { since: Time::ORIGIN },
            is_leaving: false,
            is_edge: false,
            is_proven: true,
            may_fill: true,
            bandwidth: Budget::default(),
            uplink: Budget::default(),
            downlink: Budget::default(),
            storage: Size(0),
            used: Size(0),
            streams: 0,
            copies_in: 0,
            unfinished: 0,
            titles: BTreeSet::new(),
            horizon: None,
        });
        self.set_capacity(id, capacity);
        self.set_node_state(id, state);
        id
    }

    pub(crate) fn set_capacity(&mut self, id: NodeId, capacity: Capacity) {
        self.edit_node(id, |node| {
            node.bandwidth.set_capacity(capacity.bandwidth);
            node.uplink.set_capacity(capacity.uplink);
            node.downlink.set_capacity(capacity.downlink);
            node.storage = capacity.storage;
        });
    }

    pub(crate) fn set_node_state(&mut self, id: NodeId, state: NodeState) {
        self.edit_node(id, |node| node.state = state);
        self.classify_all(self.node(id).titles.iter().copied().collect());
        self.changes.push(Change::Node(id));
    }

    pub(crate) fn add_title(&mut self, version: Version, size: Size, rate: Rate, copies: Option<u8>) {
        if self.titles.contains_key(&version) {
            return;
        }
        let (replicas, readers) = (Vec::new(), BTreeSet::new());
        let title = Title {
            version,
            size,
            rate,
            copies,
            is_folder: false,
            replicas,
            last_request: None,
            readers,
            has_extra_copies: false,
            shortage: None,
            safe_replicas: None,
            setback: None,
        };
        self.titles.insert(version, title);
        self.totals.library_bytes += u128::from(size.0);
        self.classify(version);
    }

    pub(crate) fn mark_folder(&mut self, version: Version) {
        self.titles.entry(version).and_modify(|title| title.is_folder = true);
    }

    /// Grants on the title stay, because its viewers finish it.
    pub(crate) fn remove_title(&mut self, version: Version) {
        while let Some(&Replica { node, .. }) = self.title(version).and_then(|title| title.replicas.last()) {
            self.remove_replica(version, node);
        }
        let Some(title) = self.titles.remove(&version) else { return };
        self.totals.library_bytes -= u128::from(title.size.0);
        title.safe_replicas.into_iter().for_each(|count| self.by_safe_replicas[count] -= 1);
        if let Some(sources) = title.shortage {
            self.short.remove(&(sources, version));
        }
        self.changes.push(Change::TitleGone(version));
    }

    /// Notes a request, and returns the time of the one before.
    pub(crate) fn note_request(&mut self, version: Version, now: Time) -> Option<Time> {
        self.titles.get_mut(&version)?.last_request.replace(now)
    }

    pub(crate) fn set_replica(&mut self, version: Version, node: NodeId, state: ReplicaState) {
        let Some(title) = self.titles.get_mut(&version) else { return };
        match title.replicas.iter_mut().find(|replica| replica.node == node) {
            Some(replica) if replica.state == state => return,
            Some(replica) => {
                self.nodes[node.0].unfinished -= u32::from(!replica.is_complete());
                replica.state = state;
            }
            None => {
                title.replicas.push(Replica {
                    node,
                    state,
                    closed: false,
                    in_doubt: false,
                    is_pinned: false,
                });
                let size = title.size;
                self.edit_node(node, |node| {
                    node.used.0 += size.0;
                    node.titles.insert(version);
                });
            }
        }
        self.nodes[node.0].unfinished += u32::from(state != ReplicaState::Complete);
        self.classify(version);
        self.changes.push(Change::Replica { title: version, node, state });
    }

    pub(crate) fn set_closed(&mut self, version: Version, node: NodeId, closed: bool) {
        self.replica_mut(version, node).into_iter().for_each(|replica| replica.closed = closed);
    }

    pub(crate) fn set_in_doubt(&mut self, version: Version, node: NodeId, in_doubt: bool) {
        self.replica_mut(version, node).into_iter().for_each(|replica| replica.in_doubt = in_doubt);
    }

    pub(crate) fn set_pinned(&mut self, title: Version, node: NodeId, is_pinned: bool) {
        let Some(replica) = self.replica_mut(title, node) else { return };
        if std::mem::replace(&mut replica.is_pinned, is_pinned) != is_pinned {
            let state = replica.state;
            self.changes.push(Change::Replica { title, node, state });
        }
    }

    pub(crate) fn set_may_fill(&mut self, node: NodeId, may_fill: bool) {
        self.nodes[node.0].may_fill = may_fill;
    }

    pub(crate) fn set_leaving(&mut self, node: NodeId, is_leaving: bool) {
        self.nodes[node.0].is_leaving = is_leaving;
    }

    pub(crate) fn set_horizon(&mut self, node: NodeId, horizon: Option<Duration>) {
        self.nodes[node.0].horizon = horizon;
    }

    pub(crate) fn set_edge(&mut self, id: NodeId, is_edge: bool) {
        if std::mem::replace(&mut self.nodes[id.0].is_edge, is_edge) != is_edge {
            self.classify_all(self.node(id).titles.iter().copied().collect());
            self.changes.push(Change::Node(id));
        }
    }

    pub(crate) fn set_proven(&mut self, node: NodeId, is_proven: bool) {
        self.nodes[node.0].is_proven = is_proven;
    }

    /// Each repair that fails in a row doubles the pause before the title's next.
    pub(crate) fn note_repair(&mut self, grant: &Grant, now: Time) {
        let Some(title) = self.titles.get_mut(&grant.title) else { return };
        let has_failed = !title.replica(grant.home).is_some_and(Replica::is_complete);
        let pause =
            title.setback.map_or(FIRST_REPAIR_PAUSE, |(_, pause)| (2 * pause).min(LONGEST_REPAIR_PAUSE));
        title.setback = has_failed.then_some((now, pause));
    }

    fn replica_mut(&mut self, version: Version, node: NodeId) -> Option<&mut Replica> {
        self.titles.get_mut(&version)?.replicas.iter_mut().find(|replica| replica.node == node)
    }

    pub(crate) fn remove_replica(&mut self, version: Version, node: NodeId) {
        let Some(title) = self.titles.get_mut(&version) else { return };
        let Some(index) = title.replicas.iter().position(|replica| replica.node == node) else { return };
        self.nodes[node.0].unfinished -= u32::from(!title.replicas.remove(index).is_complete());

        let size = title.size;
        self.edit_node(node, |node| {
            node.used.0 -= size.0;
            node.titles.remove(&version);
        });
        self.classify(version);
        self.changes.push(Change::ReplicaGone { title: version, node });
    }

    /// Records a grant, in place of any other with its id.
    pub(crate) fn book(&mut self, grant: Grant) {
        self.unbook(grant.id);
        self.charge(&grant, |budget| budget.reserve(grant.rate));
        self.nodes[grant.home.0].bandwidth.reserve(grant.at_home);
        *self.counter(&grant) += u32::from(grant.is_a_stream());
        if let Some(title) = self.titles.get_mut(&grant.title) {
            title.readers.insert((grant.source, grant.id));
        }
        self.grants.insert(grant.id, grant);
    }

    pub(crate) fn unbook(&mut self, id: GrantId) -> Option<Grant> {
        let grant = self.grants.remove(&id)?;
        self.charge(&grant, |budget| budget.release(grant.rate));
        self.nodes[grant.home.0].bandwidth.release(grant.at_home);
        *self.counter(&grant) -= u32::from(grant.is_a_stream());
        if let Some(title) = self.titles.get_mut(&grant.title) {
            title.readers.remove(&(grant.source, id));
        }
        Some(grant)
    }

    /// Visits every budget that the rate of `grant` is charged to.
    pub(crate) fn charge(&mut self, grant: &Grant, mut visit: impl FnMut(&mut Budget)) {
        visit(&mut self.nodes[grant.source.0].bandwidth);
        if grant.purpose.loads_home() {
            visit(&mut self.nodes[grant.home.0].bandwidth);
        }
        if !grant.is_local() {
            self.charge_line(grant.source, grant.home, visit);
        }
    }

    /// Visits the budgets between two nodes.
    pub(crate) fn charge_line(&mut self, source: NodeId, home: NodeId, mut visit: impl FnMut(&mut Budget)) {
        visit(&mut self.link);
        visit(&mut self.nodes[source.0].uplink);
        visit(&mut self.nodes[home.0].downlink);
    }

    fn counter(&mut self, grant: &Grant) -> &mut u32 {
        match grant.purpose.loads_home() {
            true => &mut self.nodes[grant.home.0].copies_in,
            false => &mut self.nodes[grant.source.0].streams,
        }
    }

    fn edit_node(&mut self, id: NodeId, edit: impl FnOnce(&mut Node)) {
        let node = &mut self.nodes[id.0];
        if node.is_up() {
            self.totals.nodes -= 1;
            self.totals.storage_bytes -= u128::from(node.storage.0);
            self.totals.free_bytes -= u128::from(node.free().0);
        }
        edit(node);
        if node.is_up() {
            self.totals.nodes += 1;
            self.totals.storage_bytes += u128::from(node.storage.0);
            self.totals.free_bytes += u128::from(node.free().0);
        }
    }

    fn classify_all(&mut self, versions: Vec<Version>) {
        versions.into_iter().for_each(|version| self.classify(version));
    }

    /// Files a title under surplus and under short. With a replica on an edge it can be both.
    fn classify(&mut self, version: Version) {
        let Some(title) = self.titles.get(&version) else { return };
        let (safe, copies) = (self.safe_replicas(title), self.copies_of(title));
        let shortage = (safe < copies).then(|| self.sources(title).count());

        if safe > copies || title.replicas.iter().any(|replica| self.node(replica.node).is_edge) {
            self.surplus.insert(version);
        } else {
            self.surplus.remove(&version);
        }
        if let Some(sources) = title.shortage {
            self.short.remove(&(sources, version));
        }
        self.short.extend(shortage.map(|sources| (sources, version)));
        title.safe_replicas.into_iter().for_each(|count| self.by_safe_replicas[count] -= 1);
        self.by_safe_replicas.resize(self.by_safe_replicas.len().max(safe + 1), 0);
        self.by_safe_replicas[safe] += 1;
        self.titles.entry(version).and_modify(|title| {
            (title.shortage, title.has_extra_copies, title.safe_replicas) =
                (shortage, safe > copies, Some(safe))
        });
    }
}
