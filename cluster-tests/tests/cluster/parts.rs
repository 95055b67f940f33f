//! What a home keeps of titles that it does not hold, what it fetches ahead, and what viewers then share.

use std::time::Duration;

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Viewer, http, noise, read_all, until};
use matinee_client::{ErrorKind, RenditionKind, Route, Setting, Upload};
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use crate::{MB, MBIT};

/// A viewing that starts here is a seek, and so makes no replica of the title.
const SEEK: usize = 100_000;

/// The video that has come to `node` from other nodes since it started.
async fn fetched(cluster: &Cluster, node: &str) -> usize {
    let page = http::get(&format!("{}/metrics", cluster.url(node)), &[]).await.text();
    let count =
        |name| page.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<usize>().ok()).unwrap();
    count("matinee_fetched_bytes_total") - count("matinee_refetched_bytes_total")
}

async fn play_from_seek(cluster: &Cluster, name: &str) -> Vec<u8> {
    read_all(cluster.client_at("n2").play(name, SEEK as u64).await).await.unwrap()
}

async fn watch_from(cluster: &Cluster, name: &str, film: &Bytes, offset: usize) -> Viewer {
    Viewer::watch(
        cluster.client_at("n2").play_steady(name, offset as u64).await.unwrap(),
        film.slice(offset..),
    )
}

fn bytes_on_disks(cluster: &Cluster, node: &str) -> usize {
    use std::os::unix::fs::MetadataExt;
    let files = cluster.disks(node).into_iter().flat_map(walkdir::WalkDir::new).flatten();
    let files = files.filter_map(|file| file.metadata().ok()).filter(|file| file.is_file());
    files.map(|file| file.blocks() as usize * 512).sum()
}

#[tokio::test]
async fn viewers_of_one_title_at_one_home_take_each_byte_across_once_on_a_link_for_one() {
    let cluster = Plan::new(2, "", "--copies 1 --link 2Mbit").start().await;
    let film = cluster.put("film", 3 * MB, 2 * MBIT, "n1").await;
    let mut first = watch_from(&cluster, "film", &film, SEEK).await;
    first.goes_on(200_000).await;

    let mut others =
        [watch_from(&cluster, "film", &film, SEEK).await, watch_from(&cluster, "film", &film, SEEK).await];
    assert_eq!([first.route, others[0].route, others[1].route], [Route::Remote, Route::Local, Route::Local]);
    assert_eq!(cluster.events("refusal").await, []);

    // Its grant passes to those who were counting on it.
    drop(first);
    for viewer in &mut others {
        viewer.finishes().await;
    }
    assert_eq!(fetched(&cluster, "n2").await, film.len() - SEEK);
    assert_eq!(cluster.holders("film").await, ["n1"]);
}

#[tokio::test]
async fn a_viewer_who_seeks_away_leaves_the_grant_to_one_who_follows_and_has_to_ask() {
    let seek_away = async |policy: &str| {
        let cluster = Plan::new(2, "", &format!("--copies 1 --link 1Mbit --policy {policy}")).start().await;
        let film = cluster.put("film", 30 * MB, MBIT, "n1").await;
        let mut leader = http::open(&cluster.url("n2"), "/v/film?viewer=a", "bytes=0-").await;
        leader.read_exact(&mut vec![0; 300_000]).await.unwrap();
        let mut follower = cluster.watch("film", "n2", &film).await;
        assert_eq!(follower.route, Route::Local);

        drop(leader);
        let seek =
            http::get(&format!("{}/v/film?viewer=a", cluster.url("n2")), &[("range", "bytes=29000000-")])
                .await;
        assert_eq!(seek.status, 503, "under {policy}");
        assert!(seek.text().contains("the link is full"));
        let fetched_by_then = fetched(&cluster, "n2").await;
        follower.goes_on(fetched_by_then.saturating_sub(follower.bytes()) + 200_000).await;
    };
    tokio::join!(seek_away("demand"), seek_away("lru"));
}

#[tokio::test]
async fn a_viewer_plays_on_from_a_lead_while_the_source_is_gone_and_then_needs_no_grant() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static").start().await;
    let film = cluster.put("film", 5 * MB, MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n2", &film).await;
    cluster.status_when("the grant has shrunk", |status| status.link.reserved_bps < MBIT).await;
    cluster.status_when("the rest is here", |status| status.link.reserved_bps == 0).await;
    assert!(viewer.bytes() < film.len() - MB, "it was no lead: {} bytes had been played", viewer.bytes());

    cluster.isolate("n1");
    viewer.finishes().await;
    assert_eq!(fetched(&cluster, "n2").await, film.len());
    // Under this policy, nothing is kept for later viewers.
    until("the parts have gone", async || (bytes_on_disks(&cluster, "n2") < MB / 2).then_some(())).await;
}

