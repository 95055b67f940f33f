//! The `threshold` policy of Chou, Golubchik and Lui.
//!
//! A title's *availability* is the spare bandwidth of its holders, in streams of that title. An arrival
//! that finds it under one threshold starts a sequential copy (SREA). A departure that finds storage
//! short removes an unread replica of a title that stays over a higher one (DM). Both thresholds follow
//! the time since the title's last request.

use std::ops::Bound::{Excluded, Unbounded};

use super::{Arrival, Editor, Policy, Reason};
use crate::budget::Ask;
use crate::cluster::{Cluster, Grant, Node, NodeId, Title};
use crate::{Time, Version};

/// The titles with a spare replica that one departure looks at. Beyond this they take turns, so that
/// the cost of a request does not grow with the library.
const TITLES_PER_DEPARTURE: usize = 64;
/// After a look that found nothing to remove, departures try only this many until one of them could go.
const TITLES_PER_GLANCE: usize = 8;

#[derive(Default)]
pub(super) struct Threshold {
    last_examined: Option<Version>,
    found_nothing: bool,
}

impl Policy for Threshold {
    fn arrived(&mut self, editor: &mut Editor<'_>, arrival: &Arrival) {
        let (cluster, now) = (editor.cluster(), editor.now());
        let Some(title) = cluster.title(arrival.title).filter(|title| !title.is_being_copied()) else {
            return;
        };

        let threshold = Thresholds::of(cluster, title, arrival.previous, now).replicate;
        let availability = availability(cluster, title);
        if availability >= threshold {
            return;
        }

        let Some(target) = best_target(cluster, title, now) else { return };
        let source = cluster.least_loaded(cluster.sources(title), target, Ask::new(title.rate), now);
        if let Some((source, Ok(()))) = source {
            let reason = Reason::new("srea", &[("availability", availability), ("threshold", threshold)]);
            editor.copy(arrival.title, source, target, reason);
        }
    }

    fn departed(&mut self, editor: &mut Editor<'_>, grant: &Grant) {
        let cluster = editor.cluster();
        let totals = cluster.totals();
        let average_title = totals.library_bytes / cluster.titles().len().max(1) as u128;
        let low_mark = average_title * totals.nodes as u128;
        if grant.purpose.loads_home() || totals.free_bytes >= low_mark {
            return;
        }

        let Some(removal) = self.next_removal(editor) else { return };
        let figures = [
            ("availability", removal.availability),
            ("availability_after", removal.remaining),
            ("threshold", removal.threshold),
            ("free_bytes", totals.free_bytes as f64),
            ("low_mark_bytes", low_mark as f64),
        ];
        editor.remove(removal.title, removal.node, Reason::new("dm", &figures));
    }
}

impl Threshold {
    fn next_removal(&mut self, editor: &Editor<'_>) -> Option<Removal> {
        if self.found_nothing {
            let start = self.last_examined;
            self.best_removal(editor, TITLES_PER_GLANCE)?;
            self.last_examined = start;
        }
        let removal = self.best_removal(editor, TITLES_PER_DEPARTURE);
        self.found_nothing = removal.is_none();
        removal
    }

    /// Of the next `titles`, the one with the greatest availability that can lose a replica.
    fn best_removal(&mut self, editor: &Editor<'_>, titles: usize) -> Option<Removal> {
        let surplus = editor.cluster().surplus();
        let ahead = surplus.range((self.last_examined.map_or(Unbounded, Excluded), Unbounded));

        let mut best: Option<Removal> = None;
        for &version in ahead.chain(surplus).take(surplus.len().min(titles)) {
            self.last_examined = Some(version);
            let to_beat = best.as_ref().map_or(0.0, |best| best.availability);
            best = Removal::of(editor, version, to_beat).or(best);
        }
        best
    }
}

struct Removal {
    title: Version,
    node: NodeId,
    availability: f64,
    remaining: f64,
    threshold: f64,
}

impl Removal {
    /// The unread replica whose loss costs the title least, if the title stays over its threshold.
    fn of(editor: &Editor<'_>, version: Version, to_beat: f64) -> Option<Self> {
        let cluster = editor.cluster();
        let title = cluster.title(version)?;
        let availability = availability(cluster, title);
        let threshold = Thresholds::of(cluster, title, title.last_request, editor.now()).dereplicate;
        if availability <= to_beat.max(threshold) {
            return None;
        }

        let idle = cluster.holders(title).filter(|node| editor.can_remove(title, node.id));
        let node = idle.min_by_key(|node| node.bandwidth.spare())?;
        let remaining = availability - spare_streams(node, title);
        (remaining > threshold).then_some(Self {
            title: version,
            node: node.id,
            availability,
            remaining,
            threshold,
        })
    }
}

#[derive(Debug, PartialEq)]
struct Thresholds {
    replicate: f64,
    dereplicate: f64,
}

impl Thresholds {
    fn of(cluster: &Cluster, title: &Title, last_request: Option<Time>, now: Time) -> Self {
        let Some(last_request) = last_request else { return Self { replicate: 1.0, dereplicate: 1.0 } };

        let length = title.length_s();
        let gap = (now - last_request).as_secs_f64().max(length / 10_000.0);
        let excess = cluster.totals().storage_bytes as f64 / cluster.totals().library_bytes.max(1) as f64;
        let requests_per_length = excess * length / gap;

        let replicate = (requests_per_length * cluster.settings().early_acceptance.0).ceil().max(1.0);
        Self { replicate, dereplicate: replicate + requests_per_length.ceil() }
    }
}

