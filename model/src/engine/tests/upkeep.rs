use std::time::Duration;

use crate::cluster::{NodeId, NodeState, ReplicaState};
use crate::engine::Upload;
use crate::engine::bench::{Bench, minutes};
use crate::policy::Action;
use crate::policy::PolicyKind::Static;
use crate::{Limit, Version};

fn upload(copies: u8) -> Upload {
    Upload { size: Bench::SIZE, copies: Some(copies), first: None, entry: NodeId(0), avoid: Vec::new() }
}

#[test]
fn a_new_title_goes_to_the_nodes_with_the_most_room() {
    let mut bench = Bench::new(Static, 9, &[(9, 2), (9, 9), (9, 5)], &[]);
    let mut place = |upload| bench.engine.place(bench.now, &upload).unwrap();

    assert_eq!(place(upload(2)), [NodeId(1), NodeId(2)]);
    assert_eq!(place(Upload { first: Some(NodeId(0)), ..upload(2) }), [NodeId(0), NodeId(1)]);
    assert_eq!(place(upload(7)).len(), 3);
}

#[test]
fn spare_replicas_give_way_to_an_upload_but_needed_ones_do_not() {
    let mut bench = Bench::new(Static, 9, &[(9, 1), (9, 1)], &[&[0, 1]]);
    assert_eq!(bench.engine.place(bench.now, &upload(1)), Ok(vec![NodeId(0)]));
    assert_eq!(bench.removals(), [(Version(0), NodeId(0))]);

    assert_eq!(bench.engine.place(bench.now, &upload(2)).unwrap_err().limit, Limit::Storage);
    assert_eq!(bench.removals(), []);
}

#[test]
fn an_upload_that_cannot_make_room_for_every_copy_removes_nothing() {
    let mut bench = Bench::new(Static, 9, &[(9, 1), (9, 1)], &[&[0, 1]]);
    assert_eq!(bench.engine.place(bench.now, &upload(2)).unwrap_err().limit, Limit::Storage);
    assert_eq!(bench.removals(), []);
}

#[test]
fn repair_waits_out_the_grace_period_and_takes_the_most_endangered_first() {
    let mut bench = Bench::new(Static, 2, &[(9, 9); 4], &[&[0, 1, 2], &[0, 1]]);
    bench.configure(|settings| settings.copies = 3);
    bench.engine.set_replica(bench.now, Version(1), NodeId(3), Some(ReplicaState::Complete));
    for node in [0, 3] {
        bench.engine.set_node_state(bench.now, NodeId(node), NodeState::Down { since: bench.now });
    }

    bench.engine.maintain(minutes(0.9));
    assert_eq!(bench.copies(), []);

    bench.engine.maintain(minutes(1.0));
    let started: Vec<_> = bench.copies().iter().map(|grant| (grant.title, grant.home)).collect();
    assert_eq!(started, [(Version(1), NodeId(2))]);
}

#[test]
fn repair_gets_the_next_free_place_on_a_full_link_and_evicts_nobody() {
    let mut bench = Bench::new(Static, 2, &[(9, 9); 2], &[&[0]]);
    let viewings = [bench.watch(0, 1).unwrap(), bench.watch(0, 1).unwrap()];
    bench.configure(|settings| settings.copies = 2);
    bench.engine.maintain(bench.now);
    assert_eq!(bench.copies(), []);

    bench.engine.close(bench.now, viewings[0].id);
    assert!(bench.watch(0, 1).is_err());
    bench.engine.maintain(bench.now);
    assert_eq!(bench.copies().len(), 1);
}

#[test]
fn draining_copies_a_title_away_then_moves_its_viewer_then_removes_it() {
    let mut bench = Bench::new(Static, 9, &[(9, 9); 2], &[&[0]]);
    let viewing = bench.watch(0, 1).unwrap();
    bench.engine.set_node_state(bench.now, NodeId(0), NodeState::Draining);

    bench.engine.maintain(bench.now);
    let [copy] = bench.copies()[..] else { panic!("one copy") };
    bench.engine.set_replica(bench.now, Version(0), copy.home, Some(ReplicaState::Complete));
    bench.engine.close(bench.now, copy.id);

    bench.engine.maintain(bench.now);
    let Some(Action::Move { from, to, .. }) = bench.engine.take_actions().pop() else { panic!("a move") };
    assert!(from == viewing.id && to.is_local());
    bench.engine.close(bench.now, from);

    bench.engine.maintain(bench.now);
    assert_eq!(bench.removals(), [(Version(0), NodeId(0))]);
}

