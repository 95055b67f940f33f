use crate::Version;
use crate::cluster::{NodeId, NodeState, ReplicaState};
use crate::engine::Upload;
use crate::engine::bench::{Bench, minutes};
use crate::policy::PolicyKind::{self, Demand, Lru, Static, Threshold};

const EDGE: NodeId = NodeId(0);

/// The first node is an edge.
fn bench(policy: PolicyKind, copies: u8, nodes: &[(u64, u64)], titles: &[&[usize]]) -> Bench {
    let mut bench = Bench::new(policy, 100, nodes, titles);
    bench.configure(|settings| settings.copies = copies);
    bench.engine.set_edge(bench.now, EDGE, true);
    bench
}

/// The repairs that are started after `repair_after`, each as its source and its target.
fn repairs(bench: &mut Bench) -> Vec<(usize, usize)> {
    bench.engine.maintain(minutes(5.0));
    bench.copies().iter().map(|grant| (grant.source.0, grant.home.0)).collect()
}

fn go_down(bench: &mut Bench, node: usize) {
    bench.engine.set_node_state(bench.now, NodeId(node), NodeState::Down { since: bench.now });
}

#[test]
fn an_edge_gets_no_upload_no_repair_and_no_share_however_much_room_it_has() {
    let mut bench = bench(Static, 2, &[(9, 99), (9, 9)], &[&[1], &[1], &[1]]);
    let upload = Upload { size: Bench::SIZE, copies: None, first: None, entry: EDGE, avoid: Vec::new() };
    assert_eq!(bench.engine.place(bench.now, &upload), Ok(vec![NodeId(1)]));
    assert!(bench.engine.give_share(bench.now, EDGE));
    assert_eq!(repairs(&mut bench), []);
    assert_eq!(bench.engine.check_drain(NodeId(1)), Err(Version(0)));

    bench.engine.set_edge(bench.now, NodeId(1), true);
    assert!(bench.engine.place(bench.now, &upload).is_err());
}

#[test]
fn its_absence_starts_no_repair_and_its_presence_puts_none_off() {
    let mut away = bench(Static, 2, &[(9, 9); 4], &[&[0, 1, 2]]);
    go_down(&mut away, 0);
    assert_eq!(repairs(&mut away), []);

    let mut present = bench(Static, 2, &[(99, 9), (9, 9), (9, 9), (9, 9)], &[&[0, 1, 2]]);
    go_down(&mut present, 2);
    assert_eq!(repairs(&mut present), [(1, 3)]);
}

#[test]
fn a_replica_that_is_only_on_an_edge_stays_until_repair_has_copied_it() {
    let mut bench = bench(Static, 1, &[(9, 9); 2], &[&[0]]);
    bench.engine.set_node_state(bench.now, EDGE, NodeState::Draining);
    assert_eq!(repairs(&mut bench), [(0, 1)]);
    assert!(bench.engine.cluster().title(Version(0)).unwrap().replica(EDGE).is_some());

    let repair = bench.engine.cluster().grants().next().unwrap().id;
    bench.engine.set_replica(bench.now, Version(0), NodeId(1), Some(ReplicaState::Complete));
    bench.engine.close(bench.now, repair);
    bench.engine.maintain(minutes(6.0));
    assert_eq!(bench.removals(), [(Version(0), EDGE)]);
}

#[test]
fn it_feeds_its_own_viewers_and_other_sites_only_once_the_other_holder_is_full() {
    let mut bench = bench(Static, 1, &[(99, 9), (2, 9), (9, 9)], &[&[0, 1]]);
    let sources = [0, 2, 2, 2].map(|home| bench.watch(0, home).unwrap().source.0);
    assert_eq!(sources, [0, 1, 1, 0]);
}

#[test]
fn its_replica_lets_no_other_be_removed_until_it_is_an_edge_no_more() {
    let mut bench = bench(Lru, 1, &[(9, 1), (9, 1), (9, 1)], &[&[0, 1], &[2]]);
    bench.watch(1, 1).unwrap();
    assert_eq!(bench.removals(), []);

    bench.engine.set_edge(bench.now, EDGE, false);
    bench.watch(1, 1).unwrap();
    assert_eq!(bench.removals(), [(Version(0), NodeId(1))]);
}

#[test]
fn every_policy_frees_an_edges_room_even_with_fewer_other_nodes_than_copies() {
    for policy in [Demand, Lru, Threshold] {
        let mut bench = bench(policy, 2, &[(9, 1), (9, 2)], &[&[0, 1], &[1]]);
        let mut removals = Vec::new();
        for hour in 0..10 {
            bench.now = minutes(f64::from(hour) * 90.0);
            let viewing = bench.watch(1, 0).unwrap();
            removals.extend(bench.removals());
            bench.engine.close(bench.now, viewing.id);
        }
        assert_eq!(removals, [(Version(0), EDGE)], "{policy}");
    }
}

#[test]
fn an_edge_that_takes_no_calls_feeds_nobody_and_no_edge_feeds_another() {
    let mut bench = bench(Static, 1, &[(9, 9); 3], &[&[0]]);
    bench.engine.set_edge(bench.now, NodeId(2), true);
    assert!(bench.watch(0, 1).is_ok() && bench.watch(0, 2).is_err());

    bench.engine.set_proven(EDGE, false);
    assert!(bench.watch(0, 1).is_err() && bench.watch(0, 0).is_ok());
    assert_eq!(repairs(&mut bench), []);
}

#[test]
fn a_pinned_replica_stays_under_every_policy_and_a_spare_one_makes_room_for_a_pin() {
    for policy in [Demand, Lru, Threshold, Static] {
        let mut bench = bench(policy, 1, &[(99, 1), (99, 9)], &[&[0, 1], &[1]]);
        bench.engine.set_pinned(bench.now, Version(0), EDGE, true);
        for minute in 0..40 {
            bench.now = minutes(10.0 * f64::from(minute));
            let grant = bench.watch(1, 0).unwrap();
            bench.engine.close(bench.now, grant.id);
        }
        bench.engine.make_room(bench.now, EDGE, Bench::SIZE);
        assert_eq!(bench.removals(), [], "{policy}");

        bench.engine.set_pinned(bench.now, Version(0), EDGE, false);
        bench.engine.make_room(bench.now, EDGE, Bench::SIZE);
        assert_eq!(bench.removals(), [(Version(0), EDGE)], "{policy}");
    }
}

#[test]
fn the_policy_copies_nothing_to_a_site_that_may_not_fill() {
    for may_fill in [true, false] {
        let mut bench = bench(Threshold, 1, &[(9, 9), (4, 9)], &[&[1]]);
        bench.engine.set_may_fill(EDGE, may_fill);
        bench.watch(0, 1).unwrap();
        bench.now = minutes(0.1);
        bench.watch(0, 1).ok();
        assert_eq!(!bench.copies().is_empty(), may_fill);
    }
}
