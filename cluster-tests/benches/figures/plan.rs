//! Five real nodes beside the planner, on the same requests.

use cluster_tests::{Cluster, Plan, http};
use futures::future::join_all;

/// A live copy grows by whole pieces and a planned one smoothly, so each title is many pieces long.
const TITLE_KBIT: u64 = 16_000;
/// A run lasts for this many titles.
const LENGTHS: u64 = 8;

pub async fn measure(length_s: u64) {
    for policy in ["threshold", "demand"] {
        join_all((1..=3).map(|seed| compare(policy, seed, length_s))).await;
    }
}

async fn compare(policy: &str, seed: u64, length_s: u64) {
    let (kbit, duration_s) = (TITLE_KBIT / length_s, LENGTHS * length_s);
    let node = format!("--bandwidth {}kbit --storage {}kB", 20 * kbit, 14 * kbit * length_s / 8);
    let settings = format!("--policy {policy} --copies 1 --link {}kbit", 30 * kbit);
    let cluster = Plan { has_relays: false, ..Plan::new(5, &node, &settings) }.start().await;

    let audience = format!("--titles 40 --length {length_s}s --rate {kbit}kbit --viewers 90");
    let command = format!("load --stock {audience} --duration {duration_s}s --seed {seed} --json");
    let run = cluster.shell.run(&command).await.json();

    let both = |field: &str| {
        let [live, planned] = [&run, &run["planned"]].map(|figures| figures[field].as_f64().unwrap());
        format!("{live:.3} live and {planned:.3} planned")
    };
    let planned_mb = run["planned"]["link_used_bps"].as_f64().unwrap() * duration_s as f64 / 8e6;
    println!(
        "{policy}, seed {seed}: acceptance {}, local share {}, MB across {:.1} live and {planned_mb:.1} planned; \
         {} stalled, {} broken",
        both("acceptance"),
        both("local_share"),
        crossed_bytes(&cluster).await / 1e6,
        run["stalled"],
        run["broken"]
    );
}

/// Each title was put at its only holder, so all of this was for viewers and copies.
async fn crossed_bytes(cluster: &Cluster) -> f64 {
    let mut bytes = 0.0;
    for node in cluster.nodes() {
        let metrics = http::get(&format!("{}/metrics", cluster.url(&node)), &[]).await.text();
        let sent = metrics.lines().find_map(|line| line.strip_prefix("matinee_link_sent_bytes_total "));
        bytes += sent.unwrap().parse::<f64>().unwrap();
    }
    bytes
}
