//! One node with eight slow disks, and nothing cached: under load, with a disk slow, hung or lost.

use std::time::{Duration, Instant};

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Viewer, http, read_all, until};
use tokio::time::sleep;

use crate::MBIT;

const DISKS: u64 = 8;
const DISK_MBIT: u64 = 20;
const STREAM_MBIT: u64 = 4;
const WATCH: Duration = Duration::from_secs(30);

/// Each viewer has a title of their own, so that no read is merged with another.
async fn stocked(flags: &str, load_percent: u64, size: usize) -> (Cluster, Vec<Bytes>) {
    let mut cluster = Plan::new(1, flags, "--copies 1").disks(DISKS as usize).start().await;
    let mut films = Vec::new();
    for number in 0..DISKS * DISK_MBIT * load_percent / 100 / STREAM_MBIT {
        films.push(cluster.put(&number.to_string(), size, STREAM_MBIT * MBIT, "n1").await);
    }
    cluster.restart_with("n1", &format!("--disk-rate {DISK_MBIT}Mbit")).await;
    (cluster, films)
}

async fn audience(cluster: &Cluster, films: &[Bytes]) -> Vec<Viewer> {
    let mut viewers = Vec::new();
    for (number, film) in films.iter().enumerate() {
        viewers.push(cluster.watch(&number.to_string(), "n1", film).await);
        sleep(Duration::from_millis(77)).await;
    }
    viewers
}

fn stalls(viewers: &[Viewer]) -> String {
    let stalled = viewers.iter().filter(|viewer| viewer.buffer_needed() > Duration::from_secs(2)).count();
    let most = viewers.iter().map(Viewer::buffer_needed).max().unwrap();
    format!("{stalled} of {} stall, and the most buffer needed is {most:.2?}", viewers.len())
}

/// The upper edge of the node's own histogram's bucket that holds the 99.9th percentile.
async fn rare_wait(cluster: &Cluster) -> String {
    let text = http::get(&format!("{}/metrics", cluster.url("n1")), &[]).await.text();
    let buckets = text
        .lines()
        .filter_map(|line| line.strip_prefix("matinee_block_wait_seconds_bucket{le=\"")?.split_once("\"} "));
    let buckets: Vec<(f64, f64)> =
        buckets.map(|(edge, count)| (edge.parse().unwrap(), count.parse().unwrap())).collect();
    let (edge, _) = buckets.iter().find(|(_, count)| *count >= 0.999 * buckets[buckets.len() - 1].1).unwrap();
    format!("99.9% of blocks wait under {edge:.2} s")
}

pub async fn slow() {
    let layouts = [
        "--layout parity",
        "--layout parity --no-detours",
        "--layout mirror",
        "--layout segment --segment-size 0B",
    ];
    for (load_percent, first_disk_mbit) in [(90, DISK_MBIT), (70, DISK_MBIT / 4)] {
        let run = async |flags: &str| {
            let (cluster, films) = stocked(flags, load_percent, 18_000_000).await;
            let viewers = audience(&cluster, &films).await;
            cluster.shell.write("n1/disk1/rate", format!("{first_disk_mbit}Mbit"));
            sleep(WATCH).await;
            println!(
                "{load_percent}% load, one disk at {first_disk_mbit} Mbit/s, {flags}: {}; {}",
                stalls(&viewers),
                rare_wait(&cluster).await
            );
        };
        for flags in layouts {
            run(flags).await;
        }
    }
}

/// In the layouts whose names begin with `only`.
pub async fn lost(only: &str) {
    let layouts = [("parity", 1), ("mirror", 1), ("double-parity", 2)];
    for (layout, lost) in layouts.into_iter().filter(|(layout, _)| layout.starts_with(only)) {
        let flags = format!("--layout {layout}");
        let (cluster, films) = stocked(&flags, 50, 8_000_000).await;
        let viewers = audience(&cluster, &films).await;
        cluster.shell.write("n1/disk1/rate", "0bit");
        sleep(Duration::from_secs(8)).await;
        println!(
            "{layout}, a disk hangs at 50% load: the longest wait for bytes is {:.2?}",
            viewers.iter().map(Viewer::longest_gap).max().unwrap()
        );

        // The rebuild runs beside the second reading, as it would.
        let (cluster, _) = stocked(&flags, 3, 100_000_000).await;
        let speed = async || {
            let began = Instant::now();
            read_all(cluster.client().get("0").await).await.unwrap().len() as f64 * 8.0
                / began.elapsed().as_secs_f64()
                / 1e6
        };
        let healthy = speed().await;
        lose_disks(&cluster, lost).await;
        let degraded = speed().await;
        println!(
            "{layout}: a download runs at {healthy:.0} Mbit/s, and with {lost} gone at {degraded:.0}, or {:.0}%",
            100.0 * degraded / healthy
        );

        let (cluster, films) = stocked(&flags, 50, 18_000_000).await;
        let viewers = audience(&cluster, &films).await;
        lose_disks(&cluster, lost).await;
        sleep(WATCH).await;
        let left = cluster.client().status().await.unwrap().nodes[0].upkeep.degraded;
        println!(
            "{layout}, rebuilding at 50% load, with {left} of {} left: {}",
            films.len(),
            stalls(&viewers)
        );
    }
}

async fn lose_disks(cluster: &Cluster, count: usize) {
    cluster.disks("n1")[..count].iter().for_each(|disk| std::fs::remove_dir_all(disk).unwrap());
    until("they are missed", async || {
        (cluster.shell.log("n1").matches("health=Missing").count() >= count).then_some(())
    })
    .await;
}
