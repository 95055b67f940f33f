//! Finding room on a node for a title, by giving up replicas that are worth clearly less.
//!
//! Idle replicas go at once. Busy ones are closed, their viewers are moved, and the room is set aside for
//! the title that it was cleared for. A replica also makes way for parts, once it does not earn the price of its room.

use rustc_hash::FxHashMap;

use super::traffic::Traffic;
use super::worth::Estimator;
use crate::Version;
use crate::cluster::{Change, Cluster, NodeId, Title};
use crate::policy::spares::Spares;
use crate::policy::{Editor, Reason};

/// How many times more a title must be worth than a replica that it displaces.
const MARGIN: f64 = 1.25;
/// The same for parts. The price of room wavers, and a replica that is removed must cross the link again.
const PRICE_MARGIN: f64 = 1.8;
/// The same for a replica that is being read. While it is closed, its room serves no new viewer at all.
const BUSY_PRICE_MARGIN: f64 = 8.0;
/// The lengths within which a swap must repay the link that moving viewers costs.
pub(super) const PAYBACK: f64 = 1.0;
/// The viewers whom a slot loses while it stands cleared and waits for its new title.
const CLEARING_COST: f64 = 0.5;
/// The lengths after which a clearing is given up.
const CLEARING_LIFE: f64 = 1.5;
/// The lengths for which the worth of a node's cheapest replica is trusted without another look.
const FLOOR_LIFE: f64 = 0.05;
/// The spare replicas that one look weighs. Where a node has more, they take turns.
const REPLICAS_PER_LOOK: usize = 24;

/// A replica that could make way.
#[derive(Clone, Copy)]
pub(super) struct Victim {
    title: Version,
    bytes: u64,
    worth: f64,
    /// What its local viewers have left to watch, in whole viewings, or `None` if nobody reads it.
    viewings_left: Option<f64>,
}

/// Replicas on one node that have been closed, so that they can be removed.
struct Clearing {
    /// The title that will have their room. `None` if parts will.
    title: Option<Version>,
    closed: Vec<Version>,
    until: f64,
}

/// What the steps here consult.
pub(super) struct Context<'a> {
    pub estimator: &'a Estimator,
    pub traffic: &'a mut Traffic,
}

pub(super) struct Replacement {
    spares: Spares,
    clearings: FxHashMap<NodeId, Clearing>,
    /// For each node, the worth of its cheapest spare replica, and until when that is trusted.
    floors: FxHashMap<NodeId, (f64, f64)>,
}

impl Replacement {
    pub fn of(cluster: &Cluster) -> Self {
        Self { spares: Spares::of(cluster), clearings: FxHashMap::default(), floors: FxHashMap::default() }
    }

    pub fn follow_settings(&mut self, cluster: &Cluster) {
        self.spares.follow_settings(cluster);
    }

    pub fn notice(&mut self, editor: &mut Editor<'_>, change: Change) {
        self.spares.notice(editor.cluster(), change);
        if let Change::Replica { node, .. } | Change::ReplicaGone { node, .. } = change {
            self.floors.remove(&node);
        }

        // A closed replica that has become one of its title's last must take viewers again at once.
        let concerns = |closed: &Version| match change {
            Change::ReplicaGone { title, .. } => title == *closed,
            Change::Node(_) => true,
            Change::Replica { .. } | Change::TitleGone(_) => false,
        };
        let concerned = self.clearings.iter().filter(|(_, clearing)| clearing.closed.iter().any(concerns));
        let broken = concerned.filter(|(node, clearing)| !clearing.can_go_on(editor, **node));
        for node in broken.map(|(&node, _)| node).collect::<Vec<_>>() {
            self.release(editor, node);
        }
    }

