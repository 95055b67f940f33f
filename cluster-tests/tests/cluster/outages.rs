//! Lines that go, shrink or were never as wide as the link, and players who make admission hard.

use std::time::Duration;

use cluster_tests::{Cluster, Line, Lines, PATIENCE, Plan, read_all, until};
use matinee_client::{ErrorKind, Limit, NodeState};
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::{MB, MBIT};

const LINE: Line = Line::with_round_trip_ms(40).rate_bps(10 * MBIT).queue_ms(200);

/// The coordinator and `n1` are on shore, and `n2` is on a ship at the far end of `line`.
async fn shore_and_ship(line: Line, settings: &str) -> Option<(Lines, Cluster)> {
    let lines = Lines::between(&["shore", "ship"])?;
    lines.set("ship", line);
    let cluster =
        Plan::new(2, "", &format!("--copies 1 {settings}")).across(&lines, &[("n2", "ship")]).start().await;
    Some((lines, cluster))
}

/// Sends a request by hand, so that the test decides when it is dropped and how it is read.
async fn request(cluster: &Cluster, node: &str, path: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(cluster.url(node).trim_start_matches("http://")).await.unwrap();
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: a\r\n{headers}\r\n").as_bytes()).await.unwrap();
    stream
}

async fn head_of(stream: &mut TcpStream) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
    String::from_utf8(head).unwrap()
}

#[tokio::test]
async fn viewers_outlast_an_outage_on_the_connections_that_they_have() {
    // Under `lru` they read from a copy that their own stream fills.
    let outlast = async |policy: &str| {
        let Some((lines, cluster)) = shore_and_ship(LINE, &format!("--policy {policy} --link 2Mbit")).await
        else {
            return;
        };
        let (one, other) =
            (cluster.put("one", MB, MBIT, "n1").await, cluster.put("other", MB, MBIT, "n1").await);
        let mut viewer = cluster.watch("one", "n2", &one).await;
        let mut player = request(&cluster, "n2", "/v/other", "").await;
        assert!(head_of(&mut player).await.starts_with("HTTP/1.1 200"));
        viewer.goes_on(1).await;

        // That is longer than a search for another source, and than a quiet player keeps its grant.
        lines.set("ship", Line::DEAD);
        sleep(Duration::from_secs(30)).await;
        assert!(viewer.bytes() < one.len(), "it had everything before the line went");
        lines.set("ship", LINE);

        let mut body = vec![0; other.len()];
        timeout(PATIENCE, player.read_exact(&mut body)).await.unwrap().unwrap();
        viewer.finishes().await;
        assert!(body == other && viewer.failovers() == 0, "under {policy}");
    };
    tokio::join!(outlast("static"), outlast("lru"));
}

