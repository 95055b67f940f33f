//! The S3 API, through boto3 and rclone. What boto3 does is in `tests/s3`.

use std::process::Stdio;
use std::time::Duration;

use cluster_tests::{Cluster, Plan, Release, TOKEN, ffmpeg, http, memory, noise, repository, until};
use matinee_client::Client;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::libraries::{CLIP, names};
use crate::webdav::write_awkward_tree;
use crate::{MB, MBIT};

/// The command for a scenario such as `objects race`.
fn python(scenario: &str) -> Vec<String> {
    let (root, (file, words)) = (repository().display(), scenario.split_once(' ').unwrap());
    let start = [
        format!("{root}/target/python/bin/python"),
        "-B".into(),
        format!("{root}/cluster-tests/tests/s3/{file}.py"),
    ];
    start.into_iter().chain(words.split_whitespace().map(String::from)).collect()
}

async fn boto(cluster: &Cluster, scenario: &str) -> String {
    cluster.shell.run_program(&python(scenario).iter().map(String::as_str).collect::<Vec<_>>()).await.text()
}

/// Those of uploads that are under way.
async fn hidden_titles(cluster: &Cluster) -> usize {
    cluster.client().list(".matinee-uploads/").await.unwrap().len()
}

#[tokio::test]
async fn boto3_and_rclone_take_a_tree_up_at_one_node_and_down_at_another_and_it_plays() {
    let mut cluster = Plan::new(3, "", "--copies 1").start().await;
    let urls = cluster.serve_s3().await;
    write_awkward_tree(&cluster.shell);
    cluster.shell.write("tree/large", noise("large", 17 << 20));
    ffmpeg(&cluster.shell, &format!("{CLIP} tree/clip.mp4")).await;

    let presigned = boto(&cluster, "objects round_trip").await;
    ffmpeg(&cluster.shell, &format!("-i {} -t 1 -f null -", presigned.trim())).await;
    assert!(cluster.client().info("boto/clip.mp4").await.unwrap().duration_s.is_some());

    let at = |node: usize| format!("--s3-provider Other --s3-env-auth --s3-endpoint {}", urls[node]);
    let up = format!("rclone sync tree :s3:rclone --s3-upload-cutoff 10M {}", at(0));
    let down = format!(
        "rclone copy :s3:rclone down {}; diff -r tree down; rclone check tree :s3:rclone {}",
        at(1),
        at(2)
    );
    cluster.shell.script(&format!("{up}; {down}")).await;
    let versions = async || {
        cluster.client().list("").await.unwrap().into_iter().map(|title| title.version).collect::<Vec<_>>()
    };
    let before = versions().await;
    cluster.shell.script(&up).await;
    assert_eq!((before.len(), versions().await, hidden_titles(&cluster).await), (18, before, 0));
}

#[tokio::test]
async fn objects_keep_their_headers_and_conditions_and_an_empty_bucket_outlives_a_restart() {
    let mut cluster = Plan::new(2, "", "").start().await;
    cluster.serve_s3().await;
    cluster.put("other/put-by-grpc", 10, MBIT, "n1").await;
    boto(&cluster, "objects buckets_and_headers").await;

    cluster.stop_all().await;
    [cluster.coordinators(), cluster.nodes()].concat().iter().for_each(|name| cluster.restart(name));
    cluster.ready().await;
    boto(&cluster, "objects empty_bucket_is_there").await;
    boto(&cluster, "objects listings").await;
}

#[tokio::test]
async fn of_racing_puts_at_three_nodes_one_wins_and_parts_may_go_to_any() {
    let mut cluster = Plan::new(3, "", "").start().await;
    cluster.serve_s3().await;
    boto(&cluster, "objects race").await;
    boto(&cluster, "multipart at_any_nodes").await;
    assert_eq!(hidden_titles(&cluster).await, 0);
}

#[tokio::test]
async fn a_node_that_is_killed_in_each_step_of_an_upload_loses_nothing_and_leaks_no_room() {
    let mut cluster = Plan::new(3, "--s3-abandon-after 30s", "").start().await;
    cluster.serve_s3().await;
    let mut id = String::new();
    for (step, pause_ms) in
        [("create", 30), ("parts", 400), ("complete", 150), ("create", 0), ("parts", 0), ("abort", 10)]
    {
        let mut command = tokio::process::Command::from(
            cluster.shell.command(&python(&format!("multipart step {step} 0 {id}"))),
        );
        let mut doomed = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut output = BufReader::new(doomed.stdout.take().unwrap()).lines();
        assert_eq!(output.next_line().await.unwrap().unwrap(), "beginning");
        tokio::time::sleep(Duration::from_millis(pause_ms)).await;
        cluster.kill("n1");
        doomed.wait().await.unwrap();
        cluster.restart_with("n1", "").await;

        // The client goes on at another node, except after the last step.
        if step != "abort" {
            let printed = boto(&cluster, &format!("multipart step {step} 1 {id}")).await;
            id = printed.lines().nth(1).map_or(id, String::from);
        }
    }

    until("only the finished object takes room", async || {
        let used: u64 = cluster.client().status().await.ok()?.nodes.iter().map(|node| node.used_bytes).sum();
        // Two copies, with parity.
        (hidden_titles(&cluster).await == 0 && used < 34 * MB as u64).then_some(())
    })
    .await;
    cluster.kill("n1");
    boto(&cluster, "multipart is_whole").await;
}

