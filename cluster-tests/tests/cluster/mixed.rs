//! This release beside 0.1.0, as in a cluster that is upgraded one process at a time.

use std::time::Duration;

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Release, http, noise, read_all, until};
use matinee_client::{Route, Setting, Status, Upload};

use crate::MBIT;

/// Not a round number, so that a title ends part of the way through a block.
const SIZE: usize = 700_001;
const RATE_BPS: u64 = 20 * MBIT;
/// From the node that has the bytes to the one that gets them.
const BOTH_WAYS: [(&str, &str); 2] = [("n1", "n2"), ("n2", "n1")];

/// Two nodes that copy nothing unless they are told to.
fn plan() -> Plan {
    Plan::new(2, "", "--policy static --copies 1 --snapshot-every 8")
}

/// Puts a title that only `source` holds. Each has a new name, so that nothing of it is at the other node yet.
async fn new_title(cluster: &Cluster, source: &str) -> (String, Bytes) {
    let name = format!("film-{}", rand::random::<u64>());
    let film = cluster.put(&name, SIZE, RATE_BPS, source).await;
    (name, film)
}

/// Waits until `node` has a replica, and checks that its bytes are right with no help from the other node.
async fn holds(cluster: &Cluster, node: &str, name: &str, film: &[u8]) {
    let is_holder = async || cluster.holders(name).await.contains(&node.into()).then_some(());
    until(&format!("{node} holds {name}"), is_holder).await;

    let before = cluster.wires.bytes_between_nodes();
    assert!(read_all(cluster.client_at(node).play(name, 0).await).await.unwrap() == film, "{name} on {node}");
    assert!(cluster.wires.bytes_between_nodes() - before < SIZE as u64 / 2, "{node} fetched {name} again");
}

/// A viewing, seeks, a download and an upload with two copies, in both directions.
async fn nodes_relay_to_each_other(cluster: &Cluster) {
    for (source, home) in BOTH_WAYS {
        let (name, film) = new_title(cluster, source).await;
        let stream = cluster.client_at(home).play(&name, 0).await.unwrap();
        assert_eq!(stream.route(), Route::Remote);
        assert!(read_all(Ok(stream)).await.unwrap() == film, "a viewing at {home}");

        let (name, film) = new_title(cluster, source).await;
        let url = format!("{}/v/{name}?viewer=seeker", cluster.url(home));
        for (first, last) in [(500_003, SIZE - 1), (1234, 200_000), (300_000, 300_000)] {
            let reply = http::get(&url, &[("range", &format!("bytes={first}-{last}"))]).await;
            assert_eq!(reply.status, 206, "{}", reply.text());
            assert!(reply.body == film[first..=last], "a seek to {first} at {home}");
        }

        let (name, film) = new_title(cluster, source).await;
        let download = read_all(cluster.client_at(home).get(&name).await).await.unwrap();
        assert!(download == film, "a download at {home}");

        let name = format!("{name}-twice");
        let film = noise(&name, SIZE);
        let upload = Upload::new(&name, SIZE as u64).rate_bps(RATE_BPS).copies(2).node(source);
        cluster.client_at(source).put(upload, &film[..]).await.unwrap();
        assert_eq!(cluster.holders(&name).await, ["n1", "n2"]);
        holds(cluster, home, &name, &film).await;
    }
}

/// A repair, and then a copy that a home keeps of what its viewer watches, in both directions.
async fn nodes_copy_from_each_other(cluster: &Cluster) {
    for (source, target) in BOTH_WAYS {
        let (name, film) = new_title(cluster, source).await;
        cluster.client().set(Setting::Copies(2)).await.unwrap();
        let is_repaired = |status: &Status| status.copies == 2 && status.titles_at_risk == 0;
        cluster.status_when("every title has two copies", is_repaired).await;
        holds(cluster, target, &name, &film).await;
        cluster.client().set(Setting::Copies(1)).await.unwrap();
    }

    cluster.shell.run("set policy lru").await.ok();
    for (source, home) in BOTH_WAYS {
        let (name, film) = new_title(cluster, source).await;
        cluster.watch(&name, home, &film).await.finishes().await;
        holds(cluster, home, &name, &film).await;
    }
}

