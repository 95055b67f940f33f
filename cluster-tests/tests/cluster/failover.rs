//! Streams that outlive their source, their home and the coordinators.

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Viewer, http, read_all, until};
use matinee_client::{ErrorKind, NodeState, Route, Setting, Upload};

use crate::{MB, MBIT};

/// A film on `n1` and `n2`, and two nodes with no room for it.
async fn stocked(coordinators: usize, size: usize) -> (Cluster, Bytes) {
    let nodes = ["", "", "--storage 1kB", "--storage 1kB"].map(String::from).into();
    let cluster =
        Plan { nodes, ..Plan::new(0, "", "--policy static") }.coordinators(coordinators).start().await;
    let film = cluster.put("film", size, MBIT, "n1").await;
    (cluster, film)
}

async fn source(cluster: &Cluster) -> String {
    let status = cluster
        .status_when("there is one stream", |status| {
            status.nodes.iter().map(|node| node.streams).sum::<u32>() == 1
        })
        .await;
    status.nodes.into_iter().find(|node| node.streams == 1).unwrap().name
}

#[tokio::test]
async fn a_stream_goes_on_over_the_same_connection_when_its_source_dies_freezes_or_is_cut_off() {
    let (mut cluster, film) = stocked(1, 20 * MB).await;
    let mut viewer = cluster.watch("film", "n3", &film).await;

    let faults: [fn(&mut Cluster, &str); 3] =
        [Cluster::kill, |cluster, node| cluster.freeze(node), |cluster, node| cluster.wires.cut(node, "n3")];
    for fault in faults {
        let victim = source(&cluster).await;
        fault(&mut cluster, &victim);
        viewer.goes_on(200_000).await;
        until("the leader knows the new source", async || (source(&cluster).await != victim).then_some(()))
            .await;

        cluster.wires.heal();
        cluster.restart(&victim);
        cluster.ready().await;
    }
    assert_eq!(viewer.failovers(), 0);
    // It has one grant still, which is less than its rate once it has a lead.
    assert!((1..=MBIT).contains(&cluster.client().status().await.unwrap().link.reserved_bps));
}

#[tokio::test]
async fn an_http_response_outlives_its_source_and_the_leader_together() {
    let (mut cluster, film) = stocked(1, MB).await;
    cluster.client().set(Setting::Link(Some(MBIT))).await.unwrap();
    let url = format!("{}/v/film", cluster.url("n3"));
    let response = tokio::spawn(async move { http::get(&url, &[]).await });

    let victim = source(&cluster).await;
    cluster.kill("c1");
    cluster.kill(&victim);
    assert!(response.await.unwrap().body == film);
}

#[tokio::test]
async fn play_goes_on_through_another_node_when_its_home_dies_and_the_dead_grant_is_reclaimed() {
    let (mut cluster, film) = stocked(1, 600_000).await;
    cluster.client().set(Setting::Link(Some(MBIT))).await.unwrap();
    let mut viewer = cluster.watch("film", "n3", &film).await;
    viewer.goes_on(1).await;

    cluster.kill("n3");
    viewer.finishes().await;
    assert_eq!(viewer.failovers(), 1);
    cluster.status_when("nothing is reserved", |status| status.link.reserved_bps == 0).await;
}

#[tokio::test]
async fn with_no_majority_streams_go_on_local_titles_start_and_writes_fail() {
    let (mut cluster, film) = stocked(3, 20 * MB).await;
    // A lead would let the grant shrink.
    cluster.shell.run("set ahead 0s").await.ok();
    let mut viewer = cluster.watch("film", "n3", &film).await;
    cluster.kill("c1");
    cluster.kill("c2");
    until("the leader is missed", async || {
        cluster.client().status().await.unwrap().leader.is_none().then_some(())
    })
    .await;

    viewer.goes_on(200_000).await;
    assert_eq!(cluster.watch("film", "n1", &film).await.route, Route::Local);
    let refused = cluster.client().put(Upload::new("more", 1), &b"x"[..]).await.unwrap_err();
    assert!(
        *refused.kind() == ErrorKind::Unavailable && refused.to_string().contains("no leader"),
        "{refused}"
    );
    cluster.shell.run("set copies 1").await.fails(1, "no leader");

    cluster.restart("c1");
    cluster.status_when("the old grant is known again", |status| status.link.reserved_bps == MBIT).await;
}

