//! Video across lines with real delay, queues and loss.
//!
//! These assert what arrives and how many bytes it took. How fast is the benchmark's business.

use cluster_tests::{Cluster, Line, Lines, PATIENCE, Plan, noise, read_all, until};
use futures::future::join_all;
use matinee_client::Route;
use serde_json::Value;
use tokio::time::timeout;

use crate::{MB, MBIT};
use cluster_tests::ffmpeg;

const SAMPLE: &str = "/usr/share/forensics-samples/original-files/movie2/movie-hello.mp4";
/// For a node that must fetch whatever its viewers ask for.
const NO_ROOM: &str = "--storage 1kB";
/// A sender fills its queue at once, and whatever is sent next waits 2 s behind that.
const THIN: Line = Line::with_round_trip_ms(100).rate_bps(500_000).queue_ms(2000);

/// The coordinator and `n1` are on shore. `n2` is on a ship at the far end of `line`, with `ship_flags`.
async fn shore_and_ship(line: Line, ship_flags: &str, settings: &str) -> Option<(Lines, Cluster)> {
    let lines = Lines::between(&["shore", "ship"])?;
    lines.set("ship", line);
    let nodes = ["", ship_flags].map(String::from).into();
    let plan = Plan { nodes, ..Plan::new(0, "", &format!("--policy static --copies 1 {settings}")) };
    let cluster = plan.across(&lines, &[("n2", "ship")]).start().await;
    Some((lines, cluster))
}

#[tokio::test]
async fn ffmpeg_plays_and_seeks_in_a_real_video_across_a_satellite_line() {
    let line = Line::with_round_trip_ms(650).rate_bps(20 * MBIT).loss(0.005);
    let Some((_, cluster)) = shore_and_ship(line, NO_ROOM, "--link 18Mbit").await else { return };

    // Three times over, it is 25 s long. One connection would take minutes to carry that on this line.
    let shore = cluster.shell_at("shore");
    ffmpeg(&shore, &format!("-stream_loop 2 -i {SAMPLE} -c copy -movflags faststart film.mp4")).await;
    shore.run("put film.mp4 --node n1").await.ok();

    // The seek comes first, while the ship has seen nothing of the film.
    let (ship, url) = (cluster.shell_at("ship"), format!("{}/v/film.mp4", cluster.url("n2")));
    for (before, after) in [("-ss 20", "-t 1"), ("", "")] {
        let frames = async |input: &str| {
            ffmpeg(&ship, &format!("{before} -i {input} {after} -an -s 64x36 -f framemd5 -")).await
        };
        let expected = frames("film.mp4").await;
        assert!(expected.lines().count() > 25);
        assert_eq!(timeout(PATIENCE, frames(&url)).await.expect("the video is far too slow"), expected);
    }
}

#[tokio::test]
async fn a_put_from_a_client_behind_a_thin_line_with_a_long_queue_completes() {
    let Some(lines) = Lines::between(&["shore", "laptop"]) else { return };
    lines.set("laptop", THIN);
    let cluster = Plan::new(1, "", "--copies 1").across(&lines, &[]).start().await;
    let film = noise("film", MB);
    cluster.shell.write("film", &film);

    let put = format!("put film --rate 1Mbit --server {}", cluster.url_from_afar("n1"));
    cluster.shell_at("laptop").run(&put).await.ok();
    assert!(read_all(cluster.client().get("film").await).await.unwrap() == film);

    let sent = lines.crossed("laptop").outwards as usize;
    assert!((film.len()..film.len() * 3 / 2).contains(&sent), "{sent} bytes crossed");
}

#[tokio::test]
async fn a_put_whose_second_copy_goes_behind_a_thin_line_with_a_long_queue_completes() {
    let Some((lines, mut cluster)) = shore_and_ship(THIN, "", "").await else { return };
    let film = noise("film", MB);
    cluster.shell.write("film", &film);

    cluster.shell_at("shore").run("put film --rate 1Mbit --copies 2 --node n1").await.ok();
    assert_eq!(cluster.holders("film").await, ["n1", "n2"]);
    let received = lines.crossed("ship").inwards as usize;
    assert!((film.len()..film.len() * 3 / 2).contains(&received), "{received} bytes crossed");

    cluster.kill("n1");
    assert!(read_all(cluster.client_at("n2").play("film", 0).await).await.unwrap() == film);
}

