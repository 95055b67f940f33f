//! Disks that rot, hang, fill and die inside a node that has a title's only copy.

use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, noise, read_all, until};
use matinee_client::{DiskState, ErrorKind, Node, Upload};

use crate::{MB, MBIT};

pub async fn one_node(disks: usize, flags: &str) -> Cluster {
    Plan::new(1, flags, "--copies 1").disks(disks).start().await
}

pub async fn node_when(cluster: &Cluster, what: &str, condition: impl Fn(&Node) -> bool) -> Node {
    cluster.status_when(what, |status| condition(&status.nodes[0])).await.nodes.remove(0)
}

async fn layout(cluster: &Cluster, name: &str) -> String {
    cluster.client().info(name).await.unwrap().replicas.remove(0).layout.unwrap()
}

pub fn data_files(disk: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(disk.join("replicas")).into_iter().flatten().map(|file| file.unwrap().path());
    files.filter(|path| path.extension().unwrap() == "data").collect()
}

/// Leaves an empty folder, and takes the bytes from under files that are open too.
pub fn empty(disk: &Path) {
    let open: Vec<_> =
        data_files(disk).iter().map(|path| fs::File::options().write(true).open(path).unwrap()).collect();
    let aside = disk.with_extension("gone");
    fs::rename(disk, &aside).and_then(|()| fs::create_dir(disk)).unwrap();
    open.iter().for_each(|file| file.set_len(0).unwrap());
}

fn flip(file: &Path, offset: u64) {
    use std::os::unix::fs::FileExt;

    let (file, mut byte) = (fs::File::options().read(true).write(true).open(file).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).and_then(|()| file.write_all_at(&[!byte[0]], offset)).unwrap();
}

pub async fn reads_whole(cluster: &Cluster, name: &str, expected: &Bytes) {
    assert!(read_all(cluster.client_at("n1").get(name).await).await.unwrap() == *expected);
}

#[tokio::test]
async fn a_stream_outlives_one_emptied_disk_and_after_the_rebuild_a_second() {
    for layout in ["parity", "mirror"] {
        let cluster = one_node(4, &format!("--layout {layout} --bandwidth 400Mbit")).await;
        let (film, disks) = (cluster.put("film", 12 * MB, 2 * MBIT, "n1").await, cluster.disks("n1"));
        let mut viewer = cluster.watch("film", "n1", &film).await;

        for lost in [0, 1] {
            viewer.goes_on(300_000).await;
            empty(&disks[lost]);
            node_when(&cluster, "it is rebuilt", |node| {
                node.disks[lost].state == DiskState::Missing && node.upkeep.can_lose_disks == Some(1)
            })
            .await;
        }
        viewer.goes_on(600_000).await;
        reads_whole(&cluster, "film", &film).await;

        let node = node_when(&cluster, "nothing is degraded", |node| node.upkeep.degraded == 0).await;
        assert_eq!(
            node.disks.iter().map(|disk| disk.state).collect::<Vec<_>>(),
            [DiskState::Missing, DiskState::Missing, DiskState::Ok, DiskState::Ok]
        );
        assert_eq!(node.bandwidth.capacity_bps, Some(200 * MBIT));
        assert_eq!(fs::read_dir(&disks[0]).unwrap().count(), 0);
    }
}

#[tokio::test]
async fn a_disk_that_returns_is_cleared_of_what_was_deleted_or_rebuilt_meanwhile() {
    let cluster = one_node(4, "--layout parity").await;
    let kept = cluster.put("kept", MB, 100 * MBIT, "n1").await;
    cluster.put("deleted", MB, 100 * MBIT, "n1").await;
    let disk = cluster.disks("n1").remove(0);
    let (aside, old) = (disk.with_extension("away"), data_files(&disk));

    fs::rename(&disk, &aside).unwrap();
    node_when(&cluster, "it is missed", |node| node.disks[0].state == DiskState::Missing).await;
    cluster.client().delete("deleted").await.unwrap();
    until("the other is rebuilt", async || {
        let names = cluster.files("n1");
        let is_old = |name: &String| old.iter().any(|path| path.ends_with(name));
        (names.len() == 6 && !names.iter().any(is_old)).then_some(())
    })
    .await;

    fs::rename(&aside, &disk).unwrap();
    until("one generation of one title is left, on all four disks", async || {
        (cluster.files("n1").len() == 8 && !old.iter().any(|path| path.exists())).then_some(())
    })
    .await;
    reads_whole(&cluster, "kept", &kept).await;
}

