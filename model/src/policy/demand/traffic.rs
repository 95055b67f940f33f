//! Moving viewers between replicas: home where that frees the link, and off a node that is full.
//!
//! The lists here are hints, since grants can end without notice. Each entry is checked against the
//! ledger before it is used.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::budget::Ask;
use crate::cluster::{Cluster, Grant, GrantId, NodeId, Purpose, Replica, Title};
use crate::policy::{Editor, Reason};
use crate::{Rate, Time, Version};

/// The most viewers that one decision looks at.
const VIEWERS_PER_LOOK: usize = 24;
/// Of those, the most for whom it seeks another source.
const VIEWERS_TRIED: usize = 6;
/// The most holders that are compared as a viewer's next source.
const HOLDERS_PER_LOOK: usize = 12;
/// With fewer streams than this to spare, the link matters more than a node's last stream.
const LINK_RESERVE: f64 = 8.0;
/// The streams that a node must have to spare to take a viewer who is well served elsewhere.
pub(super) const NODE_RESERVE: f64 = 3.0;
/// No viewing is moved more often than this, counting moves that fail.
const MAX_MOVES: u8 = 6;
/// Nor more often than this merely to make room for others.
const MAX_MOVES_FOR_OTHERS: u8 = 3;

#[derive(Clone, Copy, Default)]
struct Viewing {
    /// Unknown for one that began under another policy or leader.
    started: Option<Time>,
    moves: u8,
    /// The other grant of a move that is under way.
    twin: Option<GrantId>,
}

/// Viewings in the order in which they began. The latest have the most to gain from a move.
type List = BTreeSet<(Option<Time>, GrantId)>;

#[derive(Default)]
struct Lists {
    /// Viewings that this node feeds, of titles that other nodes hold too.
    fed: List,
    /// This node's viewers who are fed from elsewhere although it holds their title.
    strays: List,
}

#[derive(Default)]
pub(super) struct Traffic {
    nodes: FxHashMap<NodeId, Lists>,
    viewings: FxHashMap<GrantId, Viewing>,
}

impl Traffic {
    pub fn of(cluster: &Cluster) -> Self {
        let mut traffic = Self::default();
        cluster.grants().for_each(|grant| traffic.list(cluster, grant));
        traffic
    }

    pub fn admitted(&mut self, cluster: &Cluster, grant: &Grant, now: Time) {
        self.viewings.insert(grant.id, Viewing { started: Some(now), ..Viewing::default() });
        self.list(cluster, grant);
        if self.viewings.len() > 2 * cluster.grants().len() + 64 {
            self.forget_ended(cluster);
        }
    }

    /// Returns whether the grant was one half of a move.
    pub fn ended(&mut self, grant: &Grant) -> bool {
        let Some(viewing) = self.viewings.remove(&grant.id) else { return false };
        let entry = (viewing.started, grant.id);
        self.nodes.entry(grant.source).or_default().fed.remove(&entry);
        if !grant.is_local() {
            self.nodes.entry(grant.home).or_default().strays.remove(&entry);
        }
        viewing.twin.and_then(|twin| self.viewings.get_mut(&twin)?.twin.take()).is_some()
    }

    /// Lists the viewers to whom a replica that has just been completed on `node` offers a new choice.
    pub fn replica_completed(&mut self, cluster: &Cluster, title: &Title, node: NodeId) {
        let is_first_choice = title.replicas.len() <= 2;
        let others = title.replicas.iter().filter(|replica| replica.node != node).take(HOLDERS_PER_LOOK);
        for id in others.flat_map(|replica| title.readers(replica.node)) {
            if let Some(grant) = cluster.grant(id).filter(|grant| is_first_choice || grant.home == node) {
                self.list(cluster, grant);
            }
        }
    }

    /// The share of its title that a viewing has had time to play, if that is known.
    pub fn played(&self, id: GrantId, title: &Title, now: Time) -> Option<f64> {
        let started = self.viewings.get(&id)?.started?;
        Some(((now - started).as_secs_f64() / title.length_s()).min(1.0))
    }

    /// Has `home` feed one of its own viewers who is now on the link.
    pub fn bring_home(&mut self, editor: &mut Editor<'_>, home: NodeId) {
        let cluster = editor.cluster();
        let Some(lists) = self.nodes.get(&home) else { return };

        let mut chosen = None;
        for grant in lists.strays.iter().rev().take(VIEWERS_PER_LOOK).filter_map(|&(_, id)| cluster.grant(id))
        {
            let spare = cluster.node(home).bandwidth.spare_streams(grant.rate);
            let link_is_short = cluster.spare_streams_into(home, grant.rate) < LINK_RESERVE;
            if spare < if link_is_short { 1.0 } else { NODE_RESERVE } {
                return;
            }
            let replica = cluster.title(grant.title).and_then(|title| title.replica(home));
            if replica.is_some_and(Replica::takes_any_viewer) && self.may_move(grant, MAX_MOVES) {
                chosen = Some((grant.id, spare));
                break;
            }
        }
        if let Some((id, spare)) = chosen {
            self.shift(editor, id, home, Reason::new("home", &[("spare_streams", spare.floor())]));
        }
    }

