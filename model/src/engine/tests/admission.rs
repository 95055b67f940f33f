use crate::cluster::{Capacity, NodeId, NodeState, ReplicaState};
use crate::engine::Request;
use crate::engine::bench::Bench;
use crate::policy::PolicyKind::Static;
use crate::{Limit, Refusal, Version};

#[test]
fn a_full_link_refuses_remote_viewers_and_not_local_ones() {
    let mut bench = Bench::new(Static, 4, &[(10, 1), (10, 1)], &[&[0]]);
    let remote: Vec<_> = (0..4).map(|_| bench.watch(0, 1).unwrap()).collect();

    let refusal = bench.watch(0, 1).unwrap_err();
    assert_eq!(refusal.to_string(), "the link is full: 4 Mbit/s needed, 0 bit/s free");
    assert!(bench.watch(0, 0).unwrap().is_local());

    bench.engine.close(bench.now, remote[0].id);
    assert!(bench.watch(0, 1).is_ok());
}

#[test]
fn a_full_home_sends_its_viewer_to_the_least_loaded_holder() {
    let mut bench = Bench::new(Static, 9, &[(1, 1), (2, 1), (3, 1)], &[&[0, 1, 2]]);
    let sources: Vec<_> = (0..6).map(|_| bench.watch(0, 0).unwrap().source.0).collect();
    assert_eq!(sources, [0, 2, 1, 2, 1, 2]);
    assert_eq!(bench.watch(0, 0).unwrap_err().limit, Limit::Bandwidth);
}

#[test]
fn a_nodes_own_line_is_named_when_it_is_full() {
    let mut bench = Bench::new(Static, 9, &[(9, 1), (9, 1), (9, 1)], &[&[0]]);
    let wide = Capacity::new(Bench::streams(9), Bench::SIZE);
    bench.engine.set_capacity(NodeId(0), Capacity { uplink: Bench::streams(2), ..wide });
    bench.engine.set_capacity(NodeId(1), Capacity { downlink: Bench::streams(1), ..wide });

    bench.watch(0, 1).unwrap();
    assert!(bench.watch(0, 1).unwrap_err().to_string().starts_with("the downlink of n1 is full"));
    bench.watch(0, 2).unwrap();
    assert!(bench.watch(0, 2).unwrap_err().to_string().starts_with("the uplink of n0 is full"));
}

#[test]
fn after_the_link_is_lowered_nothing_is_granted_until_the_total_fits() {
    let mut bench = Bench::new(Static, 4, &[(10, 1), (10, 1)], &[&[0]]);
    let viewings: Vec<_> = (0..3).map(|_| bench.watch(0, 1).unwrap()).collect();
    bench.configure(|settings| settings.link = Bench::streams(2));

    bench.engine.close(bench.now, viewings[0].id);
    assert!(bench.watch(0, 1).is_err());
    bench.engine.close(bench.now, viewings[1].id);
    assert!(bench.watch(0, 1).is_ok());
}

#[test]
fn freed_capacity_goes_to_a_returning_viewer_before_a_new_one() {
    let mut bench = Bench::new(Static, 1, &[(10, 1), (10, 1)], &[&[0]]);
    let first = bench.watch(0, 1).unwrap();
    let returning = Request { returning: true, ..bench.request(0, 1) };
    assert!(bench.engine.request(bench.now, returning).is_err());

    bench.engine.close(bench.now, first.id);
    assert!(bench.watch(0, 1).is_err());
    assert!(bench.engine.request(bench.now, returning).is_ok());
}

#[test]
fn a_seek_is_served_by_a_complete_replica() {
    let mut bench = Bench::new(Static, 9, &[(10, 1), (10, 1)], &[&[0]]);
    bench.engine.set_replica(bench.now, Version(0), NodeId(1), Some(ReplicaState::Usable));
    let seek = Request { seeking: true, ..bench.request(0, 1) };
    assert_eq!(bench.engine.request(bench.now, seek).unwrap().source, NodeId(0));
}

#[test]
fn a_dead_nodes_grants_are_reclaimed_and_its_titles_refused() {
    let mut bench = Bench::new(Static, 1, &[(10, 1), (10, 1), (10, 1)], &[&[0], &[1]]);
    bench.watch(0, 1).unwrap();
    bench.engine.set_node_state(bench.now, NodeId(1), NodeState::Down { since: bench.now });

    assert_eq!(bench.watch(1, 2), Err(Refusal::NO_HOLDER));
    assert!(bench.watch(0, 2).is_ok());
}