#[test]
fn a_drain_that_would_lose_a_title_is_refused() {
    let bench = Bench::new(Static, 9, &[(9, 2), (9, 2)], &[&[0], &[0], &[1]]);
    assert!(bench.engine.check_drain(NodeId(0)).is_err());

    let bench = Bench::new(Static, 9, &[(9, 2), (9, 2)], &[&[0], &[0, 1]]);
    assert_eq!(bench.engine.check_drain(NodeId(0)), Ok(()));
}

#[test]
fn a_newcomer_takes_titles_from_the_fullest_until_all_are_equally_full() {
    let titles: Vec<&[usize]> = (0..18).map(|title| if title < 12 { &[0][..] } else { &[1] }).collect();
    let mut bench = Bench::new(Static, 9, &[(9, 20), (9, 10), (9, 30)], &titles);

    let mut moves = 0;
    while !bench.engine.give_share(bench.now, NodeId(2)) {
        let [copy] = bench.copies()[..] else { panic!("one copy at a time") };
        bench.engine.maintain(bench.now);
        assert_eq!(bench.removals(), [], "the old replica stays until the new one is complete");

        bench.engine.set_replica(bench.now, copy.title, copy.home, Some(ReplicaState::Complete));
        bench.engine.close(bench.now, copy.id);
        bench.engine.maintain(bench.now);
        assert_eq!(bench.removals(), [(copy.title, copy.source)]);
        moves += 1;
    }
    let held: Vec<_> = bench.engine.cluster().nodes().iter().map(|node| node.titles.len()).collect();
    assert_eq!((held, moves), (vec![6, 3, 9], 9));
}

#[test]
fn a_drain_waits_for_a_node_that_is_down_until_that_is_given_up() {
    let mut bench = Bench::new(Static, 9, &[(9, 9); 3], &[&[0, 1]]);
    bench.configure(|settings| settings.copies = 2);
    bench.engine.set_node_state(bench.now, NodeId(0), NodeState::Draining);
    bench.engine.set_node_state(bench.now, NodeId(2), NodeState::Down { since: bench.now });
    bench.engine.maintain(minutes(10.0));
    assert_eq!(bench.removals(), []);

    bench.engine.set_leaving(NodeId(2), true);
    bench.engine.maintain(minutes(10.0));
    assert_eq!(bench.removals(), [(Version(0), NodeId(0))]);
}

#[test]
fn no_replica_goes_on_the_strength_of_one_that_is_in_doubt_or_out_of_reach() {
    let mut bench = Bench::new(Static, 9, &[(9, 9); 2], &[&[0, 1]]);
    bench.engine.set_node_state(bench.now, NodeId(0), NodeState::Draining);
    for (in_doubt, is_proven, removals) in [(true, true, 0), (false, false, 0), (false, true, 1)] {
        bench.engine.set_proven(NodeId(1), is_proven);
        bench.engine.set_in_doubt(Version(0), NodeId(1), in_doubt);
        bench.engine.maintain(bench.now);
        assert_eq!(bench.removals().len(), removals);
    }
}

#[test]
fn a_repair_that_keeps_failing_is_tried_ever_more_seldom_and_not_at_all_from_a_damaged_source() {
    let mut bench = Bench::new(Static, 9, &[(9, 9); 2], &[&[0]]);
    bench.configure(|settings| settings.copies = 2);
    let mut tries = Vec::new();
    for second in 0..100 {
        let now = bench.now + Duration::from_secs(second);
        bench.engine.maintain(now);
        for copy in bench.copies() {
            bench.engine.close(now, copy.id);
            tries.push(second);
        }
    }
    assert_eq!(tries, [0, 1, 2, 4, 8, 16, 32, 62, 92]);

    bench.engine.set_in_doubt(Version(0), NodeId(0), true);
    bench.engine.maintain(minutes(10.0));
    assert_eq!(bench.copies(), []);
}
