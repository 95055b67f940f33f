use std::time::Duration;

use crate::Version;
use crate::cluster::{GrantId, NodeId, NodeState, Purpose, ReplicaState};
use crate::engine::bench::Bench;
use crate::policy::{Action, PolicyKind};

fn bench(link: u64, nodes: &[(u64, u64)], titles: &[&[usize]]) -> Bench {
    Bench::new(PolicyKind::Demand, link, nodes, titles)
}

/// Node 1 has room for one title. It holds a spare replica of title 0, and lacks title 1.
fn one_slot(link: u64) -> Bench {
    bench(link, &[(100, 2), (100, 1)], &[&[0, 1], &[0]])
}

impl Bench {
    fn wait_minutes(&mut self, minutes: u64) {
        self.now = self.now + Duration::from_secs(minutes * 60);
    }

    /// A viewer comes after a wait, and leaves at once unless their title is being kept.
    fn glance(&mut self, wait_minutes: u64, title: u128, home: usize) {
        self.wait_minutes(wait_minutes);
        if let Some(grant) = self.watch(title, home).ok().filter(|grant| grant.purpose == Purpose::Viewing) {
            self.engine.close(self.now, grant.id);
        }
    }

    fn holds(&self, title: u128, node: usize) -> bool {
        self.engine.cluster().node(NodeId(node)).titles.contains(&Version(title))
    }

    fn is_closed(&self, title: u128, node: usize) -> bool {
        self.engine.cluster().title(Version(title)).unwrap().replica(NodeId(node)).unwrap().closed
    }

    /// Carries out the pending moves, and returns whom each moved and to which source.
    fn moves(&mut self) -> Vec<(GrantId, NodeId)> {
        let mut moves = Vec::new();
        for action in self.engine.take_actions() {
            if let Action::Move { from, to, .. } = action {
                self.engine.close(self.now, from);
                moves.push((from, to.source));
            }
        }
        moves
    }
}

#[test]
fn a_home_with_room_keeps_what_it_relays_and_later_viewers_share_it() {
    let mut bench = bench(1, &[(10, 1), (10, 1)], &[&[0]]);
    assert_eq!(bench.watch(0, 1).unwrap().purpose, Purpose::Keeping);
    assert!(bench.watch(0, 1).unwrap().is_local());
    assert_eq!(bench.engine.cluster().link().reserved(), Bench::RATE);
}

#[test]
fn a_folder_title_is_not_kept_and_displaces_nothing() {
    let mut bench = one_slot(10);
    bench.engine.mark_folder(Version(1));
    (0..20).for_each(|_| bench.glance(10, 1, 1));
    assert!(!bench.holds(1, 1));
    assert!(bench.holds(0, 1) && !bench.is_closed(0, 1));
}

#[test]
fn one_request_does_not_displace_a_popular_title() {
    let mut bench = one_slot(10);
    (0..50).for_each(|_| bench.glance(10, 0, 1));
    bench.glance(1, 1, 1);
    assert_eq!(bench.engine.take_actions(), []);
}

#[test]
fn titles_that_are_equally_popular_do_not_displace_each_other() {
    let mut bench = one_slot(10);
    (0..3).for_each(|_| bench.glance(5, 0, 1));
    (1..200).for_each(|turn| bench.glance(5, turn % 2, 1));
    assert_eq!(bench.removals(), []);
}

#[test]
fn a_new_favourite_displaces_an_old_one_within_three_lengths() {
    let mut bench = one_slot(10);
    (0..500).for_each(|_| bench.glance(10, 0, 1));
    (0..27).for_each(|_| bench.glance(10, 1, 1));
    assert_eq!(bench.removals(), [(Version(0), NodeId(1))]);
    assert!(bench.holds(1, 1));
}

#[test]
fn a_site_keeps_its_own_favourite_against_a_title_that_is_popular_elsewhere() {
    let mut bench = one_slot(10);
    for _ in 0..100 {
        bench.glance(5, 0, 1);
        (0..5).for_each(|_| bench.glance(1, 1, 0));
    }
    bench.glance(1, 1, 1);
    assert!(bench.holds(0, 1));
}