#[tokio::test]
async fn a_viewer_goes_on_after_a_pause_of_a_source_that_has_room_for_them_alone() {
    let cluster = Plan::new(2, "--bandwidth 3Mbit", "--policy static --copies 1").start().await;
    let film = cluster.put("film", MB, 2 * MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n2", &film).await;
    viewer.goes_on(1).await;

    // That is long enough for the home to look for another source, and too short for the first hold to end.
    cluster.freeze("n1");
    sleep(Duration::from_millis(2800)).await;
    cluster.thaw("n1");
    viewer.finishes().await;
}

#[tokio::test]
async fn a_copy_whose_viewer_leaves_while_its_source_is_gone_gives_its_grant_back() {
    let mut cluster = Plan::new(2, "", "--policy lru --copies 1").start().await;
    let film = cluster.put("film", 20 * MB, MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n2", &film).await;
    viewer.goes_on(1).await;

    cluster.kill("n1");
    drop(viewer);
    cluster.status_when("the link is free", |status| status.link.reserved_bps == 0).await;
}

#[tokio::test]
async fn a_client_whose_home_is_cut_off_goes_on_through_another_node() {
    let cluster = Plan::new(2, "", "--policy static --copies 1").start().await;
    let film = cluster.put("film", 2 * MB, MBIT, "n1").await;
    let mut viewer = cluster.watch("film", "n2", &film).await;
    viewer.goes_on(1).await;

    cluster.isolate("n2");
    viewer.finishes().await;
    assert_eq!(viewer.failovers(), 1);
}

#[tokio::test]
async fn on_a_line_that_has_shrunk_the_first_viewer_finishes_while_the_last_waits() {
    let Some((lines, cluster)) = shore_and_ship(LINE, "--policy static --link 9Mbit").await else { return };
    let (mut films, mut viewers) = (Vec::new(), Vec::new());
    for name in ["a", "b", "c", "d"] {
        films.push((name, cluster.put(name, 4 * MB, 2 * MBIT, "n1").await));
    }
    for (name, film) in &films {
        viewers.push(cluster.watch(name, "n2", film).await);
    }

    lines.set("ship", LINE.rate_bps(3 * MBIT));
    viewers[0].finishes().await;
    assert!(viewers[3].bytes() < 2 * MB, "the line was shared: {} bytes", viewers[3].bytes());

    lines.set("ship", LINE);
    for viewer in &mut viewers {
        viewer.finishes().await;
    }
}

#[tokio::test]
async fn a_line_that_has_been_measured_takes_no_more_than_it_carries_whatever_the_link_says() {
    let line = LINE.rate_bps(4 * MBIT);
    let Some((_, cluster)) = shore_and_ship(line, "--policy static --link 1Gbit").await else { return };
    let film = cluster.put("film", 4 * MB, MBIT / 2, "n1").await;
    cluster.put("too-fast", MB, 4 * MBIT, "n1").await;

    let ship = cluster.client_at("n2");
    let _first = cluster.watch("film", "n2", &film).await;
    assert!(read_all(ship.get("film").await).await.unwrap() == film);
    let refused = ship.play("too-fast", 0).await.unwrap_err();
    assert!(
        matches!(refused.kind(), ErrorKind::Refused(refusal) if refusal.limit == Limit::Downlink),
        "{refused}"
    );
    cluster.watch("film", "n2", &film).await.goes_on(1).await;
}

#[tokio::test]
async fn a_player_that_drops_its_request_during_admission_and_asks_again_has_one_grant() {
    let far = Line::with_round_trip_ms(400);
    let Some((_, cluster)) = shore_and_ship(far, "--policy static --link 1.5Mbit").await else { return };
    let film = cluster.put("film", 20 * MB, MBIT, "n1").await;

    // A conditional request is looked up first, and admitted in the second round trip. It is dropped then, when
    // its successor is about to ask too, on a link that would grant both. One for the whole title is taken for a
    // second person, and one for a range takes over the answer that is on its way.
    let (whole, range) = ("If-None-Match: \"x\"\r\n", "If-None-Match: \"x\"\r\nRange: bytes=0-9999999\r\n");
    for (viewer, headers, overlap_ms) in [(1, "", 0), (2, whole, 350), (3, range, 350)] {
        cluster.shell.run(&format!("set link {viewer}.5Mbit")).await.ok();
        let path = format!("/v/film?viewer={viewer}");
        let first = request(&cluster, "n2", &path, headers).await;
        sleep(Duration::from_millis(150)).await;
        let mut second = request(&cluster, "n2", &path, headers).await;
        sleep(Duration::from_millis(overlap_ms)).await;
        drop(first);

        assert!(head_of(&mut second).await.starts_with("HTTP/1.1 20"), "viewer {viewer} was refused");
        let mut body = vec![0; 300_000];
        second.read_exact(&mut body).await.unwrap();
        assert!(film.starts_with(&body));
        assert_eq!(cluster.client().status().await.unwrap().link.reserved_bps, MBIT, "viewer {viewer}");

        drop(second);
        cluster.status_when("the grant is given back", |status| status.link.reserved_bps == 0).await;
    }
}

#[tokio::test]
async fn a_second_player_at_one_address_that_asks_for_every_byte_is_refused_on_a_link_for_one() {
    let cluster = Plan::new(2, "", "--policy static --copies 1 --link 4Mbit").start().await;
    let film = cluster.put("film", 40 * MB, 4 * MBIT, "n1").await;

    // A node takes a response that has stood still for a second to be over, and waits a second for one to end. A busy
    // machine can cause either, so the scene is played again, by another player, if it goes otherwise.
    let mut outcomes = Vec::new();
    for player in 0..3 {
        let headers = format!("User-Agent: player-{player}\r\nRange: bytes=0-\r\n");
        let mut first = request(&cluster, "n2", "/v/film", &headers).await;
        assert!(head_of(&mut first).await.starts_with("HTTP/1.1 206"));
        let reading = tokio::spawn(async move { tokio::io::copy(&mut first, &mut tokio::io::sink()).await });
        let second = head_of(&mut request(&cluster, "n2", "/v/film", &headers).await).await;

        // One player that starts again from the beginning has dropped its first response, or is about to.
        let mut again = request(&cluster, "n2", "/v/film", &headers).await;
        reading.abort();
        let restart = head_of(&mut again).await;
        if second.starts_with("HTTP/1.1 503") && restart.starts_with("HTTP/1.1 206") {
            return assert_eq!(again.read_u8().await.unwrap(), film[0]);
        }

        outcomes.push((second, restart));
        drop(again);
        cluster.status_when("the grant is given back", |status| status.link.reserved_bps == 0).await;
    }
    panic!("{outcomes:#?}");
}

/// The answer to a `HEAD` of the film, with no redirect followed. `None` if the node has gone.
async fn head_from(cluster: &Cluster, node: &str, headers: &str) -> Option<String> {
    let mut stream = TcpStream::connect(cluster.url(node).trim_start_matches("http://")).await.ok()?;
    let request = format!("HEAD /v/film HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{headers}\r\n");
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut head = String::new();
    stream.read_to_string(&mut head).await.ok()?;
    head.ends_with("\r\n\r\n").then_some(head)
}

/// What `n1` says to a player once it is stopping, if `n2` has just had `signal` and the roster still has it as up.
/// The cluster is started anew if the roster was not yet full, or `n1` had gone before it could be asked.
async fn answer_of_a_stopping_node(nodes: usize, signal: Signal, headers: &str) -> (Cluster, String) {
    for _ in 0..5 {
        let settings = format!("--policy static --copies {nodes}");
        let cluster = Plan::new(nodes, "--trusted-proxy 127.0.0.0/8", &settings).start().await;
        cluster.put("film", 20 * MB, MBIT, "n1").await;

        // An open response keeps a node running for a moment.
        let mut players = Vec::new();
        for node in ["n1", "n2"] {
            let mut player = request(&cluster, node, "/v/film", "").await;
            assert!(head_of(&mut player).await.starts_with("HTTP/1.1 200"));
            players.push(player);
        }

        // With no leader, the roster stays as it is, and a node's status shows it.
        cluster.coordinators().iter().for_each(|coordinator| cluster.freeze(coordinator));
        let roster = until("n1 has lost the leader", async || {
            cluster.client_at("n1").status().await.ok().filter(|status| status.leader.is_none())
        })
        .await;
        if roster.nodes.iter().filter(|node| node.state == NodeState::Up).count() < nodes {
            continue;
        }

        let stop = async |node: &str, signal| {
            cluster.signal(node, signal);
            until("it takes no more players", async || match head_from(&cluster, node, headers).await {
                Some(head) if head.starts_with("HTTP/1.1 200") => None,
                answer => Some(answer),
            })
            .await
        };
        stop("n2", signal).await;
        if let Some(head) = stop("n1", Signal::TERM).await {
            return (cluster, head);
        }
    }
    panic!("n1 never answered while it was stopping");
}

#[tokio::test]
async fn a_node_that_is_stopping_sends_players_to_one_that_is_up() {
    let (cluster, head) = answer_of_a_stopping_node(3, Signal::KILL, "").await;
    let port = cluster.url("n3").rsplit(':').next().unwrap().to_owned();
    assert!(head.starts_with("HTTP/1.1 307") && head.contains(&format!(":{port}/v/film")), "{head}");
}

#[tokio::test]
async fn a_node_that_is_stopping_sends_no_player_to_one_that_is_stopping_too() {
    let (_cluster, head) = answer_of_a_stopping_node(2, Signal::TERM, "").await;
    assert!(head.starts_with("HTTP/1.1 503"), "{head}");
}

#[tokio::test]
async fn a_node_that_is_stopping_leaves_it_to_a_proxy_to_try_the_next() {
    let (_cluster, head) = answer_of_a_stopping_node(3, Signal::KILL, "X-Forwarded-For: 192.0.2.1\r\n").await;
    assert!(head.starts_with("HTTP/1.1 503"), "{head}");
}