#[tokio::test]
async fn every_operation_needs_the_right_key() {
    const VIEWERS: &str = "a-token-that-only-reads";
    for (kind, flag) in [("open", ""), ("private", "--private")] {
        let mut cluster = Plan::new(1, flag, "").start().await;
        cluster.shell.write("tokens", format!("{TOKEN}\nread-only {VIEWERS}\n"));
        cluster.relaunch("n1", "--token-file tokens");
        cluster.serve_s3().await;
        let keys =
            cluster.shell.script(&format!("MATINEE_TOKEN={VIEWERS} matinee s3-keys | cut -d= -f2")).await;
        boto(&cluster, &format!("guards every_operation {keys} {kind}")).await;
    }
}

#[tokio::test]
async fn bad_signatures_bad_checksums_endless_bodies_and_what_is_not_built_are_refused() {
    let mut cluster = Plan::new(1, "", "").start().await;
    cluster.serve_s3().await;
    let pid = cluster.pid("n1");
    let before = memory(pid, "VmHWM");
    cluster
        .shell
        .script(&format!("prlimit --pid {pid} --data={}", memory(pid, "VmData") + (256 << 20)))
        .await;
    boto(&cluster, "guards endless_bodies").await;
    assert!(memory(pid, "VmHWM") < before + (64 << 20));
    boto(&cluster, "guards signatures_and_checksums").await;
}

#[tokio::test]
async fn a_private_object_needs_a_token_by_every_route() {
    let mut cluster = Plan::new(2, "", "--copies 1").start().await;
    cluster.serve_s3().await;
    boto(&cluster, "guards private_objects").await;

    let (anyone, name) = (Client::new([cluster.url("n2")]).unwrap(), "mixed/secret.mp4");
    assert_eq!((anyone.list("").await.unwrap().len(), names(&cluster).await.len()), (1, 3));
    let refusals = [
        anyone.info(name).await.err(),
        anyone.get(name).await.err(),
        anyone.play(name, 0).await.err(),
        anyone.url(name, None).await.err(),
    ];
    assert!(
        refusals
            .iter()
            .all(|error| error.as_ref().is_some_and(|error| error.to_string().contains("private"))),
        "{refusals:?}"
    );
    assert_eq!(http::get(&cluster.client().url(name, None).await.unwrap(), &[]).await.text(), "secret");

    // A media server has no token, so its file has a signed address.
    cluster.shell.run("strm tree --prefix mixed").await.ok();
    let address = std::fs::read_to_string(cluster.shell.path("tree/secret.strm")).unwrap();
    assert_eq!(http::get(address.trim(), &[]).await.text(), "secret");
}

#[tokio::test]
async fn a_private_object_is_refused_while_a_node_of_the_old_release_would_serve_it() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = Plan::new(2, "", "").start().await;
    let url = cluster.serve_s3().await.remove(0);
    cluster.forget_flag("n2", "--s3-listen");
    cluster.switch("n2", Release::Old).await;
    cluster.shell.write("a", "a");
    let copy = |acl| {
        format!(
            "rclone copy a :s3:films --retries 1 --low-level-retries 1 --s3-acl {acl} --s3-provider Other --s3-env-auth --s3-endpoint {url} 2>&1"
        )
    };
    assert!(cluster.shell.script(&format!("{} || true", copy("private"))).await.contains("n2"));
    cluster.shell.script(&copy("public-read")).await;
    assert_eq!(http::get(&format!("{}/v/films/a", cluster.url("n2")), &[]).await.text(), "a");
}

#[tokio::test]
async fn a_get_is_a_viewing_so_a_full_link_says_to_slow_down() {
    let mut cluster = Plan::new(2, "", "--copies 1 --policy static --link 1Mbit").start().await;
    cluster.serve_s3().await;
    cluster.put("far/film", MB, 2 * MBIT, "n2").await;
    boto(&cluster, "objects full_link").await;
}

#[tokio::test]
async fn newer_operations_change_nothing_and_an_hls_title_is_a_folder_like_any_other() {
    let mut cluster = Plan::new(2, "", "").start().await;
    cluster.serve_s3().await;
    cluster.shell.write("film/a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n");
    cluster.shell.write("film/0.ts", "video");
    cluster.shell.run("put film --name shows/film").await.ok();
    for scenario in ["no_other_operation_changes_anything", "replies", "beside_the_hls_title_shows_film"] {
        boto(&cluster, &format!("corners {scenario}")).await;
    }
}

#[tokio::test]
async fn requests_that_overlap_open_nothing_that_is_private_and_a_retry_succeeds() {
    let mut cluster = Plan::new(2, "", "").start().await;
    cluster.serve_s3().await;
    boto(&cluster, "corners what_is_private_stays_so").await;
    boto(&cluster, "corners a_completion_that_is_sent_twice_succeeds_twice").await;
}