    /// Frees room for `title` on `node` now, if idle replicas of less worth allow. Returns the greatest
    /// worth that was displaced.
    pub fn take(
        &mut self,
        editor: &mut Editor<'_>,
        context: &Context<'_>,
        title: Version,
        node: NodeId,
        worth: f64,
    ) -> Option<f64> {
        let cluster = editor.cluster();
        let is_dearer = |clearing: &&Clearing| {
            let rival = clearing.title.filter(|&rival| rival != title).and_then(|rival| cluster.title(rival));
            rival.is_some_and(|rival| context.estimator.worth(cluster, rival, node).total() > worth)
        };
        // Room that is set aside for a dearer title is left alone, and other room may still be found.
        let reserved = self.clearings.get(&node).filter(is_dearer).map(|clearing| clearing.closed.clone());

        let missing = cluster.node(node).shortfall(cluster.title(title)?.size);
        let mut victims = if missing > 0 { self.look(editor, context, node, worth)? } else { Vec::new() };
        let is_reserved = |victim: &Victim| reserved.iter().flatten().any(|&closed| closed == victim.title);
        victims.retain(|victim| victim.viewings_left.is_none() && !is_reserved(victim));
        let victims = first_to_cover(victims, missing)?;

        for victim in &victims {
            let reason = Reason::new("displaced", &[("worth", victim.worth), ("rival_worth", worth)]);
            editor.remove(victim.title, node, reason);
        }
        if reserved.is_none() {
            self.release(editor, node);
        }
        Some(victims.iter().map(|victim| victim.worth).fold(0.0, f64::max))
    }

    /// Starts to clear busy replicas off `node` for `title`, if that would soon repay its cost.
    pub fn clear_for(
        &mut self,
        editor: &mut Editor<'_>,
        context: &mut Context<'_>,
        title: Version,
        node: NodeId,
        worth: f64,
    ) -> Option<()> {
        let missing = editor.cluster().node(node).shortfall(editor.cluster().title(title)?.size);
        if missing == 0 || worth * PAYBACK < CLEARING_COST || self.clearings.contains_key(&node) {
            return None;
        }

        let cost = |victim: &Victim| victim.worth * MARGIN + victim.viewings_left.unwrap_or(0.0) / PAYBACK;
        let mut victims = self.look(editor, context, node, worth - CLEARING_COST / PAYBACK)?;
        victims.retain(|victim| {
            let title = editor.cluster().title(victim.title);
            cost(victim) + CLEARING_COST / PAYBACK < worth
                && title.is_some_and(|title| has_open_stand_in(editor.cluster(), title, node))
        });
        victims.sort_by(|a, b| cost(a).total_cmp(&cost(b)));

        let closed: Vec<_> = first_to_cover(victims, missing)?.iter().map(|victim| victim.title).collect();
        for &victim in &closed {
            editor.set_closed(victim, node, true);
        }
        let until = context.estimator.forecast.clock() + CLEARING_LIFE;
        self.clearings.insert(node, Clearing { title: Some(title), closed, until });
        self.pursue(editor, context, node);
        Some(())
    }

    /// Removes the cheapest spare replica on `node` if parts would do clearly more with its room. A busy one is closed,
    /// and goes when its viewers have.
    pub fn yield_to_parts(
        &mut self,
        editor: &mut Editor<'_>,
        context: &mut Context<'_>,
        node: NodeId,
    ) -> Option<()> {
        let price = context.estimator.price(node);
        if price.per_length() == 0.0 || self.clearings.contains_key(&node) {
            return None;
        }

        let cluster = editor.cluster();
        let victims = self.look(editor, context, node, price.break_even())?;
        let victim = victims.iter().filter_map(|victim| cluster.title(victim.title)).find(|title| {
            let margin = if title.is_read_on(node) { BUSY_PRICE_MARGIN } else { PRICE_MARGIN };
            !price.is_met_by(context.estimator.worth(cluster, title, node), margin)
                && has_open_stand_in(cluster, title, node)
        })?;

        let (closed, until) = (vec![victim.version], context.estimator.forecast.clock() + CLEARING_LIFE);
        if !editor.can_remove(victim, node) {
            editor.set_closed(closed[0], node, true);
        }
        self.clearings.insert(node, Clearing { title: None, closed, until });
        self.pursue(editor, context, node);
        Some(())
    }

    /// Goes on with the clearing of `node`, or gives it up if it no longer pays.
    pub fn pursue(&mut self, editor: &mut Editor<'_>, context: &mut Context<'_>, node: NodeId) {
        let Some(clearing) = self.clearings.get(&node) else { return };
        let worth_of = |editor: &Editor<'_>, title| {
            let cluster = editor.cluster();
            cluster.title(title).map_or(0.0, |title| context.estimator.worth(cluster, title, node).total())
        };

        let price = context.estimator.price(node);
        let rival_worth = clearing.title.map_or(price.break_even(), |title| worth_of(editor, title));
        let worth = clearing.closed.iter().map(|&title| worth_of(editor, title)).fold(0.0, f64::max);
        let lapsed = context.estimator.forecast.clock() > clearing.until;
        if lapsed || worth >= rival_worth || !clearing.can_go_on(editor, node) {
            return self.release(editor, node);
        }