#[tokio::test]
async fn a_node_that_is_cut_off_serves_what_it_holds_and_is_reconciled_on_its_return() {
    let mut cluster = Plan::new(2, "--bandwidth 50Mbit --storage 9MB", "--policy static").start().await;
    let kept = cluster.put("kept", 1000, MBIT, "n1").await;
    cluster.put("deleted", 1000, MBIT, "n1").await;
    cluster.put("replaced", 1000, MBIT, "n1").await;

    cluster.isolate("n2");
    cluster.restart("n2");
    let alone = cluster.client_at("n2");
    assert!(until("it serves", async || read_all(alone.play("kept", 0).await).await.ok()).await == kept);
    let itself = alone.status().await.unwrap().nodes.into_iter().find(|node| node.name == "n2").unwrap();
    assert_eq!(
        (itself.bandwidth.capacity_bps, itself.storage_bytes, itself.replicas),
        (Some(50 * MBIT), Some(9_000_000), 3)
    );

    cluster
        .status_when("n2 is down", |status| {
            status.nodes[1].state == NodeState::Down && status.titles_at_risk == 3
        })
        .await;
    cluster.client().delete("deleted").await.unwrap();
    cluster.client().put(Upload::new("replaced", 3).copies(1), &b"new"[..]).await.unwrap();

    cluster.wires.heal();
    cluster
        .status_when("n2 has let go", |status| {
            status.nodes[1].state == NodeState::Up && status.nodes[1].used_bytes == 1000
        })
        .await;
    assert_eq!(*alone.play("deleted", 0).await.unwrap_err().kind(), ErrorKind::NoSuchTitle);
    assert_eq!(read_all(alone.play("replaced", 0).await).await.unwrap(), b"new");
    assert_eq!((cluster.holders("kept").await.len(), cluster.files("n2").len()), (2, 4));
}

#[tokio::test]
async fn status_gives_no_capacities_for_a_node_that_the_leader_has_never_heard_from() {
    let mut cluster = Plan::new(2, "", "").start().await;
    cluster.put("film", 1000, MBIT, "n1").await;
    cluster.kill("n2");
    cluster.restart("c1");
    cluster.status_when("n1 is back", |status| status.nodes[1].disks.is_empty()).await;

    let text = cluster.shell.run("status").await.text();
    let row = text.lines().find(|line| line.starts_with("n2")).unwrap();
    assert_eq!(row.split_whitespace().collect::<Vec<_>>().join(" "), "n2 down - - 1000 B 1 - - -");
}

#[tokio::test]
async fn a_coordinator_that_was_cut_off_does_not_depose_the_leader_on_its_return() {
    let cluster = Plan::new(1, "", "").coordinators(3).start().await;
    let leader = cluster.leader().await;
    let follower = cluster.coordinators().into_iter().find(|name| *name != leader).unwrap();

    cluster.isolate(&follower);
    cluster.status_when("it is missed", |status| status.coordinators.iter().any(|member| !member.up)).await;
    let stood = cluster.shell.log(&follower).matches("standing for election").count();
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    assert_eq!(cluster.shell.log(&follower).matches("standing for election").count(), stood);

    cluster.wires.heal();
    cluster.status_when("it is back", |status| status.coordinators.iter().all(|member| member.up)).await;
}

#[tokio::test]
async fn repair_gets_a_place_on_a_full_link_and_takes_nothing_from_those_admitted() {
    let nodes = ["", "", "--storage 300kB"].map(String::from).into();
    let mut cluster =
        Plan { nodes, ..Plan::new(0, "", "--policy static --repair-after 1s --ahead 0s") }.start().await;
    let long = cluster_tests::noise("long", 10 * MB);
    cluster
        .client()
        .put(Upload::new("long", long.len() as u64).rate_bps(MBIT).copies(1).node("n1"), &long[..])
        .await
        .unwrap();
    cluster.put("short", 200_000, MBIT, "n1").await;
    cluster.client().set(Setting::Link(Some(2 * MBIT))).await.unwrap();
    let mut staying = cluster.watch("long", "n3", &long).await;
    let leaving = cluster.client_at("n3").play_steady("long", 4 * MB as u64).await.unwrap();
    let leaving = Viewer::watch(leaving, long.slice(4 * MB..));

    cluster.kill("n2");
    cluster.status_when("it is at risk", |status| status.titles_at_risk == 1).await;
    assert!(cluster.shell.run("status").await.text().contains("at risk: \"short\" has 1 of its 2 copies"));
    staying.goes_on(400_000).await;
    assert_eq!(cluster.events("copy").await, []);

    // New viewers knock all the time, and the freed place still goes to the repair.
    drop(leaving);
    until("one of them gets in", async || cluster.client_at("n3").play("long", 0).await.ok()).await;
    assert_eq!(cluster.holders("short").await, ["n1", "n2", "n3"]);
    staying.goes_on(100_000).await;
}
