//! Sites that hold no required copies, and may come and go.

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Release, Shell, Up, http, noise, read_all, until};
use matinee_client::{NodeState, Status, Upload};

use crate::MBIT;

const SIZE: usize = 300_000;
const RATE_BPS: u64 = 20 * MBIT;

/// The last of the nodes is an edge.
fn plan(nodes: usize, settings: &str) -> Plan {
    let mut plan = Plan::new(nodes, "", settings);
    plan.nodes[nodes - 1] = "--edge".into();
    plan
}

async fn is_held_by(cluster: &Cluster, name: &str, nodes: &[&str]) {
    until(&format!("{nodes:?} hold {name}"), async || (cluster.holders(name).await == nodes).then_some(()))
        .await;
}

/// Watches a title at `home` until `lru` has kept it there.
async fn keep_at(cluster: &Cluster, home: &str, name: &str, film: &Bytes) {
    let is_kept = async || {
        cluster.watch(name, home, film).await.finishes().await;
        cluster.holders(name).await.contains(&home.into()).then_some(())
    };
    until(&format!("{home} keeps {name}"), is_kept).await;
}

async fn repairs(cluster: &Cluster) -> Vec<(String, String)> {
    let repairs =
        cluster.events("copy").await.into_iter().filter(|event| event.rule.as_deref() == Some("repair"));
    repairs.map(|event| (event.source.unwrap(), event.node.unwrap())).collect()
}

fn is_away(status: &Status, name: &str) -> bool {
    status.nodes.iter().any(|node| node.name == name && node.edge && node.state == NodeState::Down)
}

#[tokio::test]
async fn a_put_at_an_edge_goes_to_the_others_and_its_absence_is_no_fault_even_after_an_election() {
    let mut cluster = plan(3, "--policy lru --copies 3 --repair-after 0s").start().await;
    let (film, upload) = (noise("film", SIZE), Upload::new("film", SIZE as u64).rate_bps(RATE_BPS));
    let refusal = cluster.client().put(upload.clone().node("n3"), &film[..]).await.unwrap_err();
    assert!(refusal.to_string().contains("n3 is an edge"), "{refusal}");
    cluster.client_at("n3").put(upload, &film[..]).await.unwrap();
    assert_eq!(cluster.holders("film").await, ["n1", "n2"]);
    keep_at(&cluster, "n3", "film", &film).await;

    cluster.kill("n3");
    cluster.status_when("the edge is away", |status| is_away(status, "n3")).await;
    cluster.restart("c1");
    cluster.ready().await;
    cluster.put("second", SIZE, RATE_BPS, "n1").await;

    let status = cluster.shell.run("status --json").await.json();
    assert_eq!([0, 1, 2].map(|node| status["nodes"][node]["edge"].as_bool().unwrap()), [false, false, true]);
    assert_eq!(status["titles_at_risk"], 0);
    assert!(cluster.shell.run("status").await.text().contains("away (edge)"));
    let metrics = http::get(&format!("{}/metrics", cluster.url("n1")), &[]).await.text();
    assert!(metrics.contains("matinee_cluster_node_edge{node=\"n3\"} 1"), "{metrics}");

    cluster.shell.run("drain n3 --forget").await.ok();
    assert_eq!(cluster.holders("film").await, ["n1", "n2"]);
    assert_eq!(repairs(&cluster).await, []);
}

#[tokio::test]
async fn a_title_that_survives_only_on_an_edge_is_repaired_from_it() {
    let mut cluster = plan(3, "--policy lru --copies 1 --repair-after 1h").start().await;
    let film = cluster.put("film", SIZE, RATE_BPS, "n1").await;
    keep_at(&cluster, "n3", "film", &film).await;

    cluster.kill("n1");
    cluster.status_when("the title is at risk", |status| status.titles_at_risk == 1).await;
    cluster.shell.run("set policy static").await.ok();
    // The leader learns only by trying it, some time after an edge has joined, that it takes calls.
    let play = async || read_all(cluster.client_at("n2").play("film", 0).await).await.ok();
    assert!(until("the edge is a source", play).await == film);

    cluster.shell.run("set repair-after 0s").await.ok();
    is_held_by(&cluster, "film", &["n1", "n2", "n3"]).await;
    assert_eq!(repairs(&cluster).await.last(), Some(&("n3".into(), "n2".into())));
    cluster.shell.run("drain n3").await.ok();
    assert_eq!(cluster.holders("film").await, ["n1", "n2"]);
}

#[tokio::test]
async fn a_node_becomes_an_edge_and_stops_being_one_and_loses_nothing() {
    let mut cluster = Plan::new(1, "", "--policy static --copies 1").start().await;
    let film = cluster.put("film", SIZE, RATE_BPS, "n1").await;

    cluster.restart_with("n1", "--edge").await;
    cluster.shell.write("second", "bytes");
    cluster.shell.run("put second").await.fails(1, "every node in service is an edge");
    cluster.shell.run("drain n1").await.fails(1, "would be lost");

    cluster.add_node("").await;
    is_held_by(&cluster, "film", &["n1", "n2"]).await;

    cluster.forget_switch("n1", "--edge");
    cluster.restart("n1");
    cluster.status_when("it is no edge", |status| !status.nodes[0].edge).await;
    cluster.shell.run("drain n2").await.ok();
    assert_eq!(cluster.holders("film").await, ["n1"]);
    assert!(read_all(cluster.client_at("n1").get("film").await).await.unwrap() == film);
}

#[tokio::test]
async fn an_edge_is_refused_by_name_under_a_coordinator_of_the_old_release() {
    if Release::Old.is_missing() {
        return;
    }
    let is_refused = async |plan: Plan| {
        let mut cluster = plan.start().await;
        cluster.add_node("--edge").await;
        until("the edge has given up", async || cluster.fallen().contains(&"n2".into()).then_some(())).await;
        let log = cluster.shell.log("n2");
        assert!(log.contains("--edge needs every coordinator to be upgraded"), "{log}");
        assert_eq!(cluster.client_at("n1").status().await.unwrap().nodes.len(), 1);
    };
    let plan = || Plan::new(1, "", "").old(&["c1"]);
    tokio::join!(is_refused(plan()), is_refused(plan().coordinators(3)));
}

#[tokio::test]
async fn up_makes_edges_of_its_last_nodes() {
    let shell = Shell::default();
    shell.run("up --dir cluster --port 0 --nodes 2 --edges 2").await.fails(2, "--edges must be fewer");
    let up = Up::start(&shell, "--nodes 2 --coordinators 1 --edges 1 --ahead 90s").await;

    let status = shell.run(&format!("status --json --server {}", up.url("n1"))).await.json();
    assert_eq!([0, 1].map(|node| status["nodes"][node]["edge"].as_bool().unwrap()), [false, true]);
    assert_eq!(status["ahead_s"], 90.0);
}