#[tokio::test]
async fn flipped_bytes_cut_files_and_lost_files_are_read_round_and_put_right() {
    for layout in ["parity", "mirror"] {
        // A read that goes round a disk because it seems slow does not meet the harm.
        let mut cluster = one_node(4, &format!("--layout {layout} --no-detours")).await;
        let (film, disks) = (cluster.put("film", 3 * MB, 100 * MBIT, "n1").await, cluster.disks("n1"));
        let harms: [fn(&Path); 3] = [
            |file| (0..14).for_each(|block| flip(file, block * 66_000)),
            |file| fs::File::options().write(true).open(file).unwrap().set_len(100_000).unwrap(),
            |file| fs::remove_file(file).unwrap(),
        ];

        // Each harm is to another disk, and could not be survived if the one before had not been mended.
        for (harm, disk) in harms.into_iter().zip(&disks) {
            let file = data_files(disk).remove(0);
            let sound = fs::read(&file).unwrap();
            harm(&file);
            reads_whole(&cluster, "film", &film).await;
            // A mirror's reads always go to the quicker copy, so only a scrub is sure to find it.
            if layout == "mirror" {
                cluster.shell.run("scrub").await.ok();
            }
            until("it is mended", async || fs::read(&file).ok().filter(|now| *now == sound)).await;
            node_when(&cluster, "the scrub is over", |node| node.upkeep.to_scrub == 0).await;
        }
        cluster.kill("n1");
        empty(&disks[3]);
        cluster.restart_with("n1", "").await;
        reads_whole(&cluster, "film", &film).await;
    }
}

#[tokio::test]
async fn scrub_mends_from_another_node_and_names_what_nothing_can_repair() {
    let cluster = Plan::new(2, "--layout segment --segment-size 0B", "--policy static").start().await;
    let film = cluster.put("film", MB, 100 * MBIT, "n1").await;
    let files = ["n1", "n2"].map(|node| data_files(&cluster.disks(node)[0]).remove(0));

    flip(&files[0], 70_000);
    assert_eq!(
        cluster.shell.run("scrub --json").await.json(),
        serde_json::json!({"replicas": 2, "mended_blocks": 1, "damaged": []})
    );
    flip(&files[1], 70_000);
    assert!(read_all(cluster.client_at("n2").play("film", 0).await).await.unwrap() == film);
    cluster.shell.run("scrub n2").await.ok();

    files.iter().for_each(|file| flip(file, 70_000));
    assert_eq!(
        *read_all(cluster.client().play("film", 0).await).await.unwrap_err().kind(),
        ErrorKind::Damaged
    );
    cluster.shell.run("scrub").await.fails(1, "nothing can repair");
    assert!(cluster.shell.run("status").await.text().contains("n1: \"film\" is damaged"));
}

#[tokio::test]
async fn a_stream_goes_round_a_hung_disk_or_to_another_holder() {
    for (layout, nodes) in [("parity", 1), ("mirror", 1), ("segment --segment-size 0B", 2)] {
        let cluster = Plan::new(nodes, &format!("--layout {layout} --disk-rate 200Mbit"), "--policy static")
            .disks(3)
            .start()
            .await;
        let film = cluster.put("film", 3 * MB, 4 * MBIT, "n1").await;
        let mut viewer = cluster.watch("film", "n1", &film).await;

        viewer.goes_on(100_000).await;
        cluster.shell.write("n1/disk1/rate", "0bit");
        viewer.finishes().await;
        assert_eq!(viewer.failovers(), 0);
    }
}

#[tokio::test]
async fn a_title_in_demand_is_mirrored_while_it_is_watched_and_gives_way_to_an_upload() {
    let cluster = one_node(3, "--storage 10MB").await;
    let film = cluster.put("film", MB, 100_000, "n1").await;
    cluster.put("cold", MB, MBIT, "n1").await;
    let mut viewers = Vec::new();
    for _ in 0..9 {
        viewers.push(cluster.watch("film", "n1", &film).await);
    }

    until("it is mirrored", async || (layout(&cluster, "film").await == "mirror").then_some(())).await;
    assert_eq!(layout(&cluster, "cold").await, "parity");
    cluster.put("large", 7 * MB, MBIT, "n1").await;
    until("the mirror has given way", async || (layout(&cluster, "film").await == "parity").then_some(()))
        .await;
    viewers[0].goes_on(70_000).await;

    cluster.client().put(Upload::new("own", 1).layout("segment"), &b"x"[..]).await.unwrap();
    assert_eq!(layout(&cluster, "own").await, "segment");
}

#[tokio::test]
async fn a_disk_that_is_added_or_replaced_is_filled_and_one_disk_gains_redundancy() {
    let mut cluster = one_node(1, "").await;
    let film = cluster.put("film", MB, MBIT, "n1").await;
    assert_eq!(layout(&cluster, "film").await, "segment");

    for (added, expected) in [("second", "mirror"), ("third", "parity")] {
        cluster.restart_with("n1", &format!("--disk {added}")).await;
        until("it has spread", async || (layout(&cluster, "film").await == expected).then_some(())).await;
    }
    empty(&cluster.shell.path("second"));
    node_when(&cluster, "it is missed", |node| node.disks[1].state == DiskState::Missing).await;

    cluster.restart_with("n1", "--replace-disk second").await;
    until("it is filled", async || data_files(&cluster.shell.path("second")).pop()).await;
    node_when(&cluster, "all is well", |node| node.disks.iter().all(|disk| disk.state == DiskState::Ok))
        .await;
    empty(&cluster.disks("n1")[0]);
    reads_whole(&cluster, "film", &film).await;
}