#[tokio::test]
async fn viewers_across_a_lossy_line_are_fed_over_several_connections_with_little_sent_twice() {
    // One connection carries under 2 Mbit/s on this line, and the viewers need 8.
    let line = Line::with_round_trip_ms(80).rate_bps(20 * MBIT).loss(0.01);
    let Some((lines, cluster)) = shore_and_ship(line, NO_ROOM, "--link 18Mbit").await else { return };
    let (names, size) = (["a", "b", "c", "d"], 2 * MB);

    let mut films = Vec::new();
    for name in names {
        films.push((name, cluster.put(name, size, 2 * MBIT, "n1").await));
    }

    let before = lines.crossed("ship").inwards;
    let mut viewers = join_all(films.iter().map(|(name, film)| cluster.watch(name, "n2", film))).await;
    for viewer in &mut viewers {
        viewer.finishes().await;
        assert_eq!((viewer.route, viewer.failovers()), (Route::Remote, 0));
    }

    // Headers take 4%. The rest is for handshakes, control traffic, and what is asked for a second time.
    let (crossed, delivered) = (lines.crossed("ship").inwards - before, (names.len() * size) as u64);
    assert!((delivered..delivered * 115 / 100).contains(&crossed), "{crossed} bytes crossed for {delivered}");

    // Neither a handshake nor the leader's messages come to this many bytes.
    let connections = lines.connections_into("ship", 50_000);
    assert!(connections > 1, "the video came over {connections} connection");
}

#[tokio::test]
async fn a_stream_survives_the_death_of_its_source_across_a_line() {
    let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
    lines.set("ship", Line::with_round_trip_ms(80).rate_bps(20 * MBIT).loss(0.001));
    let nodes = ["", "", NO_ROOM].map(String::from).into();
    let plan = Plan { nodes, ..Plan::new(0, "", "--policy static --link 2Mbit") };
    let mut cluster = plan.across(&lines, &[("n3", "ship")]).start().await;
    let film = cluster.put("film", 2 * MB, 2 * MBIT, "n1").await;

    let mut viewer = cluster.watch("film", "n3", &film).await;
    viewer.goes_on(1).await;
    let status = cluster
        .status_when("it streams", |status| status.nodes[..2].iter().any(|node| node.streams > 0))
        .await;
    let source = status.nodes.iter().find(|node| node.streams > 0).unwrap();
    cluster.kill(&source.name);
    assert!(lines.crossed("ship").inwards < film.len() as u64, "the source died with nothing left to send");

    viewer.finishes().await;
    assert_eq!(viewer.failovers(), 0);
}

#[tokio::test]
async fn status_shows_the_round_trip_and_the_capacity_of_a_line_that_is_thinner_than_the_link() {
    let line = Line::with_round_trip_ms(60).rate_bps(8 * MBIT).queue_ms(300);
    let Some((_, cluster)) = shore_and_ship(line, NO_ROOM, "--link 1Gbit").await else { return };
    let film = cluster.put("film", 8 * MB, MBIT, "n1").await;
    assert!(read_all(cluster.client_at("n2").get("film").await).await.unwrap() == film);

    let shown = until("the capacity is shown", async || {
        let status = cluster.shell_at("shore").run("status --json").await.json();
        let ship = &status["nodes"][1];
        assert!(ship["name"] == "n2" && ship["line"].is_object(), "no line is shown in {ship}");
        Some(ship["line"].clone()).filter(|shown| !shown["measured_downlink_bps"].is_null())
    })
    .await;

    assert!(shown["rtt_ms"].as_f64().is_some_and(|rtt_ms| (60.0..10_000.0).contains(&rtt_ms)), "{shown}");
    let measured_bps = shown["measured_downlink_bps"].as_u64();
    assert!(measured_bps > Some(0) && measured_bps <= line.rate_bps, "{shown}");
    assert_eq!(shown.get("quota_left_bytes"), Some(&Value::Null), "no quota is set");
}
