//! Bringing titles back to their copies, and emptying nodes that are being drained.
//!
//! Repair takes nothing from anyone admitted. Where there is no room it leaves a claim, and so gets
//! the next capacity that is freed ahead of new viewers.

use crate::budget::{Ask, Priority};
use crate::cluster::{Cluster, Grant, Node, NodeId, NodeState, Purpose, Title};
use crate::policy::{Editor, Reason};
use crate::{Rate, Time, Version};

/// The titles that one round looks at, so that it stays short whatever the size of the library.
const TITLES_PER_ROUND: usize = 1024;
/// Repairs borrow whatever is spare, so a few at a time finish as soon as many, and the first sooner.
const COPIES_PER_TARGET: u32 = 2;

enum Attempt {
    Started,
    /// This title cannot be helped now, but the next might.
    Skipped,
    /// This title waits for capacity, and those in less danger wait behind it.
    Waiting,
}

/// Starts what repairs it can, most endangered first, and returns where the next round should begin.
pub(super) fn start_repairs(
    editor: &mut Editor<'_>,
    cursor: Option<(usize, Version)>,
) -> Option<(usize, Version)> {
    let cluster = editor.cluster();
    let first_with_a_source = (0, Version(u128::MAX));
    let titles: Vec<_> = cluster.short(cursor.or(Some(first_with_a_source))).take(TITLES_PER_ROUND).collect();
    if titles.is_empty() {
        return None;
    }

    let repairs = cluster.grants().filter(|grant| grant.purpose == Purpose::Repair);
    let mut allowance = repairs.fold(half(cluster.link().capacity()), |left, grant| left.less(grant.rate));
    let mut started = false;
    for &(_, version) in &titles {
        match attempt(editor, version, &mut allowance) {
            Attempt::Started => started = true,
            Attempt::Skipped => {}
            Attempt::Waiting => return cursor,
        }
    }
    if started { cursor } else { titles.get(TITLES_PER_ROUND - 1).copied() }
}

fn attempt(editor: &mut Editor<'_>, version: Version, allowance: &mut Rate) -> Attempt {
    let id = editor.next_grant();
    let (cluster, now) = (editor.cluster(), editor.now());
    let Some(title) = cluster.title(version) else { return Attempt::Skipped };
    let (copies, expected) = (cluster.copies_of(title), expected_replicas(cluster, title, now));
    if expected >= copies || !title.may_be_repaired(now) {
        return Attempt::Skipped;
    }

    let Some(target) = best_target(editor, title) else { return Attempt::Skipped };
    let widest = |node: &Node| node.bandwidth.capacity().min(node.uplink.capacity());
    let source_limit = cluster.sources(title).map(widest).max().unwrap_or_default();
    let narrowest = source_limit
        .min(cluster.link().capacity())
        .min(target.bandwidth.capacity())
        .min(target.downlink.capacity());
    let rate = title.rate.min(half(narrowest));
    if rate == Rate::ZERO {
        return Attempt::Skipped;
    }
    if rate > *allowance {
        return Attempt::Waiting;
    }

    let ask = Ask { asker: 0, priority: Priority::Repair, rate };
    let able = cluster.sources(title).filter(|node| widest(node) >= rate && title.is_sound_on(node.id));
    let Some((source, _)) = cluster.least_loaded(able, target.id, ask, now) else { return Attempt::Skipped };
    let grant = Grant::new(id, version, rate, source, target.id, Purpose::Repair);
    if cluster.check_grant(&grant, ask, now).is_err() {
        editor.cluster.charge(&grant, |budget| budget.claim(ask, now));
        return Attempt::Waiting;
    }

    let reason = Reason::new(
        "repair",
        &[("replicas", cluster.safe_replicas(title) as f64), ("copies", copies as f64)],
    );
    editor.make_room(grant.home, title.size);
    editor.cluster.charge(&grant, |budget| budget.withdraw(ask, now));
    if !editor.start_copy(grant, ask, reason) {
        return Attempt::Skipped;
    }
    *allowance = allowance.less(rate);
    Attempt::Started
}

/// Repair reserves at most half of any capacity, so that viewers are never shut out by it.
fn half(capacity: Rate) -> Rate {
    capacity.limit().map_or(capacity, |rate| Rate(rate / 2))
}

/// The replicas that the title has, is getting, or may get back from a node that only just went down.
fn expected_replicas(cluster: &Cluster, title: &Title, now: Time) -> usize {
    let counts = |node: NodeId| match cluster.node(node).state {
        _ if cluster.node(node).is_edge => false,
        NodeState::Up => true,
        NodeState::Draining => false,
        NodeState::Down { since } => now - since < cluster.settings().repair_after,
    };
    title.replicas.iter().filter(|replica| counts(replica.node)).count()
}

fn best_target<'a>(editor: &'a Editor<'_>, title: &Title) -> Option<&'a Node> {
    let open = |node: &&Node| {
        node.keeps_copies() && node.copies_in < COPIES_PER_TARGET && title.replica(node.id).is_none()
    };
    let mut nodes: Vec<_> = editor.cluster().nodes().iter().filter(open).collect();
    nodes.sort_by_key(|node| std::cmp::Reverse(node.free()));
    nodes.into_iter().find(|node| editor.room_on(node.id, title.size, &[]).is_ok())
}

/// Takes from draining nodes the replicas that have been made good elsewhere, moving their viewers first.
pub(super) fn drain_nodes(editor: &mut Editor<'_>) {
    let cluster = editor.cluster();
    let mut done = Vec::new();
    for node in cluster.nodes().iter().filter(|node| node.state == NodeState::Draining) {
        let titles = node.titles.iter().filter_map(|&version| cluster.title(version));
        let spare = titles.filter(|title| editor.is_spare(title, node.id)).take(TITLES_PER_ROUND);
        done.extend(spare.map(|title| (title.version, node.id)));
    }

    for (title, node) in done {
        if !editor.remove(title, node, Reason::new("drain", &[])) {
            editor.set_closed(title, node, true);
            move_viewers_off(editor, title, node);
        }
    }
}

fn move_viewers_off(editor: &mut Editor<'_>, version: Version, node: NodeId) {
    let readers: Vec<_> =
        editor.cluster().title(version).into_iter().flat_map(|title| title.readers(node)).collect();
    for id in readers {
        let cluster = editor.cluster();
        let (Some(title), Some(grant)) = (cluster.title(version), cluster.grant(id)) else { continue };
        let (ask, now) = (Ask::new(grant.rate), editor.now());

        let others = || cluster.sources(title).filter(|source| source.is_up());
        let at_home =
            cluster.least_loaded(others().filter(|source| source.id == grant.home), grant.home, ask, now);
        let choice = at_home
            .filter(|(_, verdict)| verdict.is_ok())
            .or_else(|| cluster.least_loaded(others(), grant.home, ask, now));
        if let Some((source, Ok(()))) = choice {
            editor.move_viewer(id, source, Reason::new("drain", &[]));
        }
    }
}