    /// If `node` has no room for a stream of `rate`, moves one viewer to another holder, so that it can
    /// still serve the titles that it alone has. A viewer who is on the link already goes first.
    pub fn relieve(&mut self, editor: &mut Editor<'_>, node: NodeId, rate: Rate) {
        let cluster = editor.cluster();
        if cluster.node(node).bandwidth.spare() >= rate || cluster.link().spare() < rate {
            return;
        }

        let fed = self.nodes.get(&node).into_iter().flat_map(|lists| lists.fed.iter().rev());
        let viewers = fed.take(VIEWERS_PER_LOOK).filter_map(|&(_, id)| cluster.grant(id));
        let (local, mut candidates): (Vec<&Grant>, _) = viewers.partition(|grant| grant.is_local());
        if cluster.spare_streams_into(node, rate) > LINK_RESERVE + 1.0 {
            candidates.extend(local);
        }

        let movable = candidates.into_iter().filter(|grant| self.may_move(grant, MAX_MOVES_FOR_OTHERS));
        let chosen = movable.take(VIEWERS_TRIED).find_map(|grant| {
            let (source, spare) = other_source(editor, grant)?;
            (spare >= NODE_RESERVE).then_some((grant.id, source, spare))
        });
        if let Some((id, source, spare)) = chosen {
            self.shift(editor, id, source, Reason::new("full", &[("spare_streams_there", spare.floor())]));
        }
    }

    /// Moves as many as it can of those who read `title` on `node`.
    pub fn clear(&mut self, editor: &mut Editor<'_>, title: Version, node: NodeId, reason: &Reason) {
        let readers = editor.cluster().title(title).into_iter().flat_map(|title| title.readers(node));
        for id in readers.take(VIEWERS_PER_LOOK).collect::<Vec<_>>() {
            let movable = editor.cluster().grant(id).filter(|grant| self.may_move(grant, MAX_MOVES));
            if let Some((source, _)) = movable.and_then(|grant| other_source(editor, grant)) {
                self.shift(editor, id, source, reason.clone());
            }
        }
    }

    fn may_move(&self, grant: &Grant, max_moves: u8) -> bool {
        let is_settled = |viewing: &Viewing| viewing.twin.is_none() && viewing.moves < max_moves;
        grant.purpose == Purpose::Viewing && self.viewings.get(&grant.id).is_none_or(is_settled)
    }

    fn shift(&mut self, editor: &mut Editor<'_>, from: GrantId, source: NodeId, reason: Reason) {
        let Some(to) = editor.move_viewer(from, source, reason) else { return };
        let viewing = self.viewings.entry(from).or_default();
        viewing.moves += 1;
        viewing.twin = Some(to.id);

        let moved = Viewing { twin: Some(from), ..*viewing };
        self.viewings.insert(to.id, moved);
        self.list(editor.cluster(), &to);
    }

    fn list(&mut self, cluster: &Cluster, grant: &Grant) {
        let Some(title) = cluster.title(grant.title).filter(|title| title.replicas.len() > 1) else { return };
        if cluster.grant(grant.id).is_some_and(|grant| grant.purpose == Purpose::Viewing) {
            let entry = (self.viewings.entry(grant.id).or_default().started, grant.id);
            self.nodes.entry(grant.source).or_default().fed.insert(entry);
            if !grant.is_local() && title.replica(grant.home).is_some() {
                self.nodes.entry(grant.home).or_default().strays.insert(entry);
            }
        }
    }

    fn forget_ended(&mut self, cluster: &Cluster) {
        self.viewings.retain(|&id, _| cluster.grant(id).is_some());
        for (&node, lists) in &mut self.nodes {
            lists.fed.retain(|&(_, id)| cluster.grant(id).is_some_and(|grant| grant.source == node));
            lists.strays.retain(|&(_, id)| cluster.grant(id).is_some_and(|grant| !grant.is_local()));
        }
    }
}

/// The other holder with the most to spare that could take over a viewing, and its spare streams.
fn other_source(editor: &Editor<'_>, grant: &Grant) -> Option<(NodeId, f64)> {
    let cluster = editor.cluster();
    let replicas = &cluster.title(grant.title)?.replicas;
    // Each viewing starts at another holder, so that a long list is used evenly.
    let (before, after) = replicas.split_at(grant.id.0.checked_rem(replicas.len() as u64)? as usize);

    let mut best = None;
    let mut most = Rate::ZERO;
    for replica in after.iter().chain(before).take(HOLDERS_PER_LOOK) {
        let node = cluster.node(replica.node);
        if node.bandwidth.spare() > most
            && node.id != grant.source
            && node.is_up()
            && (!node.is_edge || node.id == grant.home)
            && replica.takes_any_viewer()
            && cluster.check_route(node.id, grant.home, Ask::new(grant.rate), editor.now()).is_ok()
        {
            (best, most) = (Some(node), node.bandwidth.spare());
        }
    }
    best.map(|node| (node.id, node.bandwidth.spare_streams(grant.rate)))
}