        if let (None, &[title]) = (clearing.title, &clearing.closed[..]) {
            if editor.remove(
                title,
                node,
                Reason::new("parts", &[("worth", worth), ("price", price.per_length())]),
            ) {
                self.clearings.remove(&node);
            }
            return;
        }
        let reason = Reason::new("displaced", &[("worth", worth), ("rival_worth", rival_worth)]);
        for &title in &clearing.closed {
            context.traffic.clear(editor, title, node, &reason);
        }
    }

    fn release(&mut self, editor: &mut Editor<'_>, node: NodeId) {
        for title in self.clearings.remove(&node).into_iter().flat_map(|clearing| clearing.closed) {
            editor.set_closed(title, node, false);
        }
    }

    /// The spare replicas on `node` that a title of `worth` may displace, cheapest first.
    fn look(
        &mut self,
        editor: &Editor<'_>,
        context: &Context<'_>,
        node: NodeId,
        worth: f64,
    ) -> Option<Vec<Victim>> {
        let (cluster, clock) = (editor.cluster(), context.estimator.forecast.clock());
        if self.floors.get(&node).is_some_and(|&(floor, until)| clock < until && worth <= floor * MARGIN) {
            return None;
        }

        let titles = self.spares.on(node).take(REPLICAS_PER_LOOK).filter_map(|title| cluster.title(title));
        let titles = titles.filter(|title| !cluster.node(node).is_edge || editor.is_spare(title, node));
        let mut weighed: Vec<_> =
            titles.map(|title| (context.estimator.worth(cluster, title, node).total(), title)).collect();
        weighed.sort_by(|a, b| a.0.total_cmp(&b.0));
        if weighed.len() == REPLICAS_PER_LOOK {
            for (_, title) in &weighed[REPLICAS_PER_LOOK / 2..] {
                self.spares.send_to_back(title.version, node);
            }
        }
        weighed.retain(|&(_, title)| {
            let stays = context.estimator.should_stay(cluster, title, node);
            if stays {
                self.spares.send_to_back(title.version, node);
            }
            !stays
        });
        let floor = weighed.first().map_or(f64::INFINITY, |&(worth, _)| worth);
        self.floors.insert(node, (floor, clock + FLOOR_LIFE));

        let mut victims = Vec::new();
        for (own_worth, title) in weighed {
            let Some(replica) = title.replica(node).filter(|replica| replica.is_complete()) else { continue };
            if own_worth * if replica.closed { 1.0 } else { MARGIN } < worth {
                let readers = title.readers(node).filter_map(|id| cluster.grant(id));
                let left = readers.map(|grant| match grant.is_local() || grant.purpose.fills_replica() {
                    true => 1.0 - context.traffic.played(grant.id, title, editor.now()).unwrap_or(0.5),
                    false => 0.0,
                });
                let viewings_left = left.reduce(|sum, left| sum + left);
                victims.push(Victim {
                    title: title.version,
                    bytes: title.size.0,
                    worth: own_worth,
                    viewings_left,
                });
            }
        }
        Some(victims)
    }
}

impl Clearing {
    fn can_go_on(&self, editor: &Editor<'_>, node: NodeId) -> bool {
        let cluster = editor.cluster();
        let is_lacking = |title| cluster.title(title).is_some_and(|title| title.replica(node).is_none());
        let wanted = self.title.is_none_or(is_lacking);
        let mut closed = self.closed.iter().filter_map(|&title| cluster.title(title));
        wanted && cluster.node(node).is_up() && closed.all(|title| has_open_stand_in(cluster, title, node))
    }
}

/// Whether `title` has its copies among open replicas on nodes other than `node`.
fn has_open_stand_in(cluster: &Cluster, title: &Title, node: NodeId) -> bool {
    let open = title.replicas.iter().filter(|replica| replica.takes_any_viewer());
    let mut others = open.filter(|replica| replica.node != node && cluster.node(replica.node).keeps_copies());
    others.nth(cluster.attainable_copies_of(title) - 1).is_some()
}

/// The first of `victims` that together free `missing` bytes, if they can.
fn first_to_cover(mut victims: Vec<Victim>, mut missing: u64) -> Option<Vec<Victim>> {
    let mut needed = 0;
    while missing > 0 {
        missing = missing.saturating_sub(victims.get(needed)?.bytes);
        needed += 1;
    }
    victims.truncate(needed);
    Some(victims)
}