#[tokio::test]
async fn a_replica_that_has_lost_too_much_is_copied_again_or_waits_for_its_disk() {
    let mut cluster = Plan::new(2, "--layout segment --segment-size 0B", "--policy static").start().await;
    let shared = cluster.put("shared", MB, MBIT, "n1").await;
    let only = noise("only", MB);
    cluster.client().put(Upload::new("only", MB as u64).copies(1).node("n1"), &only[..]).await.unwrap();

    let (disk, aside) = (cluster.disks("n1").remove(0), cluster.shell.path("aside"));
    fs::rename(&disk, &aside).unwrap();
    let is_named = |status: &matinee_client::Status| {
        status.at_risk.iter().map(|risk| (risk.title.as_str(), risk.replicas)).eq([("only", 0)])
    };
    cluster.status_when("the one is made good and the other named", is_named).await;

    fs::rename(&aside, &disk).unwrap();
    cluster.status_when("nothing is at risk", |status| status.titles_at_risk == 0).await;
    cluster.kill("n2");
    reads_whole(&cluster, "shared", &shared).await;
    reads_whole(&cluster, "only", &only).await;
}

/// Small file systems of their own, in a mount namespace that only the node sees.
#[tokio::test]
async fn unequal_disks_all_fill_then_writes_are_refused_and_a_read_only_disk_is_left_out() {
    let mounts = "for disk in 1:14m 2:14m 3:8m 4:8m; do mkdir -p n1/disk${disk%:*}; mount -t tmpfs -o size=${disk#*:} none n1/disk${disk%:*}; done";
    let script = format!("if [ \"$1\" = node ]; then {mounts}; fi; exec \"$0\" \"$@\"");
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-ec", &script].map(String::from).into();
    let cluster = Plan { wrapper, ..Plan::new(1, "", "--copies 1").disks(4) }.start().await;
    let (client, film, pid) = (cluster.client(), noise("film", 2 * MB), cluster.pid("n1").to_string());

    let mut stored = 0;
    let refusal = loop {
        match client.put(Upload::new(stored.to_string(), film.len() as u64), &film[..]).await {
            Ok(_) => stored += 1,
            Err(refusal) => break refusal,
        }
    };
    assert!(refusal.to_string().contains("no room"), "{refusal}");
    assert!(stored >= 13, "the small disks alone would have allowed 11, and only {stored} fit");
    reads_whole(&cluster, "0", &film).await;
    for number in 1..stored {
        client.delete(&number.to_string()).await.unwrap();
    }

    let disk = cluster.disks("n1").remove(0);
    let remount = [
        "nsenter",
        "--target",
        &pid,
        "--user",
        "--mount",
        "--preserve-credentials",
        "mount",
        "-o",
        "remount,ro",
        disk.to_str().unwrap(),
    ];
    until("it is read-only", async || {
        (cluster.shell.run_program(&remount).await.status == Some(0)).then_some(())
    })
    .await;
    until("a put succeeds", async || client.put(Upload::new("more", 1), &b"x"[..]).await.ok()).await;
    node_when(&cluster, "it has failed", |node| node.disks[0].state == DiskState::Failed).await;
    reads_whole(&cluster, "0", &film).await;
}

#[tokio::test]
async fn a_replica_with_no_manifest_is_copied_again_and_the_last_remains_of_a_title_are_not_drained() {
    let cluster = Plan::new(2, "", "--policy static").disks(1).start().await;
    let lose_manifest = |node: &str, version: &str| {
        let manifest = cluster.disks(node)[0].join(format!("replicas/{version}.manifest"));
        fs::remove_file(&manifest).map(|()| manifest).unwrap()
    };
    let film = cluster.put("film", MB, MBIT, "n1").await;
    let manifest = lose_manifest("n2", &cluster.client().info("film").await.unwrap().version);
    until("it is copied again", async || manifest.exists().then_some(())).await;

    let only = cluster.client().put(Upload::new("only", 1).copies(1).node("n1"), &b"x"[..]).await.unwrap();
    lose_manifest("n1", &only.title.version);
    cluster.status_when("it is named", |status| status.at_risk.iter().any(|risk| risk.title == "only")).await;
    cluster.shell.run("drain n1").await.fails(1, "all that is left of \"only\"");

    cluster.client().delete("only").await.unwrap();
    cluster.shell.run("drain n1").await.ok();
    reads_whole(&cluster, "film", &film).await;
}
