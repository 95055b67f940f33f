//! What a real leader spends on stand-ins: on the admissions of 200 nodes, and on edges that rest.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use cluster_tests::{Release, cpu_seconds, memory};
use matinee_proto::internal::{self, report, verdict};
use matinee_proto::peer::Pings;
use matinee_proto::v1;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{interval, interval_at, sleep};

use crate::stand_in::{Leader, StandIn, version};

const NODES: u64 = 200;
const ROUNDS: usize = 3;
/// Each stand-in keeps this many requests under way, and this many grants.
const ASKING: usize = 4;
const WATCHING: usize = 50;
const PULSE: Duration = Duration::from_millis(250);
const RESTING_PULSE: Duration = Duration::from_secs(30);

/// Nodes that share the titles out, and ask for one another's once they are told to go.
struct Holders {
    tasks: JoinSet<()>,
    go: watch::Sender<bool>,
    granted: Arc<AtomicU64>,
}

/// It takes turns with 0.1.0, if that has been built.
pub async fn admissions(titles: u64, policy: &str) {
    let mut ratios = Vec::new();
    for _ in 0..ROUNDS {
        let new = admissions_per_s(Release::New, titles, policy).await;
        if Release::Old.binary().exists() {
            ratios.push(new / admissions_per_s(Release::Old, titles, policy).await);
        }
    }
    ratios.sort_by(f64::total_cmp);
    println!("this release over 0.1.0, in each round: {ratios:.2?}");
}

async fn admissions_per_s(release: Release, titles: u64, policy: &str) -> f64 {
    // Or it would still be telling every node of every title when the measuring begins.
    let mut leader = Leader::start(release, policy).await;
    leader.feeds_mirrors = false;
    let Holders { mut tasks, go, granted } = Holders::start(&leader, NODES, titles).await;

    go.send_replace(true);
    sleep(Duration::from_secs(2)).await;
    let (began, before, cpu) = (Instant::now(), granted.load(Ordering::Relaxed), cpu_seconds(leader.pid()));
    sleep(Duration::from_secs(5)).await;
    let count = (granted.load(Ordering::Relaxed) - before) as f64;
    assert!(tasks.try_join_next().is_none(), "a stand-in has lost its session");
    let per_s = count / began.elapsed().as_secs_f64();
    println!(
        "{release:?}, {titles} titles, {policy}: {per_s:.0} admissions a second, each {:.0} µs of the leader's CPU; {} MiB",
        1e6 * (cpu_seconds(leader.pid()) - cpu) / count,
        memory(leader.pid(), "VmRSS") >> 20,
    );
    per_s
}

/// The whole catalog comes at once, as in a restore, and every node has to be told of all of it.
pub async fn burst(titles: u64) {
    let (leader, began) = (Leader::start(Release::New, "demand").await, Instant::now());
    let _holders = Holders::start(&leader, NODES, titles).await;
    println!(
        "{titles} titles are listed after {:.0?}, for {NODES} mirrors; the leader has taken {} MiB at most",
        began.elapsed(),
        memory(leader.pid(), "VmHWM") >> 20,
    );
}

/// Beside three nodes with 100,000 titles. A pin at every edge covers some dozens of them.
pub async fn resting_edges(edges: u32) {
    let leader = Leader::start(Release::New, "demand").await;
    let mut holders = Holders::start(&leader, 3, 100_000).await;
    let empty = memory(leader.pid(), "VmRSS");
    let mut names = Vec::new();
    for number in 0..edges {
        names.push(format!("e{number}"));
        let edge = leader.add_edge(format!("e{number}")).await;
        holders.tasks.spawn(rest(edge, RESTING_PULSE * number / edges));
    }
    leader.status_when("all have joined", |status| status.nodes.len() == names.len() + 3).await;
    let pin = v1::PinRequest { prefix: "000".into(), nodes: names, ..Default::default() };
    leader.connect(Pings::On).pin(pin).await.unwrap();

    sleep(Duration::from_secs(5)).await;
    let (before, span) = (cpu_seconds(leader.pid()), 2 * RESTING_PULSE);
    sleep(span).await;
    assert!(holders.tasks.try_join_next().is_none(), "a stand-in has lost its session");
    println!(
        "with {edges} edges at rest, the leader takes {:.1}% of a core, and {} KiB more for each",
        100.0 * (cpu_seconds(leader.pid()) - before) / span.as_secs_f64(),
        (memory(leader.pid(), "VmRSS").saturating_sub(empty) / u64::from(edges)) >> 10,
    );
}

async fn rest(mut edge: StandIn, offset: Duration) {
    let mut pulses = interval_at((Instant::now() + offset).into(), RESTING_PULSE);
    loop {
        let pulse = internal::Pulse { rest_ms: RESTING_PULSE.as_millis() as u32, ..Default::default() };
        edge.send(report::Kind::Pulse(pulse));
        tokio::select! {
            _ = pulses.tick() => {}
            _ = edge.next_verdict() => unreachable!("it has asked for nothing"),
        }
    }
}

impl Holders {
    async fn start(leader: &Leader, nodes: u64, titles: u64) -> Self {
        let mut holders =
            Self { tasks: JoinSet::new(), go: watch::Sender::new(false), granted: Arc::default() };
        for number in 0..nodes {
            let holder =
                leader.add_holder(format!("n{number}"), (number..titles).step_by(nodes as usize)).await;
            let anothers_title = move || {
                rand::random_range(0..titles / nodes) * nodes
                    + (number + rand::random_range(1..nodes)) % nodes
            };
            let (neighbour, granted) = (format!("n{}", (number + 1) % nodes), holders.granted.clone());
            holders.tasks.spawn(hold(holder, neighbour, anothers_title, holders.go.subscribe(), granted));
        }
        leader.status_when("it has adopted the titles", |status| status.titles == titles).await;
        holders
    }
}

async fn hold(
    mut holder: StandIn,
    neighbour: String,
    choose_title: impl Fn() -> u64,
    mut go: watch::Receiver<bool>,
    granted: Arc<AtomicU64>,
) {
    let ask = |holder: &StandIn| {
        let admit =
            internal::Admit { id: rand::random(), version: version(choose_title()), ..Default::default() };
        holder.send(report::Kind::Admit(admit));
    };
    let (mut pulses, mut grants) = (interval(PULSE), VecDeque::new());
    loop {
        tokio::select! {
            _ = pulses.tick() => holder.pulse(neighbour.clone()),
            Ok(()) = go.changed() => (0..ASKING).for_each(|_| ask(&holder)),
            internal::Verdict { id, answer, .. } = holder.next_verdict() => {
                if let Some(verdict::Answer::Granted(_)) = answer {
                    granted.fetch_add(1, Ordering::Relaxed);
                    grants.push_back(id);
                }
                let over = grants.drain(..grants.len().saturating_sub(WATCHING));
                over.for_each(|id| holder.send(report::Kind::Closed(id)));
                ask(&holder);
            }
        }
    }
}