fn spare_streams(node: &Node, title: &Title) -> f64 {
    (node.bandwidth.spare().0 / title.rate.0.max(1)) as f64
}

fn availability(cluster: &Cluster, title: &Title) -> f64 {
    cluster.holders(title).map(|node| spare_streams(node, title)).sum()
}

/// The node with room that has the most spare bandwidth for each copy that it would be receiving.
fn best_target(cluster: &Cluster, title: &Title, now: Time) -> Option<NodeId> {
    let priority = Ask::new(title.rate).priority;
    if cluster.link().spare_for(priority, now) < title.rate {
        return None;
    }

    let has_room = |node: &&Node| {
        node.free() >= title.size
            && node.is_up()
            && node.may_fill
            && node.bandwidth.spare_for(priority, now) >= title.rate
            && node.downlink.spare_for(priority, now) >= title.rate
            && title.replica(node.id).is_none()
    };
    let candidates = cluster.nodes().iter().filter(has_room);
    candidates.max_by_key(|node| node.bandwidth.spare().0 / u64::from(1 + node.copies_in)).map(|node| node.id)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::ReplicaState;
    use crate::engine::bench::{Bench, minutes};
    use crate::policy::{Action, PolicyKind};

    #[test]
    fn thresholds_follow_the_gap_and_the_excess_storage() {
        // Six slots for four titles: an excess of 1.5.
        let bench = Bench::new(PolicyKind::Threshold, 100, &[(10, 3), (10, 3)], &[&[0], &[0], &[1], &[1]]);
        let cluster = bench.engine.cluster();
        let after = |gap: Option<f64>| {
            let title = cluster.title(Version(0)).unwrap();
            let Thresholds { replicate, dereplicate } =
                Thresholds::of(cluster, title, gap.map(|_| Time::ORIGIN), minutes(gap.unwrap_or(0.0)));
            (replicate, dereplicate)
        };

        assert_eq!(after(None), (1.0, 1.0));
        assert_eq!(after(Some(4.0)), (5.0, 5.0 + 34.0));
        assert_eq!(after(Some(1000.0)), (1.0, 2.0));
        assert_eq!(after(Some(0.0)), after(Some(0.009)), "the gap is at least a 10,000th of the length");
    }

    #[test]
    fn a_title_in_demand_is_copied_once_to_the_node_with_most_to_spare() {
        let mut bench =
            Bench::new(PolicyKind::Threshold, 100, &[(10, 2), (10, 2), (20, 2)], &[&[0], &[1], &[2]]);
        bench.watch(0, 0).unwrap();
        assert_eq!(bench.engine.take_actions(), []);

        bench.now = minutes(1.0);
        bench.watch(0, 0).unwrap();
        bench.watch(0, 0).unwrap();
        let [Action::Copy { grant, reason }] = &bench.engine.take_actions()[..] else { panic!("one copy") };
        assert_eq!((grant.source, grant.home), (NodeId(0), NodeId(2)));
        assert_eq!(reason.figures, [("availability", 8.0), ("threshold", 24.0)]);

        let cluster = bench.engine.cluster();
        assert_eq!(cluster.link().reserved(), Bench::RATE);
        assert_eq!(cluster.node(NodeId(2)).bandwidth.reserved(), Bench::RATE);
    }

    #[test]
    fn a_copy_takes_viewers_once_it_is_usable() {
        let mut bench = Bench::new(PolicyKind::Threshold, 100, &[(10, 2), (10, 2)], &[&[0]]);
        bench.watch(0, 0).unwrap();
        bench.watch(0, 0).unwrap();
        assert!(!bench.watch(0, 1).unwrap().is_local());

        bench.engine.set_replica(bench.now, Version(0), NodeId(1), Some(ReplicaState::Usable));
        assert!(bench.watch(0, 1).unwrap().is_local());
    }

    #[test]
    fn a_cold_replica_goes_only_when_storage_is_short_and_nobody_reads_it() {
        let removals = |slots, readers: &[usize]| {
            let mut bench =
                Bench::new(PolicyKind::Threshold, 100, &[(10, slots), (10, slots)], &[&[0, 1], &[0]]);
            for &home in readers {
                bench.now = bench.now + std::time::Duration::from_secs(86_400);
                bench.watch(0, home).unwrap();
            }
            bench.now = minutes(10_000.0);
            let viewing = bench.watch(1, 0).unwrap();
            bench.engine.close(bench.now, viewing.id);
            bench.removals()
        };

        assert_eq!(removals(2, &[0]), [(Version(0), NodeId(1))]);
        assert_eq!(removals(2, &[1]), [(Version(0), NodeId(0))]);
        assert_eq!(removals(2, &[0, 1]), []);
        assert_eq!(removals(3, &[0]), []);
    }

    #[test]
    fn a_replica_of_a_title_just_asked_for_stays() {
        let mut bench = Bench::new(PolicyKind::Threshold, 100, &[(10, 1), (10, 1)], &[&[0, 1]]);
        let viewing = bench.watch(0, 0).unwrap();
        bench.now = minutes(5.0);
        bench.engine.close(bench.now, viewing.id);
        assert_eq!(bench.removals(), []);
    }
}
