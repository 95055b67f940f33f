//! Adding, draining, replacing and restarting, while people watch.

use cluster_tests::{Cluster, Plan, read_all, until};
use matinee_client::NodeState;

use crate::{MB, MBIT};

async fn voters(cluster: &Cluster) -> Vec<String> {
    let status = cluster
        .status_when("all voters are up", |status| status.coordinators.iter().all(|member| member.up))
        .await;
    status.coordinators.into_iter().map(|member| member.name).collect()
}

#[tokio::test]
async fn a_new_node_takes_its_share() {
    let mut cluster = Plan::new(2, "--storage 10MB", "--policy static").start().await;
    for number in 0..9 {
        cluster.put(&number.to_string(), 100_000, MBIT, "n1").await;
    }
    cluster.add_node("--storage 10MB").await;

    let is_even = |status: &matinee_client::Status| {
        status.nodes.iter().map(|node| node.used_bytes).eq([600_000; 3]) && status.nodes[2].copies_in == 0
    };
    assert_eq!(cluster.status_when("all are equally full", is_even).await.titles_at_risk, 0);
}

#[tokio::test]
async fn drain_moves_titles_and_viewers_and_the_node_can_then_be_forgotten() {
    let mut cluster = Plan::new(3, "", "--policy static --copies 1").start().await;
    let film = cluster.put("film", 10 * MB, MBIT, "n1").await;
    let mut viewers = [cluster.watch("film", "n1", &film).await, cluster.watch("film", "n3", &film).await];

    cluster.shell.run("drain n1 --forget").await.fails(1, "still running");
    cluster.shell.run("drain n1").await.ok();
    let drained = &cluster.client().status().await.unwrap().nodes[0];
    assert_eq!((drained.state, drained.streams, drained.replicas), (NodeState::Draining, 0, 0));
    assert_eq!(cluster_tests::http::get(&format!("{}/readyz", cluster.url("n1")), &[]).await.status, 503);
    until("its disks are empty", async || cluster.files("n1").is_empty().then_some(())).await;

    cluster.stop("n1").await;
    for viewer in &mut viewers {
        viewer.goes_on(300_000).await;
    }
    cluster.status_when("it is down", |status| status.nodes[0].state == NodeState::Down).await;
    cluster.shell.run("drain n1 --forget").await.ok();
    assert_eq!(cluster.client().status().await.unwrap().nodes.len(), 2);
}

#[tokio::test]
async fn a_drain_that_would_lose_a_title_is_refused() {
    let cluster = Plan::new(2, "--storage 1MB", "--copies 1").start().await;
    cluster.put("one", 600_000, MBIT, "n1").await;
    cluster.put("two", 600_000, MBIT, "n2").await;
    cluster.shell.run("drain n1").await.fails(1, "\"one\" would be lost");
    assert_eq!(cluster.client().status().await.unwrap().nodes[0].state, NodeState::Up);
}

#[tokio::test]
async fn every_coordinator_can_be_replaced_while_a_stream_runs() {
    let mut cluster = Plan::new(2, "", "--policy static --copies 1 --snapshot-every 8").start().await;
    let film = cluster.put("film", 10 * MB, MBIT, "n1").await;
    for number in 0..20 {
        cluster.put(&number.to_string(), 10, MBIT, "n1").await;
    }
    let mut viewer = cluster.watch("film", "n2", &film).await;
    cluster.shell.run("quorum remove c1").await.fails(1, "no majority");
    cluster.shell.run(&format!("quorum add c2={}", cluster.address("c2"))).await.fails(1, "does not answer");

    let members = ["c1", "c2", "c3", "c4"].map(String::from);
    for name in &members[1..] {
        cluster.add_coordinator(name, &members).await;
        let add = format!("quorum add {name}={}", cluster.address(name));
        until("it is added", async || (cluster.shell.run(&add).await.status == Some(0)).then_some(())).await;
    }
    assert_eq!(voters(&cluster).await, members);

    cluster.shell.run("quorum remove c1").await.ok();
    cluster.wipe("c1");
    assert_eq!(voters(&cluster).await, members[1..]);
    cluster.ready().await;
    assert_eq!(cluster.client().list("").await.unwrap().len(), 21);
    cluster.put("more", 10, MBIT, "n1").await;
    viewer.goes_on(100_000).await;
}

#[tokio::test]
async fn everything_can_be_restarted_in_turn_with_no_viewer_disturbed() {
    let mut cluster = Plan::new(3, "", "--policy static").coordinators(3).start().await;
    let film = cluster.put("film", 30 * MB, MBIT, "n1").await;
    let mut viewers = Vec::new();
    for home in cluster.nodes() {
        viewers.push(cluster.watch("film", &home, &film).await);
    }

    for name in [cluster.coordinators(), cluster.nodes()].concat() {
        cluster.stop(&name).await;
        cluster.restart(&name);
        cluster.ready().await;
        voters(&cluster).await;
        for viewer in &mut viewers {
            viewer.goes_on(50_000).await;
        }
    }
    assert_eq!(cluster.events("copy").await, []);
    assert!(read_all(cluster.client().get("film").await).await.unwrap() == film);
}

#[tokio::test]
async fn a_node_that_the_others_cannot_reach_is_named_until_they_can() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    let film = cluster.put("film", 100_000, MBIT, "n1").await;
    cluster.wires.cut("n1", "n2");
    cluster.status_when("it is named", |status| status.nodes[1].unreachable_at.is_some()).await;
    assert!(cluster.shell.run("status").await.text().contains("n2: no other node reaches it"));

    cluster.client().drain("n1").await.unwrap();
    cluster.wires.heal();
    let status = cluster.status_when("n1 is empty", |status| status.nodes[0].replicas == 0).await;
    assert_eq!(status.nodes[1].unreachable_at, None);
    assert!(read_all(cluster.client().get("film").await).await.unwrap() == film);
}

#[tokio::test]
async fn ahead_has_a_first_value_and_a_change_reaches_the_nodes_and_outlasts_a_restart() {
    let mut cluster = Plan::new(1, "", "--ahead 2m").start().await;
    assert_eq!(cluster.shell.run("status --json").await.json()["ahead_s"], 120.0);
    assert_eq!(cluster.shell.run("set ahead 0s --json").await.json()["ahead_s"], 0.0);
    cluster.shell.run("set ahead 10").await.fails(2, "a time such as");

    // With no leader, a node answers from its roster.
    let without_leader = async || {
        let status = cluster.client().status().await.unwrap();
        status.leader.is_none().then_some(status.ahead_s)
    };
    cluster.signal("c1", rustix::process::Signal::TERM);
    assert_eq!(cluster_tests::until("there is no leader", without_leader).await, Some(0.0));

    cluster.restart("c1");
    cluster.ready().await;
    assert!(cluster.shell.run("status").await.text().contains("ahead 0s"));
}
