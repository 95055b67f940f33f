//! Giving a node that joins a stocked cluster its share of the library.
//!
//! Titles come one at a time from whichever node is fullest, on capacity that nobody else wants, and each
//! leaves its old node once it is complete on the new one. Nothing else is ever evened out, so titles
//! stay where an operator or the policy has put them. Edges neither get a share nor give one.

use super::Engine;
use crate::budget::Ask;
use crate::cluster::{Cluster, Grant, Node, NodeId, Purpose, Title};
use crate::policy::{Editor, Reason};
use crate::{Rate, Time, Version};

/// The titles on a donor that one round looks at, so that it stays short.
const TITLES_PER_ROUND: usize = 4096;

/// A replica that is on its way from one node to another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Handover {
    title: Version,
    from: NodeId,
    to: NodeId,
}

impl Engine {
    /// Moves the next title to `newcomer`, and says whether it has its share. Call it until it has.
    pub fn give_share(&mut self, now: Time, newcomer: NodeId) -> bool {
        let node = self.cluster.node(newcomer);
        if node.is_edge {
            return true;
        }
        if !node.is_up() || !node.is_proven || node.copies_in > 0 {
            return false;
        }
        let handovers = std::mem::take(&mut self.handovers);
        let (_, mut editor) = self.split(now);

        let next = choose(editor.cluster(), newcomer, &handovers);
        let started = next.filter(|&handover| start(&mut editor, handover));
        self.handovers = handovers.into_iter().chain(started).collect();
        self.tell_policy(now);
        next.is_none()
    }
}

/// Removes the old replicas of titles that have arrived, and returns the handovers that are still open.
pub(super) fn finish_handovers(editor: &mut Editor<'_>, mut handovers: Vec<Handover>) -> Vec<Handover> {
    handovers.retain(|&Handover { title: version, from, to }| {
        let Some(title) = editor.cluster().title(version) else { return false };
        match title.replica(to) {
            Some(replica) if !replica.is_complete() => true,
            Some(_) if editor.is_spare(title, from) => {
                !editor.remove(version, from, Reason::new("share", &[]))
            }
            _ => false,
        }
    });
    handovers
}

/// A title whose move brings the fullest node that has one and the newcomer nearer to being equally full.
fn choose(cluster: &Cluster, to: NodeId, under_way: &[Handover]) -> Option<Handover> {
    let leaving = |node: &Node| {
        let titles = under_way.iter().filter(|handover| handover.from == node.id);
        titles.filter_map(|handover| cluster.title(handover.title)).map(|title| title.size.0).sum::<u64>()
    };
    let fullness = |node: &Node, more: f64| {
        (node.used.0.saturating_sub(leaving(node)) as f64 + more) / node.storage.0.max(1) as f64
    };

    let newcomer = cluster.node(to);
    let mut donors: Vec<_> =
        cluster.nodes().iter().filter(|node| node.keeps_copies() && node.id != to).collect();
    donors.sort_by(|one, other| fullness(other, 0.0).total_cmp(&fullness(one, 0.0)));

    donors.into_iter().find_map(|donor| {
        let helps = |title: &&Title| {
            let half = title.size.0 as f64 / 2.0;
            title.size <= newcomer.free() && fullness(newcomer, half) < fullness(donor, -half)
        };
        let is_needed_there = |title: &&Title| {
            !title.has_extra_copies() && !title.is_being_copied() && title.is_sound_on(donor.id)
        };
        let titles = donor.titles.difference(&newcomer.titles).take(TITLES_PER_ROUND);
        let title =
            titles.filter_map(|&version| cluster.title(version)).filter(is_needed_there).find(helps)?;
        Some(Handover { title: title.version, from: donor.id, to })
    })
}

/// It reserves at most a quarter of any capacity, and runs faster on whatever is lent.
fn start(editor: &mut Editor<'_>, Handover { title: version, from, to }: Handover) -> bool {
    let id = editor.next_grant();
    let cluster = editor.cluster();
    let (Some(title), donor, newcomer) = (cluster.title(version), cluster.node(from), cluster.node(to))
    else {
        return false;
    };

    let budgets = [cluster.link(), &donor.bandwidth, &donor.uplink, &newcomer.bandwidth, &newcomer.downlink];
    let rate = budgets.iter().map(|budget| Rate(budget.capacity().0 / 4)).fold(title.rate, Rate::min);
    let reason = Reason::new(
        "share",
        &[("source_used_bytes", donor.used.0 as f64), ("target_used_bytes", newcomer.used.0 as f64)],
    );
    let grant = Grant::new(id, version, rate, from, to, Purpose::Repair);
    rate > Rate::ZERO
        && title.may_be_repaired(editor.now())
        && editor.start_copy(grant, Ask::new(rate), reason)
}
