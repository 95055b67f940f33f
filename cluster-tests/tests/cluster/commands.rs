//! The client commands: their results, and what they say of bad input.

use cluster_tests::{Plan, Shell, noise, until};
use matinee_client::{ErrorKind, Upload};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::{MB, MBIT};

#[tokio::test]
async fn wrong_usage_is_explained_before_any_cluster_is_needed() {
    let shell = Shell::default();
    shell.write("a/film.mp4", "one");
    shell.write("b/film.mp4", "two");
    let cases = [
        ("put a/film.mp4 --rate 4000000", 2, "4Mbit"),
        ("put a/film.mp4 --rate unlimited", 2, "must be between"),
        ("put a/film.mp4 --name ../x", 2, "\"..\""),
        ("put a/film.mp4 --copies 0", 2, "--copies"),
        ("put a/film.mp4 b/film.mp4", 2, "both be named"),
        ("put missing.mp4", 1, "missing.mp4"),
        ("put /dev/null", 1, "not a file"),
        ("set policy best", 2, "threshold"),
        ("ls --colour", 2, "--colour"),
        ("ls --server ftp://x", 2, "not a node's URL"),
        ("ls", 1, "matinee up"),
        ("up --coordinators 2", 2, "1, 3 or 5"),
    ];
    for (line, status, cause) in cases {
        shell.run(line).await.fails(status, cause);
    }
}

#[tokio::test]
async fn each_failure_has_its_exit_status_and_leaves_nothing_behind() {
    let mut cluster = Plan::new(2, "--storage 1MB", "").start().await;
    let shell = &cluster.shell;
    shell.write("large.mp4", noise("large", 2 * MB));
    shell.write("small.mp4", "small");
    shell.write("token", "not-the-token-at-all");

    for line in ["get x", "play x", "info x", "rm x", "url x"] {
        shell.run(line).await.fails(4, "no title named \"x\"");
    }
    shell.run("put large.mp4").await.fails(3, "no room");
    shell.run("put small.mp4 --token-file token").await.fails(1, "not this cluster's");
    shell.run("put small.mp4 --node n9").await.fails(2, "no node named n9");
    assert_eq!(shell.run("ls --json").await.json(), json!([]));

    shell.run("put small.mp4 --name a/b").await.ok();
    shell.run("put small.mp4 --name a").await.fails(1, "folder");
    shell.run("play a/b --offset 6").await.fails(2, "past the title");
    assert_eq!(shell.run("play a/b --offset 2").await.text(), "all");
    shell.run("get a/b -o nowhere/b").await.fails(1, "nowhere/b");
    shell.write("b", "mine");
    shell.run("get a/b").await.fails(1, "exists");
    assert_eq!(std::fs::read(shell.path("b")).unwrap(), b"mine");

    cluster.kill("n1");
    cluster.shell.run("ls").await.ok();
    cluster.kill("n2");
    cluster.shell.run("ls").await.fails(1, "no Matinee node answers");
}

#[tokio::test]
async fn an_upload_that_breaks_off_is_not_listed_and_its_space_comes_back() {
    let cluster = Plan::new(2, "", "").start().await;
    let (client, before) = (cluster.client(), cluster.put("film", 1000, MBIT, "n1").await);

    let short = client.put(Upload::new("film", 2 * MB as u64), &noise("short", MB)[..]).await.unwrap_err();
    assert_eq!(*short.kind(), ErrorKind::Input);

    let (mut input, data) = tokio::io::duplex(MB);
    input.write_all(&noise("part", MB)).await.unwrap();
    tokio::select! {
        ended = client.put(Upload::new("film", 2 * MB as u64), data) => panic!("{ended:?}"),
        _ = cluster.status_when("room is set aside", |status| status.nodes.iter().all(|node| node.used_bytes > 1000)) => {}
    }

    cluster
        .status_when("the room is back", |status| status.nodes.iter().all(|node| node.used_bytes == 1000))
        .await;
    until("the drafts are gone", async || {
        (cluster.files("n1").len() + cluster.files("n2").len() == 8).then_some(())
    })
    .await;
    assert!(cluster.shell.run("play film").await.ok().stdout == before);
}

