//! The timetables and quotas of a site's line. `model::site` has the tests across midnight and with wrong clocks.

use std::time::Duration;

use cluster_tests::{Line, Plan, noise, until};
use jiff::{Timestamp, ToSpan};
use matinee_client::{ErrorKind, Limit, Upload};
use tokio::time::sleep;

use crate::sites::{LINE, Ship};
use crate::{MB, MBIT};

/// A zone in which it is about noon, so that no day ends during a test.
fn zone_at_noon() -> String {
    let hour: i32 = Timestamp::now().strftime("%-H").to_string().parse().unwrap();
    format!("Etc/GMT{:+}", hour - 12)
}

async fn quota_left(ship: &Ship) -> u64 {
    let metrics = async || {
        let text = cluster_tests::http::get(&format!("{}/metrics", ship.cluster.url("n2")), &[]).await.text();
        text.lines().find_map(|line| line.strip_prefix("matinee_line_quota_left_bytes ")?.parse::<f64>().ok())
    };
    until("the ship has a quota", metrics).await as u64
}

#[tokio::test]
async fn the_meter_counts_what_crosses_to_within_5_percent_and_outlives_a_restart() {
    let Some(mut ship) = Ship::launch(LINE.loss(0.005), "--policy static").await else { return };
    ship.run(&format!("line n2 --quota 1GB/month --zone {}", zone_at_noon())).await.ok();
    let (film, log) = (ship.cluster.put("film", 6 * MB, 4 * MBIT, "n1").await, noise("log", MB));
    assert!(ship.get("film").await.body == film);
    ship.cluster.client_at("n2").put(Upload::new("log", MB as u64).rate_bps(MBIT), &log[..]).await.unwrap();

    let (counted, crossed) = (1_000_000_000 - quota_left(&ship).await, ship.bytes_crossed());
    println!("{counted} bytes counted, {crossed} crossed");
    assert!(counted.abs_diff(crossed) < crossed / 20, "{counted} bytes counted, {crossed} crossed");

    ship.lines.set("ship", Line::DEAD);
    ship.cluster.stop("n2").await;
    ship.cluster.restart("n2");
    ship.finds_no_leader().await;
    assert!(quota_left(&ship).await <= 1_000_000_000 - counted);
}

#[tokio::test]
async fn as_a_quota_runs_out_filling_stops_and_then_new_viewers_and_what_is_here_plays_on() {
    let Some(ship) = Ship::launch(LINE, "--policy static --link 12Mbit").await else { return };
    let here = ship.cluster.put("a", 500_000, MBIT, "n1").await;
    ship.cluster.put("b", 20 * MB, MBIT, "n1").await;
    let last = ship.cluster.put("last", 3 * MB, 4 * MBIT, "n1").await;
    ship.cluster.put("refused", 1000, MBIT, "n1").await;
    ship.run(&format!("line n2 --quota 10MB/day --zone {}", zone_at_noon())).await.ok();
    ship.run("pin a --at n2").await.ok();
    ship.comes_to_hold(&["a"]).await;
    ship.run("pin b --at n2").await.ok();

    until("filling has had its share", async || (quota_left(&ship).await <= 2_000_000).then_some(())).await;
    sleep(Duration::from_secs(3)).await;
    assert!(quota_left(&ship).await > 500_000, "filling went on: {} are left", quota_left(&ship).await);
    let pins = ship.cluster.client_at("n2").pins().await.unwrap();
    assert!(pins[1].eta_s.is_some_and(|eta_s| eta_s > 24.0 * 3600.0), "{pins:?}");

    // Whoever has been admitted is never cut short.
    // A busy machine may have made the line seem too thin for a moment.
    let admitted = until("a viewer is let in", async || {
        Some(ship.get("last").await).filter(|reply| reply.status != 503)
    });
    assert!(admitted.await.body == last);
    let refusal = ship.cluster.client_at("n2").play("refused", 0).await.map(drop).unwrap_err();
    assert!(matches!(refusal.kind(), ErrorKind::Refused(own) if own.limit == Limit::Quota), "{refusal}");
    assert!(ship.get("refused").await.text().contains("the quota of n2 has run out"));
    assert!(ship.get("a").await.body == here);
    let is_spent = |status: &matinee_client::Status| status.nodes[1].line.quota_left_bytes == Some(0);
    ship.cluster.status_when("the leader knows", is_spent).await;

    ship.run("line n2 --quota none").await.ok();
    until("viewers are let in", async || (ship.get("refused").await.status == 200).then_some(())).await;
}

#[tokio::test]
async fn a_window_holds_back_filling_and_a_timetable_limits_admission() {
    let mut plan = Plan::new(2, "", "--policy lru --copies 1");
    plan.nodes[1] = "--edge".into();
    let cluster = plan.start().await;
    let film = cluster.put("film", 300_000, 4 * MBIT, "n1").await;
    cluster.put("pinned", 300_000, MBIT, "n1").await;
    let in_hours = |hours: i32| (Timestamp::now() + hours.hours()).strftime("%R").to_string();
    let set = async |rules: String| cluster.shell.run(&format!("line n2 --zone UTC {rules}")).await.ok();

    set(format!("--fill {}-{} --downlink {0}=9Mbit,{1}=3Mbit", in_hours(2), in_hours(4))).await;
    cluster
        .status_when("the rate holds", |status| status.nodes[1].downlink.capacity_bps == Some(3 * MBIT))
        .await;
    let refusal = cluster.client_at("n2").play("film", 0).await.map(drop).unwrap_err();
    assert!(matches!(refusal.kind(), ErrorKind::Refused(own) if own.limit == Limit::Downlink), "{refusal}");

    set("--downlink 9Mbit".into()).await;
    cluster
        .status_when("the rate holds", |status| status.nodes[1].downlink.capacity_bps == Some(9 * MBIT))
        .await;
    let eta_s = cluster.shell.run("pin pinned --at n2 --json").await.json()[0]["eta_s"].as_f64().unwrap();
    assert!((6900.0..7300.0).contains(&eta_s), "{eta_s}");
    for _ in 0..3 {
        cluster.watch("film", "n2", &film).await.finishes().await;
    }
    assert_eq!(cluster.holders("pinned").await, ["n1"]);

    set(format!("--fill {}-{}", in_hours(-1), in_hours(1))).await;
    until("it fills", async || (cluster.holders("pinned").await == ["n1", "n2"]).then_some(())).await;

    for (rule, cause) in [
        ("--fill 25:00-06:00", "25:00"),
        ("--quota 5GB/week", "5GB/week"),
        ("--downlink 08:00=fast", "fast"),
        ("--zone Europe/Atlantis", "Europe/Atlantis"),
    ] {
        cluster.shell.run(&format!("line n2 {rule}")).await.fails(2, cause);
    }
}
