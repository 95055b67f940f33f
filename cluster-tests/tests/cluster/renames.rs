//! `matinee mv`: in one step, under viewers, and through the loss of every coordinator.

use std::time::Duration;

use cluster_tests::{Cluster, Line, Lines, Plan, Release, http, read_all, until};
use futures::future::join_all;
use tokio::time::sleep;

use crate::libraries::names;
use crate::{MB, MBIT};

async fn status_at(cluster: &Cluster, node: &str, name: &str) -> u16 {
    http::send("HEAD", &format!("{}/v/{name}", cluster.url(node)), &[], &[]).await.status
}

#[tokio::test]
async fn titles_and_folders_are_renamed_everywhere_at_once_or_not_at_all() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    for name in ["a/1", "a/2", "ab", "b/2"] {
        cluster.put(name, 1000, MBIT, "n1").await;
    }
    let (shell, files) = (&cluster.shell, cluster.files("n1"));

    shell.run("mv a b").await.fails(1, "\"b/2\" already");
    shell.run("mv a ab").await.fails(1, "cannot stand beside");
    shell.run("mv c d").await.fails(4, "no title or folder");
    shell.run("mv ab b/.matinee-folder").await.fails(2, "Matinee's own");
    shell.run("mv a .matinee-uploads").await.fails(2, "Matinee's own");
    shell.run("mv a ../b").await.fails(2, "..");
    assert_eq!(names(&cluster).await, ["a/1", "a/2", "ab", "b/2"]);

    assert_eq!(shell.run("mv a/ a/old --json").await.json()["titles"], 2);
    shell.run("mv ab b/").await.ok();
    assert_eq!(names(&cluster).await, ["a/old/1", "a/old/2", "b/2", "b/ab"]);
    for node in ["n1", "n2"] {
        assert_eq!(
            [status_at(&cluster, node, "a/1").await, status_at(&cluster, node, "a/old/1").await],
            [404, 200]
        );
    }
    let data = |files: Vec<String>| {
        files.into_iter().filter(|file| file.ends_with(".data")).collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(data(cluster.files("n1")), data(files));

    shell.run("mv a/old b --force").await.ok();
    shell.run("mv b /").await.ok();
    assert_eq!(names(&cluster).await, ["1", "2", "ab"]);
}

#[tokio::test]
async fn viewers_across_a_line_play_on_and_seek_by_the_old_name() {
    let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
    lines.set("ship", Line::with_round_trip_ms(200).rate_bps(20 * MBIT).loss(0.005));
    let cluster =
        Plan::new(2, "", "--copies 1 --policy static").across(&lines, &[("n2", "ship")]).start().await;
    let film = cluster.put("old/film", 4 * MB, 4 * MBIT, "n1").await;

    let mut viewer = cluster.watch("old/film", "n2", &film).await;
    let (url, signed) = (
        format!("{}/v/old/film", cluster.url("n2")),
        cluster.client_at("n2").url("old/film", None).await.unwrap(),
    );
    assert_eq!(http::get(&url, &[("range", "bytes=0-999999")]).await.status, 206);
    cluster.shell.run(&format!("mv old new --server {}", cluster.url("n2"))).await.ok();

    for url in [&url, &signed] {
        assert!(http::get(url, &[("range", "bytes=3000000-")]).await.body == film[3 * MB..]);
    }
    assert_eq!(http::get(&url, &[("user-agent", "someone new")]).await.status, 404);
    viewer.finishes().await;
}