#[tokio::test]
async fn with_no_ahead_only_what_keeps_the_line_busy_is_fetched_in_front_of_a_viewer() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --ahead 0s").start().await;
    let film = cluster.put("film", 30 * MB, 4 * MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n2", &film).await;
    viewer.goes_on(4 * MB).await;
    let fetched = fetched(&cluster, "n2").await;
    assert!(fetched < viewer.bytes() + 4 * MB, "{fetched} bytes were fetched");
    assert_eq!(cluster.client().status().await.unwrap().link.reserved_bps, 4 * MBIT);
}

#[tokio::test]
async fn a_scanner_that_leaves_at_once_costs_under_four_seconds_beyond_what_it_read() {
    let cluster = Plan::new(2, "", "--copies 1").start().await;
    let (rate_bps, read) = (4 * MBIT, 50_000);
    cluster.put("film", 30 * MB, rate_bps, "n1").await;

    let mut scanner = http::open(&cluster.url("n2"), "/v/film", "bytes=0-").await;
    scanner.read_exact(&mut vec![0; read]).await.unwrap();
    drop(scanner);
    cluster.status_when("the grant is back", |status| status.link.reserved_bps == 0).await;
    let fetched = fetched(&cluster, "n2").await;
    assert!(fetched <= read + 4 * rate_bps as usize / 8, "{fetched} bytes were fetched");
}

#[tokio::test]
async fn parts_outlive_a_restart_and_are_never_served_once_their_title_is_replaced_or_deleted() {
    let mut cluster = Plan::new(2, "", "--copies 1").start().await;
    let mut films = Vec::new();
    for name in ["kept", "replaced", "deleted"] {
        films.push(cluster.put(name, 3 * MB, 8 * MBIT, "n1").await);
        play_from_seek(&cluster, name).await;
    }
    cluster.stop("n2").await;
    assert!(bytes_on_disks(&cluster, "n2") > 8 * MB);

    let new = noise("new", 3 * MB);
    let at_source = cluster.client_at("n1");
    at_source
        .put(Upload::new("replaced", new.len() as u64).rate_bps(8 * MBIT).node("n1"), &new[..])
        .await
        .unwrap();
    at_source.delete("deleted").await.unwrap();
    cluster.restart("n2");
    cluster.ready().await;
    until("their parts have gone", async || (bytes_on_disks(&cluster, "n2") < 4 * MB).then_some(())).await;

    assert!(play_from_seek(&cluster, "kept").await == films[0][SEEK..]);
    assert_eq!(fetched(&cluster, "n2").await, 0);
    assert!(play_from_seek(&cluster, "replaced").await == new[SEEK..]);
    let deleted = cluster.client_at("n2").play("deleted", SEEK as u64).await.unwrap_err();
    assert_eq!(deleted.kind(), &ErrorKind::NoSuchTitle);

    // The same while the node is running.
    at_source.delete("kept").await.unwrap();
    assert_eq!(
        http::get(&format!("{}/v/kept", cluster.url("n2")), &[("range", "bytes=200000-")]).await.status,
        404
    );
    until("its parts have gone", async || (bytes_on_disks(&cluster, "n2") < 4 * MB).then_some(())).await;
}

#[tokio::test]
async fn parts_that_are_damaged_on_the_disks_are_fetched_again() {
    let mut cluster = Plan::new(2, "", "--copies 1").start().await;
    let film = cluster.put("film", 3 * MB, 8 * MBIT, "n1").await;
    play_from_seek(&cluster, "film").await;
    cluster.stop("n2").await;

    let files = cluster.disks("n2").into_iter().flat_map(walkdir::WalkDir::new).flatten();
    for file in
        files.filter(|file| file.metadata().is_ok_and(|file| file.is_file() && file.len() > MB as u64))
    {
        let mut bytes = std::fs::read(file.path()).unwrap();
        // The header stays sound, so the damage is found only when a viewer comes to it.
        (MB..bytes.len()).step_by(100_000).for_each(|offset| bytes[offset] ^= 1);
        std::fs::write(file.path(), bytes).unwrap();
    }
    cluster.restart("n2");
    cluster.ready().await;
    assert!(play_from_seek(&cluster, "film").await == film[SEEK..]);
    assert!(fetched(&cluster, "n2").await > 0);
}

#[tokio::test]
async fn parts_give_way_to_a_put_and_a_node_with_no_room_still_relays() {
    let nodes = ["", "--storage 4MB"].map(String::from).into();
    let cluster = Plan { nodes, ..Plan::new(0, "", "--copies 1") }.start().await;
    let film = cluster.put("film", 6 * MB, 8 * MBIT, "n1").await;
    play_from_seek(&cluster, "film").await;
    until("parts fill the room", async || (bytes_on_disks(&cluster, "n2") > 3 * MB).then_some(())).await;

    let other = cluster.put("other", 4 * MB, 8 * MBIT, "n2").await;
    assert_eq!(cluster.holders("other").await, ["n2"]);
    assert!(play_from_seek(&cluster, "film").await == film[SEEK..]);
    assert!(read_all(cluster.client_at("n2").get("other").await).await.unwrap() == other);
}

