//! A power cut at each step of what a node does by itself: rebuilding, spreading, keeping parts and mirroring the catalog.

use std::time::SystemTime;

use cluster_tests::crash::{self, Image, Loss, Recording};
use cluster_tests::{Cluster, Plan, Shell, disk_use, noise, read_all, until};
use futures::StreamExt;
use matinee_client::DiskState;

use crate::MBIT;
use crate::disks::node_when;

const SIZE: usize = 400_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Working,
    Done,
}

fn is_film(bytes: &[u8]) -> bool {
    bytes == noise(&format!("film {SIZE}"), SIZE)
}

async fn start_on(image: &Image, plan: Plan) -> Cluster {
    let shell = Shell::in_memory();
    image.write_to(&shell.path(""));
    plan.launch(shell).await
}

fn one_node() -> Plan {
    Plan::new(1, "--layout mirror", "--copies 1").disks(3)
}

async fn record_moves() -> Recording<Stage> {
    let cluster = Plan { wrapper: crash::tracer(), ..one_node() }.start().await;
    cluster.put("film", SIZE, MBIT, "n1").await;
    let began = SystemTime::now();
    for (change, disks, moves) in [("remove", 2, 1), ("add", 3, 2)] {
        cluster.shell.run(&format!("disk {change} n1 n1/disk3")).await.ok();
        until("it has moved", async || {
            (cluster.shell.log("n1").matches("on all the disks").count() >= moves).then_some(())
        })
        .await;
        node_when(&cluster, "the change is made", |node| node.disks.len() == disks).await;
    }
    Recording::of(cluster, vec![(began, Stage::Working), (SystemTime::now(), Stage::Done)]).await
}

/// The mirror would hide a lost block, so none may have needed mending.
async fn recover_from_moves(image: &Image) -> Result<(), String> {
    let cluster = start_on(image, one_node()).await;
    cluster.ready().await;
    let read = read_all(cluster.client().get("film").await).await;
    read.is_ok_and(|bytes| is_film(&bytes)).then_some(()).ok_or("the title is lost")?;

    until("it is on every disk, and nothing else is", async || {
        (cluster.files("n1").len() == 6).then_some(())
    })
    .await;
    cluster.shell.run("scrub").await;
    let node =
        node_when(&cluster, "all is well", |node| node.disks.iter().all(|disk| disk.state == DiskState::Ok))
            .await;
    (node.upkeep.mended_blocks == 0 && node.upkeep.damaged.is_empty())
        .then_some(())
        .ok_or("a block was lost".into())
}

#[tokio::test]
async fn a_cut_at_any_step_of_a_rebuild_or_a_spread_loses_no_block_unless_a_sync_is_taken_out() {
    let recording = record_moves().await;
    let cuts = recording.all_cuts();
    assert!(cuts.len() > 30, "only {} cuts", cuts.len());
    let recoveries = futures::stream::iter(&cuts).map(|(_, image)| recover_from_moves(image));
    recoveries.buffer_unordered(3).for_each(async |outcome| outcome.unwrap()).await;

    for pattern in [".data$", ".manifest.draft"] {
        let (_, image) = recording.without_syncs_of(pattern).cuts(Loss::Bytes).pop().unwrap();
        assert!(recover_from_moves(&image).await.unwrap_err().contains("lost"), "{pattern}");
    }
}

fn shore_and_edge() -> Plan {
    let mut plan = Plan::new(2, "", "--copies 1").disks(1);
    plan.nodes[1] = "--edge".into();
    plan
}

async fn record_an_edge() -> Recording<Stage> {
    let mut cluster = Plan { wrapper: crash::tracer(), ..shore_and_edge() }.start().await;
    let (began, disk) = (SystemTime::now(), cluster.disks("n2").remove(0));
    cluster.put("film", SIZE, 4 * MBIT, "n1").await;
    // From the middle, so that it is kept as parts and not as a replica.
    read_all(cluster.client_at("n2").play_steady("film", SIZE as u64 / 2).await).await.unwrap();
    let is_mirrored = || {
        std::fs::read(disk.join("catalog")).is_ok_and(|bytes| bytes.windows(4).any(|word| word == b"film"))
    };
    let is_kept = || disk_use(&disk.join("parts")) >= SIZE as u64 / 3;
    until("the edge has it on its disk", async || (is_mirrored() && is_kept()).then_some(())).await;

    cluster.stop_all().await;
    Recording::of(cluster, vec![(began, Stage::Working), (SystemTime::now(), Stage::Done)]).await
}

/// Says whether the edge lists the title while it is cut off. Whatever it has kept, it must never give other bytes.
async fn recover_an_edge(image: &Image) -> bool {
    let mut cluster = start_on(image, shore_and_edge()).await;
    cluster.kill("c1");
    let edge = cluster.client_at("n2");
    until("the edge answers", async || edge.status().await.ok()).await;
    let is_listed = edge.list("").await.is_ok_and(|titles| titles.len() == 1);

    cluster.restart_with("c1", "").await;
    if cluster.client_at("n1").info("film").await.is_ok() {
        assert!(is_film(&until("it plays", async || read_all(edge.play("film", 0).await).await.ok()).await));
    }
    is_listed
}

#[tokio::test]
async fn a_cut_at_an_edge_costs_only_parts_and_leaves_its_mirror_unless_that_is_not_synced() {
    let recording = record_an_edge().await;
    // Only the cuts that differ on the edge's own disk are tried.
    let mut cuts = recording.all_cuts();
    cuts.dedup_by(|(later, one), (earlier, other)| {
        later == earlier && one.within("n2") == other.within("n2")
    });
    assert!(cuts.len() >= 6, "only {} cuts", cuts.len());
    let recover = async |(stages, image): &(Vec<Stage>, Image)| {
        assert!(recover_an_edge(image).await || !stages.contains(&Stage::Done))
    };
    futures::stream::iter(&cuts).for_each_concurrent(2, recover).await;

    let (_, image) = recording.without_syncs_of("/catalog").cuts(Loss::Bytes).pop().unwrap();
    assert!(!recover_an_edge(&image).await);
}
