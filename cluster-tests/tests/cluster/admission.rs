//! Who is admitted, and what then crosses the link.

use std::time::{Duration, Instant};

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Viewer, http, read_all, until};
use matinee_client::{ErrorKind, Limit, Route, Setting};

use crate::{MB, MBIT};

/// Fifty seconds at 4 Mbit/s, on `n1` alone. Nothing is fetched ahead, so that grants stay as they are.
async fn stocked(node_flags: &str, link: &str) -> (Cluster, Bytes) {
    let settings = format!("--policy static --copies 1 --link {link} --ahead 0s");
    let cluster = Plan::new(2, node_flags, &settings).start().await;
    let film = cluster.put("film", 26 * MB, 4 * MBIT, "n1").await;
    (cluster, film)
}

/// Viewers who take all that they are lent. They start too far apart to share at once.
async fn admit(cluster: &Cluster, home: &str, count: usize, film: &Bytes) -> Vec<Viewer> {
    let mut viewers = Vec::new();
    for offset in (0..count).rev().map(|number| number * 2 * MB) {
        let stream = cluster.client_at(home).play("film", offset as u64).await.unwrap();
        viewers.push(Viewer::watch(stream, film.slice(offset..)));
    }
    viewers
}

/// It starts in front of every viewer, and so can follow none.
async fn limit_at(cluster: &Cluster, home: &str) -> Limit {
    match cluster.client_at(home).play("film", 24 * MB as u64).await.unwrap_err().kind() {
        ErrorKind::Refused(refusal) => refusal.limit,
        other => panic!("not a refusal: {other:?}"),
    }
}

/// The rate of whatever `count` counts, over `span` or a little more.
async fn rate_of(span: Duration, count: impl Fn() -> u64) -> f64 {
    let (began, before) = (Instant::now(), count());
    tokio::time::sleep(span).await;
    (count() - before) as f64 * 8.0 / began.elapsed().as_secs_f64()
}

#[tokio::test]
async fn a_link_of_four_streams_takes_four_and_refuses_the_fifth() {
    let (cluster, film) = stocked("", "16Mbit").await;
    let mut viewers = admit(&cluster, "n2", 4, &film).await;
    assert!(viewers.iter().all(|viewer| viewer.route == Route::Remote));

    assert_eq!(limit_at(&cluster, "n2").await, Limit::Link);
    cluster
        .shell
        .run(&format!("play film --server {}", cluster.url("n2")))
        .await
        .fails(3, "the link is full");
    let refused = http::get(&format!("{}/v/film", cluster.url("n2")), &[]).await;
    assert_eq!((refused.status, refused.header("retry-after")), (503, "5"));
    assert!(refused.text().contains("the link is full"));
    assert_eq!(cluster.events("refusal").await[0].figures["needed_bps"], 4e6);
    assert!(read_all(cluster.client_at("n1").play("film", 0).await).await.unwrap() == film);

    let crossing = rate_of(Duration::from_secs(10), || cluster.wires.bytes_between_nodes()).await;
    assert!(crossing <= 1.05 * 16e6, "{crossing} bit/s crossed");
    for viewer in &mut viewers {
        viewer.goes_on(200_000).await;
    }

    viewers.pop();
    until("the next gets in", async || cluster.client_at("n2").play("film", 0).await.ok()).await;
}

#[tokio::test]
async fn a_nodes_bandwidth_is_shared_by_its_own_viewers_and_remote_ones() {
    let (cluster, film) = stocked("--bandwidth 16Mbit", "unlimited").await;
    let mut viewers = admit(&cluster, "n1", 2, &film).await;
    viewers.extend(admit(&cluster, "n2", 2, &film).await);

    assert_eq!(limit_at(&cluster, "n1").await, Limit::Bandwidth);
    assert_eq!(limit_at(&cluster, "n2").await, Limit::Bandwidth);
    // The remote viewers may come to share, and then get more between them than n1 sends.
    let local = || viewers[..2].iter().map(|viewer| viewer.bytes() as u64).sum::<u64>();
    let served = rate_of(Duration::from_secs(10), || local() + cluster.wires.bytes_between_nodes()).await;
    assert!(served <= 1.05 * 16e6, "{served} bit/s were served");

    viewers.pop();
    until("the next gets in", async || cluster.client_at("n1").play("film", 0).await.ok()).await;
}

#[tokio::test]
async fn a_sites_own_line_limits_what_it_sends_and_receives() {
    for (flag, limit) in [("--uplink", Limit::Uplink), ("--downlink", Limit::Downlink)] {
        let (cluster, film) = stocked(&format!("{flag} 9Mbit"), "unlimited").await;
        let _viewers = admit(&cluster, "n2", 2, &film).await;
        assert_eq!(limit_at(&cluster, "n2").await, limit);
    }
}

#[tokio::test]
async fn what_is_lent_to_viewers_and_downloads_stays_within_the_link() {
    let (cluster, film) = stocked("", "16Mbit").await;
    let mut viewers = admit(&cluster, "n2", 1, &film).await;
    let other = cluster.put("other", 20 * MB, 4 * MBIT, "n1").await;
    viewers.push(Viewer::watch(cluster.client_at("n2").get("other").await.unwrap(), other));

    let crossing = rate_of(Duration::from_secs(10), || cluster.wires.bytes_between_nodes()).await;
    assert!(crossing <= 1.05 * 16e6, "{crossing} bit/s crossed");
    assert!(viewers[1].bytes() > 0, "a download has no grant, so all that it got was lent");
    assert_eq!(cluster.client().status().await.unwrap().link.reserved_bps, 4 * MBIT);
}

#[tokio::test]
async fn a_lowered_link_keeps_its_viewers_and_takes_no_more_until_they_fit() {
    let (cluster, film) = stocked("", "16Mbit").await;
    let mut viewers = admit(&cluster, "n2", 3, &film).await;
    cluster.shell.run("set link 8Mbit").await.ok();

    assert!(cluster.shell.run("status").await.text().contains("over by 4 Mbit/s"));
    viewers[0].goes_on(200_000).await;
    viewers.pop();
    cluster.status_when("one has left", |status| status.link.reserved_bps == 8 * MBIT).await;
    assert_eq!(limit_at(&cluster, "n2").await, Limit::Link);

    cluster.client().set(Setting::Link(None)).await.unwrap();
    admit(&cluster, "n2", 3, &film).await;
}
