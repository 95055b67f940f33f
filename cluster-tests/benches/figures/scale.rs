//! A node with many titles, and a cluster with nothing to do.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, Shell, cpu_seconds, http, memory, until};
use futures::StreamExt;
use matinee_client::Upload;
use tokio::time::sleep;

use crate::spread;

const SETTINGS: &str = "--link unlimited --policy static --copies 1";

fn plan() -> Plan {
    Plan { has_relays: false, ..Plan::new(1, "--bandwidth unlimited", SETTINGS) }
}

pub async fn idle() {
    let cluster = Plan { has_relays: false, ..Plan::new(3, "", "").disks(4).coordinators(3) }.start().await;
    let (leader, span) = (cluster.leader().await, Duration::from_secs(60));
    let pids = ["n1", &leader].map(|name| cluster.pid(name));
    let before = pids.map(cpu_seconds);
    sleep(span).await;
    for ((role, pid), before) in ["a node", "the leader"].into_iter().zip(pids).zip(before) {
        println!(
            "idle, {role}: {:.2}% of a core, {} MiB",
            100.0 * (cpu_seconds(pid) - before) / span.as_secs_f64(),
            memory(pid, "VmRSS") >> 20
        );
    }
}

/// The titles are tiny, and in memory, since only their number matters.
pub async fn titles(count: usize) {
    let mut cluster = plan().disks(1).launch(Shell::in_memory()).await;
    cluster.ready().await;
    for (from, to) in [(0, count / 10), (count / 10, count)] {
        let (client, began) = (cluster.client(), Instant::now());
        let put = async |number: usize| {
            drop(client.put(Upload::new(format!("{number:06}"), 1), &b"x"[..]).await.unwrap())
        };
        futures::stream::iter(from..to).for_each_concurrent(64, put).await;
        println!("{to} titles, put at {:.0} a second", (to - from) as f64 / began.elapsed().as_secs_f64());
        requests(&cluster, to).await;
    }

    let began = Instant::now();
    cluster.restart("c1");
    cluster.restart("n1");
    until("it serves", async || cluster.client().play("000001", 0).await.ok()).await;
    let serving = began.elapsed();
    cluster.ready().await;
    let [node, coordinator] = ["n1", "c1"].map(|name| memory(cluster.pid(name), "VmRSS") >> 20);
    println!(
        "  restarted, it serves after {serving:.1?} and has a leader after {:.1?}; {node} and {coordinator} MiB",
        began.elapsed()
    );
}

async fn requests(cluster: &Cluster, titles: usize) {
    const PLAYS: usize = 10_000;

    let (client, cpu) =
        (cluster.client(), || cpu_seconds(cluster.pid("n1")) + cpu_seconds(cluster.pid("c1")));
    let before = cpu();
    let play = async |_| {
        drop(
            cluster_tests::read_all(client.play(&format!("{:06}", rand::random_range(0..titles)), 0).await)
                .await
                .unwrap(),
        )
    };
    futures::stream::iter(0..PLAYS).for_each_concurrent(16, play).await;
    println!("  a play costs the servers {:.0} µs", 1e6 * (cpu() - before) / PLAYS as f64);

    let (mut listings, mut pages) = (Vec::new(), Vec::new());
    for prefix in (0..11).map(|_| format!("{:04}", rand::random_range(0..titles / 100))) {
        let began = Instant::now();
        assert_eq!(cluster.shell.run(&format!("ls {prefix}")).await.text().lines().count(), 100);
        listings.push(began.elapsed());

        let began = Instant::now();
        assert_eq!(
            http::get(
                &format!("{}/dashboard/titles?size=15&prefix={}", cluster.url("n1"), &prefix[..2]),
                &[]
            )
            .await
            .status,
            200
        );
        pages.push(began.elapsed());
    }
    println!(
        "  ls of 100 titles: {}\n  a page of the dashboard's library: {}",
        spread(listings),
        spread(pages)
    );
}
