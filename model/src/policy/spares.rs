//! For each node, a queue of its replicas whose titles have more than their copies. An edge has all of its own there.
//! Those that are pinned are left out.
//!
//! It lets a policy find something to remove without walking the library.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::Version;
use crate::cluster::{Change, Cluster, NodeId, Title};

pub(super) struct Spares {
    shelves: Vec<Shelf>,
    /// The titles with extra copies, all of whose replicas stand in the queues.
    queued: FxHashSet<Version>,
    /// The setting under which the queues were drawn up.
    copies: u8,
    last_turn: u64,
}

#[derive(Default)]
struct Shelf {
    queue: BTreeSet<(u64, Version)>,
    /// Kept for replicas that are not spare too, so that they take their proper place once they are.
    turns: FxHashMap<Version, u64>,
}

impl Shelf {
    fn file(&mut self, title: Version, queued: bool) {
        let place = (self.turns.get(&title).copied().unwrap_or(0), title);
        if queued {
            self.queue.insert(place);
        } else {
            self.queue.remove(&place);
        }
    }
}

impl Spares {
    pub fn of(cluster: &Cluster) -> Self {
        let copies = cluster.settings().copies;
        let mut spares = Self { shelves: Vec::new(), queued: FxHashSet::default(), copies, last_turn: 0 };
        cluster.surplus().iter().for_each(|&title| spares.review(cluster, title));
        for edge in cluster.nodes().iter().filter(|node| node.is_edge) {
            spares.notice(cluster, Change::Node(edge.id));
        }
        spares
    }

    /// The titles on `node`, from the one that was sent to the back longest ago.
    pub fn on(&self, node: NodeId) -> impl Iterator<Item = Version> {
        self.shelves.get(node.0).into_iter().flat_map(|shelf| &shelf.queue).map(|&(_, title)| title)
    }

    /// The caller makes sure that `node` holds the title.
    pub fn send_to_back(&mut self, title: Version, node: NodeId) {
        self.last_turn += 1;
        let turn = self.last_turn;
        let shelf = self.shelf(node);
        let before = shelf.turns.insert(title, turn).unwrap_or(0);
        if shelf.queue.remove(&(before, title)) {
            shelf.queue.insert((turn, title));
        }
    }

    /// Catches up with a change of `copies`, of which policies get no notice.
    pub fn follow_settings(&mut self, cluster: &Cluster) {
        if self.copies != cluster.settings().copies {
            self.copies = cluster.settings().copies;
            let titles: Vec<_> = self.queued.iter().chain(cluster.surplus()).copied().collect();
            titles.into_iter().for_each(|title| self.review(cluster, title));
        }
    }

    pub fn notice(&mut self, cluster: &Cluster, change: Change) {
        match change {
            Change::Replica { title, node, .. } | Change::ReplicaGone { title, node } => {
                self.review(cluster, title);
                let held = cluster.title(title).is_some_and(|title| title.replica(node).is_some());
                let queued = held && self.is_queued(cluster, title, node);
                let shelf = self.shelf(node);
                shelf.file(title, queued);
                if !held {
                    shelf.turns.remove(&title);
                }
            }
            Change::TitleGone(title) => self.review(cluster, title),
            Change::Node(node) => {
                for &title in &cluster.node(node).titles {
                    self.review(cluster, title);
                    let queued = self.is_queued(cluster, title, node);
                    self.shelf(node).file(title, queued);
                }
            }
        }
    }

    fn is_queued(&self, cluster: &Cluster, title: Version, node: NodeId) -> bool {
        let replica = cluster.title(title).and_then(|title| title.replica(node));
        (cluster.node(node).is_edge || self.queued.contains(&title))
            && !replica.is_some_and(|replica| replica.is_pinned)
    }

    /// Queues all of a title's replicas, or only those on edges, if it has just gained or lost its extra copies.
    fn review(&mut self, cluster: &Cluster, title: Version) {
        let surplus = cluster.title(title).is_some_and(Title::has_extra_copies);
        let changed = if surplus { self.queued.insert(title) } else { self.queued.remove(&title) };
        if changed {
            for replica in cluster.title(title).into_iter().flat_map(|title| &title.replicas) {
                let queued = self.is_queued(cluster, title, replica.node);
                self.shelf(replica.node).file(title, queued);
            }
        }
    }

    fn shelf(&mut self, node: NodeId) -> &mut Shelf {
        if self.shelves.len() <= node.0 {
            self.shelves.resize_with(node.0 + 1, Shelf::default);
        }
        &mut self.shelves[node.0]
    }
}
