//! A start and a seek do several things at once to save round trips, and must still do each of them right.

use cluster_tests::http::{get, send};
use cluster_tests::{Cluster, Line, Lines, Plan, read_all};
use futures::future::join_all;

use crate::{MB, MBIT};

const ONE_STREAM: &str = "--policy static --copies 1 --link 1.5Mbit";

async fn admissions(cluster: &Cluster) -> (u64, u64) {
    let admissions = cluster.client().status().await.unwrap().admissions;
    (admissions.remote, admissions.refused)
}

#[tokio::test]
async fn a_players_first_requests_share_one_grant_while_the_leader_is_far() {
    let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
    lines.set("ship", Line::with_round_trip_ms(200));
    let cluster = Plan::new(2, "", ONE_STREAM).across(&lines, &[("n2", "ship")]).start().await;
    let (film, url) = (cluster.put("film", MB, MBIT, "n1").await, format!("{}/v/film", cluster.url("n2")));

    let parts = [("bytes=0-999", 0), ("bytes=-1000", MB - 1000), ("bytes=500000-500999", 500_000)];
    let replies = join_all(parts.map(async |(range, _)| get(&url, &[("range", range)]).await)).await;
    for (reply, (_, start)) in replies.iter().zip(parts) {
        assert!(reply.status == 206 && reply.body == film[start..start + 1000], "{}", reply.status);
    }
    assert_eq!(admissions(&cluster).await, (1, 0));
}

#[tokio::test]
async fn a_request_that_gets_no_bytes_asks_for_no_grant() {
    let cluster = Plan::new(2, "", ONE_STREAM).start().await;
    cluster.put("film", 1000, MBIT, "n1").await;
    cluster.put("empty", 0, MBIT, "n1").await;
    let url = |name: &str| format!("{}/v/{name}", cluster.url("n2"));

    let head = send("HEAD", &url("film"), &[], &[]).await;
    assert_eq!(get(&url("film"), &[("if-none-match", head.header("etag"))]).await.status, 304);
    assert_eq!(get(&url("film"), &[("range", "bytes=1000-")]).await.status, 416);
    assert_eq!(get(&url("film"), &[("range", "bytes=-0")]).await.status, 416);
    assert_eq!(get(&url("empty"), &[]).await.status, 200);
    assert_eq!(get(&url("other"), &[]).await.status, 404);
    assert_eq!(admissions(&cluster).await, (0, 0));
}

#[tokio::test]
async fn a_seek_never_gets_bytes_of_a_version_that_has_been_replaced_or_deleted() {
    let cluster = Plan::new(2, "", "--policy static --copies 1").start().await;
    let url = format!("{}/v/film?viewer=1", cluster.url("n2"));
    let seek = async || get(&url, &[("range", "bytes=0-999999")]).await;

    // Each viewing has had eight seconds of the film, so it still holds the old version at its source.
    for size in [2 * MB, 3 * MB] {
        let film = cluster.put("film", size, MBIT, "n1").await;
        assert!(seek().await.body == film[..MB]);
    }
    cluster.client().delete("film").await.unwrap();
    assert_eq!(seek().await.status, 404);
}

#[tokio::test]
async fn an_upload_reaches_a_holder_that_cannot_call_the_node_where_it_comes_in() {
    let mut cluster = Plan::new(2, "", "--policy static --copies 1").start().await;
    let elsewhere = cluster.address("n2");
    cluster.forget_flag("n1", "--advertise");
    cluster.restart_with("n1", &format!("--advertise {elsewhere}")).await;

    let film = cluster_tests::noise("film", 3 * MB);
    let upload = matinee_client::Upload::new("film", film.len() as u64).rate_bps(MBIT).node("n2");
    cluster.client_at("n1").put(upload, &film[..]).await.unwrap();
    assert!(read_all(cluster.client_at("n2").get("film").await).await.unwrap() == film);
}
