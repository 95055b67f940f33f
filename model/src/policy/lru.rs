//! The `lru` policy: what a caching proxy at each site would do.
//!
//! A home keeps whatever it relays. To make room it drops the idle spare replicas that its own viewers
//! asked for longest ago.

use super::spares::Spares;
use super::{Arrival, Editor, Policy, Reason};
use crate::cluster::{Change, Cluster, Grant, NodeId};
use crate::{Size, Version};

/// The most replicas that one arrival looks at.
const REPLICAS_PER_ARRIVAL: usize = 1024;

pub(super) struct Lru {
    spares: Spares,
}

impl Policy for Lru {
    fn arrived(&mut self, editor: &mut Editor<'_>, arrival: &Arrival) {
        self.spares.follow_settings(editor.cluster());
        let Some(title) = editor.cluster().title(arrival.title) else { return };

        let size = title.size;
        let held = title.replica(arrival.home).is_some();
        if held || arrival.verdict.as_ref().is_ok_and(|grant| self.keep(editor, grant, size)) {
            self.spares.send_to_back(arrival.title, arrival.home);
        }
    }

    fn noticed(&mut self, editor: &mut Editor<'_>, change: Change) {
        self.spares.notice(editor.cluster(), change);
    }
}

impl Lru {
    pub fn new(cluster: &Cluster) -> Self {
        Self { spares: Spares::of(cluster) }
    }

    fn keep(&self, editor: &mut Editor<'_>, grant: &Grant, size: Size) -> bool {
        let Some(victims) = self.victims(editor, grant.home, size) else { return false };
        let figures = |editor: &Editor<'_>| {
            let free = editor.cluster().node(grant.home).free();
            [("needed_bytes", size.0 as f64), ("free_bytes", free.0 as f64)]
        };

        for victim in victims {
            editor.remove(victim, grant.home, Reason::new("least-recent", &figures(editor)));
        }
        editor.keep(grant.id, Reason::new("relayed", &figures(editor)))
    }

    /// What must go for `size` to fit on `node`, if it can be made to.
    fn victims(&self, editor: &Editor<'_>, node: NodeId, size: Size) -> Option<Vec<Version>> {
        let cluster = editor.cluster();
        let mut missing = Some(cluster.node(node)).filter(|node| node.is_up())?.shortfall(size);
        let oldest = self.spares.on(node).take(REPLICAS_PER_ARRIVAL).filter_map(|title| cluster.title(title));
        let mut idle = oldest.filter(|title| editor.can_remove(title, node));

        let mut victims = Vec::new();
        while missing > 0 {
            let victim = idle.next()?;
            missing = missing.saturating_sub(victim.size.0);
            victims.push(victim.version);
        }
        Some(victims)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::{Purpose, ReplicaState};
    use crate::engine::bench::Bench;
    use crate::policy::PolicyKind;

    /// Node 1 is full of spare replicas of titles 0 and 1, and lacks title 2.
    fn full_cache() -> Bench {
        Bench::new(PolicyKind::Lru, 10, &[(10, 3), (10, 2)], &[&[0, 1], &[0, 1], &[0]])
    }

    #[test]
    fn whatever_is_relayed_is_kept_and_shared() {
        let mut bench = Bench::new(PolicyKind::Lru, 1, &[(10, 1), (10, 1)], &[&[0]]);
        assert_eq!(bench.watch(0, 1).unwrap().purpose, Purpose::Keeping);
        assert!(bench.watch(0, 1).unwrap().is_local());
    }

    #[test]
    fn the_replica_least_recently_asked_for_at_the_home_goes() {
        for (older, newer) in [(0, 1), (1, 0)] {
            let mut bench = full_cache();
            for (title, home) in [(older, 1), (newer, 1), (older, 0)] {
                let viewing = bench.watch(title, home).unwrap();
                bench.engine.close(bench.now, viewing.id);
            }
            bench.watch(2, 1).unwrap();
            assert_eq!(bench.removals(), [(Version(older), NodeId(1))]);
        }
    }

    #[test]
    fn nothing_is_kept_when_every_spare_replica_is_being_read() {
        let mut bench = full_cache();
        bench.watch(0, 1).unwrap();
        bench.watch(1, 1).unwrap();
        assert_eq!(bench.watch(2, 1).unwrap().purpose, Purpose::Viewing);
        assert_eq!(bench.removals(), []);
    }

    #[test]
    fn only_replicas_beyond_the_copies_go_as_the_setting_changes() {
        let mut bench = full_cache();
        bench.configure(|settings| settings.copies = 2);
        assert_eq!(bench.watch(2, 1).unwrap().purpose, Purpose::Viewing);

        bench.configure(|settings| settings.copies = 1);
        bench.engine.set_replica(bench.now, Version(0), NodeId(0), Some(ReplicaState::Copying));
        bench.watch(2, 1).unwrap();
        assert_eq!(bench.removals(), [(Version(1), NodeId(1))]);
    }
}