/// Eight seconds at 12 Mbit/s and at 600 kbit/s, in segments of a second.
async fn put_ladder(cluster: &Cluster) -> Vec<(String, Bytes)> {
    let mut files = vec![("master.m3u8".to_owned(), Bytes::from_static(b"#EXTM3U\n"))];
    for segment in 0..8 {
        for (rendition, size) in [("high", 1_500_000), ("low", 75_000)] {
            let path = format!("{rendition}/{segment}.ts");
            files.push((path.clone(), noise(&path, size)));
        }
    }
    let sizes = files.iter().map(|(path, bytes)| (path.clone(), bytes.len() as u64));
    let upload = Upload::folder("film", "master.m3u8", sizes)
        .rate_bps(12 * MBIT)
        .rendition(RenditionKind::Video, 12 * MBIT, (1..17).step_by(2))
        .rendition(RenditionKind::Video, 600_000, (2..17).step_by(2))
        .node("n1");
    let content = files.iter().map(|(_, bytes)| &bytes[..]).collect::<Vec<_>>().concat();
    cluster.client().put(upload, &content[..]).await.unwrap();
    files
}

#[tokio::test]
async fn viewers_of_a_ladder_are_granted_the_rendition_that_fits_and_step_up_on_what_is_spare() {
    let cluster = Plan::new(2, "", "--copies 1 --policy static --link 3Mbit --ahead 0s").start().await;
    let files = put_ladder(&cluster).await;
    let get = async |viewer: u32, path: &str| {
        let reply = http::get(&format!("{}/v/film/{path}?viewer={viewer}", cluster.url("n2")), &[]).await;
        let (_, bytes) = files.iter().find(|(own, _)| own == path).unwrap();
        assert!(reply.status != 200 || reply.body == *bytes, "{path}");
        reply.status
    };
    // Players keep their grants for as long as they keep asking.
    let keep_playing = async |viewers: std::ops::Range<u32>, path: &str| loop {
        futures::future::join_all(viewers.clone().map(|viewer| get(viewer, path))).await;
        sleep(Duration::from_millis(100)).await;
    };

    let five_fit = async {
        cluster.status_when("five have grants", |status| status.link.reserved_bps == 3 * MBIT).await;
        assert_eq!(get(5, "master.m3u8").await, 503);
    };
    tokio::select! { () = five_fit => {}, () = keep_playing(0..5, "low/0.ts") => {} }

    // With no room for a step up, it keeps what it has, and is lent the rest.
    cluster.status_when("they have left", |status| status.link.reserved_bps == 0).await;
    assert_eq!((get(6, "master.m3u8").await, get(6, "high/0.ts").await), (200, 200));
    assert_eq!(cluster.client().status().await.unwrap().link.reserved_bps, 600_000);

    cluster.client().set(Setting::Link(Some(13 * MBIT))).await.unwrap();
    let stepped_up = cluster.status_when("it has stepped up", |status| status.link.reserved_bps == 12 * MBIT);
    tokio::select! { _ = stepped_up => {}, () = keep_playing(6..7, "high/1.ts") => {} }
}

#[tokio::test]
async fn only_the_rendition_that_is_played_crosses_and_the_next_viewer_needs_no_link() {
    let cluster = Plan::new(2, "", "--copies 1 --link 3Mbit").start().await;
    let files = put_ladder(&cluster).await;
    let played: Vec<_> = files.iter().filter(|(path, _)| !path.starts_with("high")).collect();
    let play = async |viewer: &str| {
        for (path, bytes) in &played {
            let reply = http::get(&format!("{}/v/film/{path}?viewer={viewer}", cluster.url("n2")), &[]).await;
            assert!(reply.body == *bytes, "{path}: {}", reply.status);
        }
        fetched(&cluster, "n2").await
    };

    let once = play("first").await;
    assert!(once < 8 * 75_000 + 2000, "{once} bytes were fetched");
    cluster.client().set(Setting::Link(Some(100_000))).await.unwrap();
    assert_eq!(play("second").await, once);
}

#[tokio::test]
async fn a_local_viewer_of_a_ladder_is_charged_the_rendition_that_they_play() {
    let cluster = Plan::new(1, "--bandwidth 13Mbit", "").start().await;
    put_ladder(&cluster).await;
    for (path, rate_bps) in [("low/0.ts", 600_000), ("high/1.ts", 12 * MBIT), ("low/2.ts", 600_000)] {
        until("it is charged for that", async || {
            assert_eq!(http::get(&format!("{}/v/film/{path}", cluster.url("n1")), &[]).await.status, 200);
            (cluster.client().status().await.unwrap().nodes[0].bandwidth.reserved_bps == rate_bps)
                .then_some(())
        })
        .await;
    }
}