#[tokio::test]
async fn a_folder_gives_a_title_for_each_video_and_is_sent_only_where_it_has_changed() {
    let cluster = Plan::new(1, "", "").start().await;
    let shell = &cluster.shell;
    for file in ["one.mp4", "series/two.MKV", "series/._two.MKV", ".DS_Store", "notes.txt"] {
        shell.write(&format!("library/{file}"), file);
    }
    shell.write("library/favourites.m3u8", "#EXTM3U\n#EXTINF:60,One\none.mp4\n");

    assert!(shell.run("put library").await.ok().stderr.contains("notes.txt"));
    let listed = shell.run("ls --json").await.json();
    assert_eq!(
        listed.as_array().unwrap().iter().map(|title| &title["name"]).collect::<Vec<_>>(),
        ["one.mp4", "series/two.MKV"]
    );
    assert_eq!(shell.run("ls series/ --json").await.json()[0]["size_bytes"], 14);

    shell.write("library/one.mp4", "ONE.MP4");
    let again = shell.run("put library").await.text();
    assert!(again.contains("put one.mp4") && again.contains("unchanged series/two.MKV"), "{again}");
}

#[tokio::test]
async fn a_title_that_is_replaced_or_deleted_plays_on_for_those_who_are_watching() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    let old = cluster.put("film", 500_000, MBIT, "n1").await;
    let mut viewers = [cluster.watch("film", "n1", &old).await, cluster.watch("film", "n2", &old).await];

    let new = cluster.put("film", 1000, MBIT, "n2").await;
    assert!(cluster.shell.run("play film").await.ok().stdout == new);
    cluster.shell.run("rm film").await.ok();
    cluster.shell.run("play film").await.fails(4, "no title");

    for viewer in &mut viewers {
        viewer.finishes().await;
    }
    cluster
        .status_when("the room is back", |status| status.nodes.iter().all(|node| node.used_bytes == 0))
        .await;
}

#[tokio::test]
async fn new_titles_go_to_the_nodes_with_the_most_room() {
    let nodes = ["--storage 1MB", "--storage 3MB", "--storage 2MB"].map(String::from).into();
    let cluster = Plan { nodes, ..Plan::new(0, "", "") }.start().await;
    cluster.shell.write("film", "bytes");
    cluster.shell.run("put film --rate 1Mbit").await.ok();

    let info = cluster.shell.run("info film --json").await.json();
    let replica = |node| json!({"node": node, "state": "complete", "layout": "mirror"});
    assert_eq!(info["replicas"], json!([replica("n2"), replica("n3")]));
    let status = cluster.shell.run("status --json").await.json();
    assert_eq!((&status["leader"], &status["policy"]), (&json!("c1"), &json!("demand")));
    assert_eq!(status["link"], json!({"capacity_bps": 1_000_000_000, "reserved_bps": 0}));
    assert_eq!(
        (&status["nodes"][1]["used_bytes"], &status["nodes"][1]["disks"][0]["state"]),
        (&json!(5), &json!("ok"))
    );
}

#[tokio::test]
async fn a_large_upload_goes_on_from_where_it_broke_off_if_its_start_is_unchanged() {
    let cluster = Plan::new(2, "", "").start().await;
    let (client, film) = (cluster.client_at("n1"), noise("film", 30 * MB));
    let upload = Upload::new("film", film.len() as u64);
    let break_off = async || {
        // What is on its way when it breaks, at most 8 MiB, is lost.
        client.put(upload.clone().resumable_from(0), &film[..29 * MB]).await.unwrap_err();
        until("it is kept", async || {
            client.progress(&upload).await.ok().filter(|progress| progress.received_bytes > 0)
        })
        .await
    };

    break_off().await;
    cluster.shell.write("film", &film);
    assert!(cluster.shell.run("put film").await.ok().stderr.contains("going on after"));
    let crossed = cluster.wires.bytes_between_nodes();
    assert!(crossed < 31 * MB as u64, "{crossed} bytes crossed in both attempts");
    assert!(cluster.shell.run("get film -o -").await.ok().stdout == film);

    break_off().await;
    let other = noise("other", 30 * MB);
    cluster.shell.write("film", &other);
    assert!(!cluster.shell.run("put film").await.ok().stderr.contains("going on after"));
    assert!(cluster.shell.run("get film -o -").await.ok().stdout == other);
}
