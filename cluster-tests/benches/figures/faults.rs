//! How long faults interrupt, whether a busy machine passes for one, and the long run of the fault harness.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, until};

use crate::{MBIT, spread};

const ROUNDS: usize = 7;

/// A film on `n1` and `n2`, and a node with no room for it.
async fn stocked() -> (Cluster, bytes::Bytes) {
    let nodes = ["", "", "--storage 1kB"].map(String::from).into();
    let cluster = Plan { nodes, ..Plan::new(0, "", "--policy static") }.coordinators(3).start().await;
    let film = cluster.put("film", 50_000_000, MBIT, "n1").await;
    (cluster, film)
}

pub async fn failover() {
    let (mut cluster, film) = stocked().await;
    for fault in ["a killed source", "a frozen source", "a killed home"] {
        let mut gaps = Vec::new();
        for _ in 0..ROUNDS {
            cluster
                .status_when("nothing streams", |status| status.nodes.iter().all(|node| node.streams == 0))
                .await;
            let mut viewer = cluster.watch("film", "n3", &film).await;
            viewer.goes_on(50_000).await;
            let source = cluster
                .client()
                .status()
                .await
                .unwrap()
                .nodes
                .into_iter()
                .find(|node| node.streams > 0)
                .unwrap()
                .name;

            let victim = if fault.ends_with("home") { "n3" } else { &source };
            if fault.contains("frozen") {
                cluster.freeze(victim)
            } else {
                cluster.kill(victim)
            }
            viewer.goes_on(100_000).await;
            gaps.push(viewer.longest_gap());
            cluster.restart(victim);
            cluster.ready().await;
        }
        println!("the longest wait for bytes, with {fault}: {}", spread(gaps));
    }

    let mut outages = Vec::new();
    for _ in 0..ROUNDS {
        let leader = cluster
            .status_when("all are up", |status| status.coordinators.iter().all(|member| member.up))
            .await
            .leader
            .unwrap();
        cluster.kill(&leader);
        let died = Instant::now();
        until("remote admission is back", async || cluster.client_at("n3").play("film", 0).await.ok()).await;
        outages.push(died.elapsed());
        cluster.restart(&leader);
    }
    println!("remote admission is back after the leader's death in: {}", spread(outages));
}

/// Two threads spin for each core, beside a stream.
pub async fn calm(span: Duration) {
    let (cluster, film) = stocked().await;
    let is_over = Arc::new(AtomicBool::new(false));
    for _ in 0..2 * std::thread::available_parallelism().unwrap().get() {
        let is_over = is_over.clone();
        std::thread::spawn(move || while !is_over.load(Ordering::Relaxed) {});
    }

    let count = |text: &str| {
        cluster.coordinators().iter().map(|name| cluster.shell.log(name).matches(text).count()).sum::<usize>()
    };
    let (elections, viewer) = (count("standing for election"), cluster.watch("film", "n3", &film).await);
    tokio::time::sleep(span).await;
    is_over.store(true, Ordering::Relaxed);

    let (elections, deaths) =
        (count("standing for election") - elections, count("is down") + count("no longer leading"));
    println!(
        "in {span:?} with every core busy: {elections} elections, {deaths} called dead, and the longest wait for bytes was {:.1?}",
        viewer.longest_gap()
    );
    assert_eq!((elections, deaths), (0, 0));
}

pub async fn chaos(seed: u64, faults: usize) {
    let history = cluster_tests::chaos::run(seed, faults, Duration::from_secs(2))
        .await
        .expect("this needs the rights to make lines");
    println!("seed {seed}: no violation in {history}");
    let least = faults / 10;
    assert!(
        history.acknowledged_puts() >= least
            && history.whole_viewings() >= least
            && history.failovers() >= least
            && history.full_node_samples() >= least,
        "too little happened"
    );
}