#[test]
fn a_required_copy_is_never_displaced() {
    let mut bench = one_slot(10);
    bench.configure(|settings| settings.copies = 2);
    (0..50).for_each(|_| bench.glance(1, 1, 1));
    assert_eq!(bench.engine.take_actions(), []);
}

#[test]
fn a_busy_replica_makes_way_for_a_hit_by_moving_its_viewer() {
    let mut bench = one_slot(10);
    let viewer = bench.watch(0, 1).unwrap();
    bench.wait_minutes(60);
    (0..10).for_each(|_| bench.glance(1, 1, 1));
    assert!(bench.is_closed(0, 1));
    assert_eq!(bench.moves(), [(viewer.id, NodeId(0))]);

    bench.glance(1, 1, 1);
    assert!(bench.holds(1, 1) && !bench.holds(0, 1));
}

#[test]
fn a_closed_replica_opens_again_when_its_stand_in_fails() {
    let mut bench = one_slot(0);
    bench.watch(0, 1).unwrap();
    (0..20).for_each(|_| bench.glance(3, 1, 1));
    assert!(bench.is_closed(0, 1));

    bench.engine.set_node_state(bench.now, NodeId(0), NodeState::Down { since: bench.now });
    assert!(!bench.is_closed(0, 1));
}

#[test]
fn room_promised_to_one_title_does_not_stop_another_being_kept() {
    let mut bench = bench(0, &[(100, 4), (100, 2)], &[&[0, 1], &[0, 1], &[0], &[0]]);
    (0..20).for_each(|_| bench.glance(3, 2, 1));
    let promised = (0..2).find(|&title| bench.is_closed(title, 1)).unwrap();

    bench.configure(|settings| settings.link = Bench::RATE);
    bench.glance(1, 3, 1);
    assert!(bench.holds(3, 1) && bench.is_closed(promised, 1));
}

#[test]
fn a_hit_that_fills_its_only_holder_is_copied_when_a_stream_ends() {
    let mut bench = bench(10, &[(4, 1), (10, 1)], &[&[0]]);
    let viewers: Vec<_> = (0..4).map(|_| bench.watch(0, 0).unwrap()).collect();
    (0..80).for_each(|_| bench.glance(1, 0, 0));
    assert_eq!(bench.copies(), []);

    bench.engine.close(bench.now, viewers[0].id);
    let [copy] = bench.copies()[..] else { panic!("one copy") };
    assert_eq!((copy.purpose, copy.home), (Purpose::Copy, NodeId(1)));
}

#[test]
fn a_viewer_on_the_link_is_brought_home_once_the_title_is_there() {
    let mut bench = bench(10, &[(10, 2), (10, 0)], &[&[0], &[0]]);
    let viewer = bench.watch(0, 1).unwrap();
    bench.engine.set_replica(bench.now, Version(0), NodeId(1), Some(ReplicaState::Complete));
    (0..2).for_each(|_| bench.glance(1, 1, 0));
    assert_eq!(bench.moves(), [(viewer.id, NodeId(1))]);
    assert_eq!(bench.engine.cluster().link().reserved().0, 0);
}

#[test]
fn a_full_node_hands_on_a_viewer_so_that_it_can_serve_what_it_alone_holds() {
    let mut bench = bench(100, &[(2, 2), (10, 1)], &[&[0, 1], &[0]]);
    let viewer = bench.watch(0, 0).unwrap();
    bench.watch(1, 0).unwrap();
    assert_eq!(bench.moves(), [(viewer.id, NodeId(1))]);
    assert!(bench.watch(1, 0).is_ok());
}

#[test]
fn on_taking_over_it_values_titles_by_who_is_watching() {
    let mut bench = Bench::new(PolicyKind::Static, 10, &[(100, 2), (100, 1)], &[&[0, 1], &[0]]);
    let viewers: Vec<_> = (0..10).map(|_| bench.watch(0, 1).unwrap()).collect();
    bench.configure(|settings| settings.policy = PolicyKind::Demand);
    viewers.iter().for_each(|viewer| bench.engine.close(bench.now, viewer.id));
    bench.glance(1, 1, 1);
    assert!(bench.holds(0, 1));
}
