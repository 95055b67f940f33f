//! The fault harness. From a seed it kills, freezes, restarts and partitions while clients put, overwrite,
//! delete and play. Then it heals everything, and [`History::violations`] judges what was recorded.
//!
//! The seed fixes the faults and the clients' choices, but not the timing of real processes.

mod checks;
mod clients;
mod faults;
mod history;

use std::sync::Arc;
use std::time::Duration;

use matinee_client::{NodeState, Setting};
use rand::SeedableRng;
use rand_pcg::Pcg64;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::clients::Clients;
pub use self::history::History;
use self::history::{Ending, Stock};
use crate::{Cluster, PATIENCE, Plan, read_all};

const COPIES: usize = 2;
const WRITERS: u64 = 6;
const VIEWERS: u64 = 12;
const RATE_BPS: u64 = 400_000;
/// The bandwidth of `n4`, which the audience often fills. What is left over from three streams carries uploads.
const NARROW_BPS: u64 = 15 * RATE_BPS / 4;

pub async fn run(seed: u64, faults: usize) -> History {
    let policy = ["demand", "threshold", "lru"][seed as usize % 3];
    let settings = format!("--policy {policy} --copies {COPIES} --repair-after 2s --snapshot-every 64");
    let mut plan = Plan::new(4, "--storage 8MB", &settings).disks(3).coordinators(3);
    plan.nodes[3] += &format!(" --bandwidth {NARROW_BPS}bit");
    let mut cluster = plan.start().await;

    let clients = Arc::new(Clients::new(&cluster));
    let random = |stream: u64| Pcg64::seed_from_u64(seed << 8 | stream);
    let mut tasks = JoinSet::new();
    for number in 0..WRITERS {
        tasks.spawn(clients.clone().write(number, random(number)));
    }
    for number in 0..VIEWERS {
        tasks.spawn(clients.clone().watch(random(WRITERS + number)));
    }
    tasks.spawn(clients.clone().squeeze_the_link());
    tasks.spawn(clients.clone().sample_the_link());
    tasks.spawn(clients.clone().sample_the_bandwidth(cluster.url("n4")));

    let faults = faults::inflict(&mut cluster, faults, clients.began, random(255)).await;
    clients.stop();
    tasks.join_all().await;

    let mut history = std::mem::take(&mut *clients.history());
    history.faults = faults;
    history.fallen = cluster.fallen();
    history.source_failovers = cluster
        .nodes()
        .iter()
        .map(|node| cluster.shell.log(node).matches("a stream has failed over").count())
        .sum();

    cluster.ready().await;
    cluster.client().set(Setting::Link(None)).await.unwrap();
    let deadline = Instant::now() + PATIENCE;
    loop {
        history.ending = ending(&cluster).await.unwrap_or_default();
        if history.unsettled().is_empty() || Instant::now() > deadline {
            break;
        }
        sleep(Duration::from_millis(500)).await;
    }
    assert_eq!(history.violations(), [] as [String; 0], "seed {seed}");
    history
}

async fn ending(cluster: &Cluster) -> Option<Ending> {
    let client = cluster.client();
    let (status, titles) = (client.status().await.ok()?, client.list("").await.ok()?);
    let mut ending = Ending { reserved_bps: status.link.reserved_bps, ..Ending::default() };

    for node in status.nodes.iter().filter(|node| node.state == NodeState::Up) {
        let held =
            titles.iter().filter(|title| title.replicas.iter().any(|replica| replica.node == node.name));
        let stock = Stock {
            used_bytes: node.used_bytes,
            listed_bytes: held.clone().map(|title| title.size_bytes).sum(),
            files: cluster.files(&node.name).len(),
            listed_files: held.count() * 2 * node.disks.len(),
        };
        ending.reserved_bps += node.bandwidth.reserved_bps;
        ending.nodes.push(stock);
    }
    for title in titles {
        let content = read_all(client.get(&title.name).await).await.ok().map(|bytes| blake3::hash(&bytes));
        ending.titles.insert(title.name.clone(), (content, cluster.holders(&title.name).await.len()));
    }
    (ending.nodes.len() == cluster.nodes().len()).then_some(ending)
}