#[tokio::test]
async fn a_new_name_survives_a_crash_the_loss_of_every_coordinator_and_an_older_backup() {
    let mut cluster = Plan::new(3, "", "--copies 3 --policy static").start().await;
    let film = cluster.put("first", 100_000, MBIT, "n1").await;
    cluster.shell.run("backup before").await.ok();

    // n2 misses the rename, and another title takes the old name.
    cluster.kill("n2");
    cluster
        .status_when("n2 is down", |status| status.nodes[1].state == matinee_client::NodeState::Down)
        .await;
    cluster.shell.run("mv first second").await.ok();
    cluster.kill("n1");
    cluster
        .status_when("n1 is down", |status| status.nodes[0].state == matinee_client::NodeState::Down)
        .await;
    cluster.shell.write("other", "other");
    cluster.shell.run("put other --name first --copies 1").await.ok();
    cluster.kill("n3");
    cluster.wipe("c1");

    // What is stale comes back first.
    cluster.restart("c1");
    cluster.restart("n2");
    until("the old name is adopted", async || cluster.client_at("n2").info("first").await.ok()).await;
    cluster.shell.run("restore before").await.ok();
    cluster.restart("n3");
    cluster.restart("n1");
    until("the new name is back", async || (cluster.holders("second").await.len() == 3).then_some(())).await;
    until("so is the other title", async || {
        cluster.client().info("first").await.ok().filter(|title| title.size_bytes == 5)
    })
    .await;

    cluster.shell.run("restore before").await.ok();
    assert_eq!(names(&cluster).await, ["first", "second"]);
    for node in cluster.nodes() {
        assert!(read_all(cluster.client_at(&node).get("second").await).await.unwrap() == film);
    }
}

#[tokio::test]
async fn the_manifests_follow_so_that_release_0_1_0_too_finds_the_new_name() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = Plan::new(2, "", "--copies 1 --policy static").old(&["n2"]).start().await;
    cluster.put("here", 1000, MBIT, "n1").await;
    cluster.put("there", 1000, MBIT, "n2").await;
    cluster.shell.run("mv there moved").await.fails(1, "n2 runs an earlier release");
    cluster.shell.run("mv here moved").await.ok();

    let has_new_name = |disk: &std::path::PathBuf| {
        let files = std::fs::read_dir(disk.join("replicas")).unwrap().flatten().map(|file| file.path());
        let mut manifests = files
            .filter(|path| path.extension().is_some_and(|own| own == "manifest"))
            .flat_map(std::fs::read);
        manifests.any(|bytes| bytes.windows(5).any(|word| word == b"moved"))
    };
    until("the manifests are written", async || cluster.disks("n1").iter().all(has_new_name).then_some(()))
        .await;
    cluster.switch("n1", Release::Old).await;
    assert_eq!(
        [status_at(&cluster, "n1", "here").await, status_at(&cluster, "n1", "moved").await],
        [404, 200]
    );
}

#[tokio::test]
async fn a_node_with_a_hung_disk_gives_up_the_old_name() {
    let cluster = Plan::new(1, "--layout parity --disk-rate 200Mbit", "").disks(3).start().await;
    cluster.put("old", 1000, MBIT, "n1").await;

    cluster.shell.write("n1/disk1/rate", "0bit");
    cluster.shell.run("mv old new").await.ok();
    assert_eq!([status_at(&cluster, "n1", "old").await, status_at(&cluster, "n1", "new").await], [404, 200]);
}

/// The leader has answered the change long before it hears of the ship's copy.
#[tokio::test]
async fn a_copy_that_begins_just_after_a_change_does_not_bring_back_the_old_name() {
    let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
    let cluster = Plan::new(2, "", "--copies 1 --policy lru").across(&lines, &[("n2", "ship")]).start().await;
    lines.set("ship", Line::with_round_trip_ms(1000));

    for (name, change) in [("a", "rm a"), ("b", "mv b c")] {
        cluster.put(name, MB, MBIT, "n1").await;
        cluster.status_when("nobody watches", |status| status.link.reserved_bps == 0).await;
        let ship = cluster.client_at("n2");
        let viewer = tokio::spawn(async move { ship.play(name, 0).await });
        cluster.status_when("the viewer is admitted", |status| status.link.reserved_bps > 0).await;
        cluster.shell.run(change).await.ok();

        let ask = async |turn| {
            sleep(Duration::from_millis(100) * turn).await;
            status_at(&cluster, "n2", name).await
        };
        assert_eq!(join_all((0..30).map(ask)).await, [404; 30], "after `{change}`");
        drop(viewer.await);
    }
}