/// Makes `heir` lead a group of three, by leaving it with one voter whose log is behind its own.
///
/// That voter misses so much that it must catch up from the heir's snapshot. The heir must know every title, and
/// the last change.
async fn make_leader(cluster: &mut Cluster, heir: &str) {
    let all_up = |status: &Status| status.coordinators.iter().all(|member| member.up);
    let leader = cluster.status_when("all coordinators are up", all_up).await.leader.unwrap();
    cluster.ready().await;
    for name in cluster.coordinators() {
        crate::consensus::has_caught_up(cluster, &name).await;
    }
    if leader == heir {
        return;
    }
    let laggard = cluster.coordinators().into_iter().find(|name| *name != leader && name != heir).unwrap();

    cluster.kill(&laggard);
    let titles = names(cluster).await;
    let mut link_bps = cluster.client().status().await.unwrap().link.capacity_bps.unwrap();
    for _ in 0..30 {
        link_bps += MBIT;
        cluster.client().set(Setting::Link(Some(link_bps))).await.unwrap();
    }

    cluster.kill(&leader);
    cluster.restart(&laggard);
    cluster.status_when(&format!("{heir} leads"), |status| status.leader.as_deref() == Some(heir)).await;
    cluster.ready().await;
    assert_eq!(cluster.client().status().await.unwrap().link.capacity_bps, Some(link_bps));
    assert_eq!(names(cluster).await, titles);
    cluster.restart(&leader);
}

async fn names(cluster: &Cluster) -> Vec<String> {
    cluster.client().list("").await.unwrap().into_iter().map(|title| title.name).collect()
}

#[tokio::test]
async fn a_new_node_and_an_old_one_relay_and_copy_both_ways_under_an_old_coordinator() {
    if Release::Old.is_missing() {
        return;
    }
    let cluster = plan().old(&["c1", "n1"]).start().await;
    nodes_relay_to_each_other(&cluster).await;
    nodes_copy_from_each_other(&cluster).await;
}

#[tokio::test]
async fn a_new_node_and_an_old_one_relay_and_copy_both_ways_under_a_new_coordinator() {
    if Release::Old.is_missing() {
        return;
    }
    let cluster = plan().old(&["n1"]).start().await;
    nodes_relay_to_each_other(&cluster).await;
    nodes_copy_from_each_other(&cluster).await;
}

#[tokio::test]
async fn a_node_is_upgraded_and_rolled_back_in_place_beside_one_of_either_release() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().old(&["c1", "n1", "n2"]).start().await;
    nodes_relay_to_each_other(&cluster).await;

    // Each time, the other node keeps running with what it had learned of this one.
    let (new, old) = (Release::New, Release::Old);
    for (node, release) in [("n1", new), ("n1", old), ("n2", new), ("n1", new), ("n1", old)] {
        let (name, film) = new_title(&cluster, node).await;
        cluster.switch(node, release).await;
        holds(&cluster, node, &name, &film).await;
        nodes_relay_to_each_other(&cluster).await;
    }
}

#[tokio::test]
async fn coordinators_of_both_releases_keep_one_catalog_under_a_leader_of_each() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().coordinators(3).old(&["c1", "c3", "n1"]).start().await;
    make_leader(&mut cluster, "c1").await;
    nodes_relay_to_each_other(&cluster).await;

    // The old c3 elects a new leader, and catches up from it.
    make_leader(&mut cluster, "c2").await;
    nodes_relay_to_each_other(&cluster).await;

    // Once upgraded, it does the same with an old one.
    cluster.switch("c3", Release::New).await;
    make_leader(&mut cluster, "c1").await;
    nodes_relay_to_each_other(&cluster).await;

    // What it has had from both of them is enough to lead with.
    make_leader(&mut cluster, "c3").await;
}

async fn ahead_s(cluster: &Cluster, node: &str) -> Option<f64> {
    cluster.client_at(node).status().await.unwrap().ahead_s
}

async fn refusal_of_ahead(cluster: &Cluster, node: &str) -> String {
    cluster.client_at(node).set(Setting::Ahead(Duration::from_secs(90))).await.unwrap_err().to_string()
}

