//! Remote admissions through a real leader, from stand-ins for 200 nodes that report as nodes do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cluster_tests::{Plan, SECRET, Shell, cpu_seconds, memory, until};
use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::internal::{self, holding, order, report, verdict};
use matinee_proto::peer::Credentials;
use matinee_proto::{frame, v1};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::UnboundedReceiverStream;

const NODES: u64 = 200;
/// Each stand-in keeps this many requests under way, and this many grants.
const ASKING: usize = 4;
const WATCHING: usize = 50;
const TITLE_BYTES: u64 = 1_000_000_000;
const MARK: Option<internal::CommitMark> = Some(internal::CommitMark { epoch: 1, revision: 1 });

pub async fn admissions(titles: u64, policy: &str) {
    let plan = Plan {
        has_relays: false,
        ..Plan::new(0, "", &format!("--link unlimited --copies 1 --policy {policy}"))
    };
    let cluster = plan.launch(Shell::in_memory()).await;
    let (credentials, address) =
        (Credentials::from_secret(SECRET).unwrap(), cluster.address("c1").to_string());
    let connect = || ControlClient::new(credentials.channel(&address).unwrap());
    let status = async || connect().status(v1::StatusRequest {}).await.ok().map(|status| status.into_inner());
    until("it leads", status).await;

    let (go, granted) = (watch::Sender::new(false), Arc::new(AtomicU64::new(0)));
    let mut stand_ins = tokio::task::JoinSet::new();
    for number in 0..NODES {
        let (reports, queue) = mpsc::unbounded_channel();
        let stand_in = StandIn { number, titles, reports };
        stand_in.join();
        let orders = connect().attend(UnboundedReceiverStream::new(queue)).await.unwrap().into_inner();
        stand_ins.spawn(stand_in.run(orders, go.subscribe(), granted.clone()));
    }
    until("it has adopted the titles", async || status().await.filter(|status| status.titles == titles))
        .await;

    go.send_replace(true);
    tokio::time::sleep(Duration::from_secs(2)).await;
    let pid = cluster.pid("c1");
    let (began, before, cpu) = (Instant::now(), granted.load(Ordering::Relaxed), cpu_seconds(pid));
    tokio::time::sleep(Duration::from_secs(5)).await;
    let count = (granted.load(Ordering::Relaxed) - before) as f64;
    assert!(stand_ins.try_join_next().is_none(), "a stand-in has lost its session");
    println!(
        "{titles} titles, {policy}: {:.0} admissions a second, each {:.0} µs of the leader's CPU; {} MiB",
        count / began.elapsed().as_secs_f64(),
        1e6 * (cpu_seconds(pid) - cpu) / count,
        memory(pid, "VmRSS") >> 20,
    );
}

/// It holds every 200th title, and has no room for another.
struct StandIn {
    number: u64,
    titles: u64,
    reports: mpsc::UnboundedSender<internal::Report>,
}

fn version(title: u64) -> Bytes {
    u128::from(title).to_be_bytes().to_vec().into()
}

fn holding(version: Bytes) -> internal::Holding {
    internal::Holding { version, state: holding::State::Complete.into(), mark: MARK, ..Default::default() }
}

impl StandIn {
    fn send(&self, kind: report::Kind) {
        self.reports.send(internal::Report { kind: Some(kind) }).ok();
    }

    fn join(&self) {
        let join = internal::Join {
            node: format!("n{}", self.number),
            address: "127.0.0.1:1".into(),
            format: frame::FORMAT,
            ..Default::default()
        };
        self.send(report::Kind::Join(join));

        let holdings: Vec<_> =
            (self.number..self.titles).step_by(NODES as usize).map(version).map(holding).collect();
        let (unlimited, storage_bytes) = (u64::MAX, holdings.len() as u64 * TITLE_BYTES);
        let condition = internal::Condition {
            bandwidth_bps: 10_000_000_000,
            uplink_bps: unlimited,
            downlink_bps: unlimited,
            storage_bytes,
            ..Default::default()
        };
        self.send(report::Kind::Inventory(internal::Inventory {
            condition: Some(condition),
            holdings,
            grants: Vec::new(),
        }));
    }

    fn pulse(&self) {
        let call =
            internal::pulse::Call { node: format!("n{}", (self.number + 1) % NODES), is_answered: true };
        self.send(report::Kind::Pulse(internal::Pulse { calls: vec![call], ..Default::default() }));
    }

    /// Asks for a title that another node holds.
    fn ask(&self) {
        let title = rand::random_range(0..self.titles / NODES) * NODES
            + (self.number + rand::random_range(1..NODES)) % NODES;
        self.send(report::Kind::Admit(internal::Admit {
            id: rand::random(),
            version: version(title),
            ..Default::default()
        }));
    }

    fn describe(&self, version: Bytes) {
        let title = internal::TitleRecord {
            version: version.clone(),
            name: blake3::hash(&version).to_string(),
            size_bytes: TITLE_BYTES,
            rate_bps: 4_000_000,
            blake3: vec![0; 32].into(),
            mark: MARK,
            ..Default::default()
        };
        self.send(report::Kind::Holding(internal::Holding { title: Some(title), ..holding(version) }));
    }

    async fn run(
        self,
        orders: impl futures::Stream<Item = Result<internal::Order, impl Sized>>,
        mut go: watch::Receiver<bool>,
        granted: Arc<AtomicU64>,
    ) {
        let (mut orders, mut pulses) =
            (std::pin::pin!(orders), tokio::time::interval(Duration::from_millis(250)));
        let mut grants = std::collections::VecDeque::new();
        loop {
            let order = tokio::select! {
                _ = pulses.tick() => { self.pulse(); continue }
                Ok(()) = go.changed() => { (0..ASKING).for_each(|_| self.ask()); continue }
                order = futures::StreamExt::next(&mut orders) => order.and_then(Result::ok).expect("the session has ended").kind,
            };
            match order {
                Some(order::Kind::Describe(version)) => self.describe(version),
                Some(order::Kind::Verdict(internal::Verdict { id, answer, .. })) => {
                    if let Some(verdict::Answer::Granted(_)) = answer {
                        granted.fetch_add(1, Ordering::Relaxed);
                        grants.push_back(id);
                    }
                    grants
                        .drain(..grants.len().saturating_sub(WATCHING))
                        .for_each(|id| self.send(report::Kind::Closed(id)));
                    self.ask();
                }
                _ => {}
            }
        }
    }
}
