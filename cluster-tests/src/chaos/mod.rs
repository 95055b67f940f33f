//! The fault harness. Each process is at a site of its own, on a line with delay and loss. From a seed, processes, lines,
//! disks and clocks fail while clients write and watch by every route. Then it heals everything, and
//! [`History::violations`] judges what was recorded.
//!
//! The seed fixes the faults and the clients' choices, but not the timing of real processes.

mod checks;
mod clients;
mod ending;
mod faults;
mod gauges;
mod history;
mod viewers;
mod writers;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use matinee_client::Setting;
use rand::SeedableRng;
use rand_pcg::Pcg64;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::clients::Clients;
pub use self::faults::{set_clock, with_own_clock};
pub use self::history::History;
use crate::{Cluster, Line, Lines, PATIENCE, Plan, Shell};

const NODES: [&str; 5] = ["n1", "n2", "n3", "n4", EDGE];
const EDGE: &str = "n5";
const COORDINATORS: [&str; 3] = ["c1", "c2", "c3"];
/// Their disks can be made to hang, which turns their caches off.
const THROTTLED: [&str; 2] = ["n1", "n2"];
const DISKS: usize = 7;
/// Every name is in it, so that S3 can reach them.
const BUCKET: &str = "all";

const COPIES: usize = 2;
const WRITERS: u64 = 6;
const VIEWERS: u64 = 12;
const SEEKERS: u64 = 3;
const RATE_BPS: u64 = 400_000;
/// The bandwidth of `n4`, which the audience often fills. What is left over from three streams carries uploads.
const NARROW_BPS: u64 = 15 * RATE_BPS / 4;

/// A small file system in memory, which can be filled. It goes when this does.
struct Mount(PathBuf);

/// A viewer may fall `buffer` behind their rate. `None` without the rights to make lines.
pub async fn run(seed: u64, faults: usize, buffer: Duration) -> Option<History> {
    let names = [&NODES[..], &COORDINATORS].concat();
    let lines = Lines::between(&names)?;
    for (name, number) in names.iter().zip(0..) {
        lines.set(
            name,
            Line::with_round_trip_ms(if *name == EDGE { 200 } else { 10 + 5 * number }).loss(0.002),
        );
    }
    let shell = Shell::in_memory();
    let _mounts = NODES.map(|node| Mount::at(shell.path(node)));
    let mut cluster = start(seed, &lines, shell.clone()).await;

    let clients = Arc::new(Clients::new(&cluster));
    let random = |stream: u64| Pcg64::seed_from_u64(seed << 8 | stream);
    let mut tasks = JoinSet::new();
    (0..WRITERS).for_each(|number| drop(tasks.spawn(clients.clone().write(number, random(number)))));
    (0..VIEWERS).for_each(|number| drop(tasks.spawn(clients.clone().watch(random(50 + number)))));
    (0..SEEKERS).for_each(|number| drop(tasks.spawn(clients.clone().seek(number, random(100 + number)))));
    tasks.spawn(clients.clone().squeeze_the_link(lines.clone()));
    tasks.spawn(clients.clone().sample_the_link());
    tasks.spawn(clients.clone().sample_the_bandwidth(cluster.url("n4")));

    let faults = faults::inflict(&mut cluster, &lines, faults, clients.began, random(255)).await;
    clients.stop();
    tasks.join_all().await;

    let mut history = std::mem::take(&mut *clients.history());
    (history.faults, history.fallen, history.buffer) = (faults, cluster.fallen(), buffer);
    history.source_failovers =
        NODES.iter().map(|node| cluster.shell.log(node).matches("a stream has failed over").count()).sum();

    cluster.ready().await;
    cluster.client().set(Setting::Link(None)).await.unwrap();
    let deadline = Instant::now() + PATIENCE;
    loop {
        history.ending = ending::of(&cluster, history.writes.keys()).await.unwrap_or_default();
        if history.unsettled().is_empty() || Instant::now() > deadline {
            break;
        }
        sleep(Duration::from_millis(500)).await;
    }
    assert_eq!(history.violations(), [] as [String; 0], "seed {seed}: {history}");
    Some(history)
}

async fn start(seed: u64, lines: &Lines, shell: Shell) -> Cluster {
    let policy = ["demand", "threshold", "lru"][seed as usize % 3];
    let settings = format!("--policy {policy} --copies {COPIES} --repair-after 2s --snapshot-every 64");
    let sites: Vec<_> = NODES.iter().chain(&COORDINATORS).map(|&name| (name, name)).collect();
    let mut plan = Plan::new(NODES.len(), "--storage 8MB", &settings)
        .disks(DISKS)
        .coordinators(COORDINATORS.len())
        .across(lines, &sites);
    let flags = [
        "--disk-rate 1Gbit --layout parity".into(),
        "--disk-rate 1Gbit --layout double-parity".into(),
        "--layout mirror".into(),
        format!("--bandwidth {NARROW_BPS}bit"),
        "--edge".into(),
    ];
    plan.nodes.iter_mut().zip(flags).for_each(|(own, more): (_, String)| *own += &format!(" {more}"));
    plan.wrapper = faults::with_own_clock();
    sites.iter().for_each(|(name, _)| faults::set_clock(&shell, name, 0));

    let mut cluster = plan.launch(shell).await;
    NODES.iter().for_each(|node| cluster.relaunch(node, &format!("--url {}", cluster.url(node))));
    cluster.serve_s3().await;
    cluster.put(&format!("{BUCKET}/first"), 0, RATE_BPS, "n1").await;
    cluster.shell.run(&format!("pin {BUCKET}/0- --at {EDGE}")).await.ok();
    cluster
}

impl Mount {
    fn at(path: PathBuf) -> Self {
        std::fs::create_dir(&path).unwrap();
        let mounted = std::process::Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=64m", "none"])
            .arg(&path)
            .status();
        assert!(mounted.unwrap().success());
        Self(path)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        std::process::Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}