#[tokio::test]
async fn set_ahead_is_refused_by_name_until_every_coordinator_and_the_node_are_upgraded() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().coordinators(3).old(&["c1", "n1"]).start().await;
    make_leader(&mut cluster, "c1").await;
    for node in ["n1", "n2"] {
        assert!(refusal_of_ahead(&cluster, node).await.contains("every coordinator"));
    }

    make_leader(&mut cluster, "c2").await;
    crate::consensus::has_caught_up(&cluster, "c1").await;
    let is_named =
        async || refusal_of_ahead(&cluster, "n2").await.contains("c1 runs an earlier release").then_some(());
    until("the refusal names c1", is_named).await;
    assert_eq!(ahead_s(&cluster, "n2").await, Some(600.0));

    cluster.switch("c1", Release::New).await;
    let set = async || cluster.client_at("n2").set(Setting::Ahead(Duration::ZERO)).await.ok();
    until("ahead can be set", set).await;
    assert!(refusal_of_ahead(&cluster, "n1").await.contains("the node that was asked"));
    assert_eq!(ahead_s(&cluster, "n2").await, Some(0.0));

    // The one that was upgraded last has it too.
    make_leader(&mut cluster, "c1").await;
    assert_eq!(ahead_s(&cluster, "n2").await, Some(0.0));
}

#[tokio::test]
async fn a_coordinator_can_go_back_until_something_needs_the_new_schema() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().old(&["c1"]).start().await;
    cluster.switch("c1", Release::New).await;
    cluster.client().set(Setting::Copies(2)).await.unwrap();
    let (name, _) = new_title(&cluster, "n1").await;

    cluster.switch("c1", Release::Old).await;
    assert_eq!(cluster.client().status().await.unwrap().copies, 2);
    assert_eq!(names(&cluster).await, [name]);
}

#[tokio::test]
async fn a_least_rate_enters_the_catalog_only_once_every_coordinator_can_keep_it() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().coordinators(3).old(&["c1", "n1"]).start().await;
    let least_rate = async |cluster: &Cluster, name| {
        let stored = cluster.client_at("n2").put(crate::folders::ladder(name).node("n2"), &b"abc"[..]).await;
        stored.unwrap().title.least_rate_bps
    };
    make_leader(&mut cluster, "c2").await;
    assert_eq!(least_rate(&cluster, "early").await, None);
    assert_eq!(http::get(&format!("{}/v/early/lo.ts", cluster.url("n1")), &[]).await.text(), "c");

    cluster.switch("c1", Release::New).await;
    assert_eq!(until("it is kept", async || least_rate(&cluster, "late").await).await, 200_000);
}

#[tokio::test]
async fn a_coordinator_of_the_old_release_cannot_join_a_catalog_of_the_new_schema() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().old(&["c2"]).start().await;
    cluster.add_coordinator("c2", &["c1".into(), "c2".into()]).await;
    let is_refused = async || {
        let added = cluster.client_at("n1").add_coordinator("c2", &cluster.address("c2").to_string()).await;
        added.unwrap_err().to_string().contains("c2 runs an earlier release").then_some(())
    };
    until("it is refused by name", is_refused).await;
}

#[tokio::test]
async fn a_coordinator_that_goes_back_too_late_is_left_out_until_it_is_upgraded_again() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = plan().coordinators(3).start().await;
    make_leader(&mut cluster, "c1").await;

    // On an empty folder, release 0.1.0 has nothing to stop at.
    cluster.wipe("c3");
    cluster.restart_as("c3", Release::Old);
    let is_named = async || cluster.shell.log("c1").contains("c3 runs an earlier release").then_some(());
    until("the leader names it", is_named).await;
    cluster.client().set(Setting::Ahead(Duration::from_secs(90))).await.unwrap();
    cluster.status_when("it shows as down", |status| !status.coordinators[2].up).await;

    cluster.restart_as("c3", Release::New);
    make_leader(&mut cluster, "c3").await;
    assert_eq!(ahead_s(&cluster, "n1").await, Some(90.0));
}
