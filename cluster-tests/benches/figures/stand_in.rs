//! Stand-ins for nodes, which report to a real leader as nodes do and have no disks.

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Release, SECRET, Shell, until};
use futures::StreamExt;
use futures::stream::BoxStream;
use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::internal::{self, holding, order, report};
use matinee_proto::peer::{Credentials, Pings};
use matinee_proto::{frame, v1};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

const TITLE_BYTES: u64 = 1_000_000_000;
const MARK: Option<internal::CommitMark> = Some(internal::CommitMark { epoch: 1, revision: 1 });

/// A cluster of one coordinator and no nodes.
pub struct Leader {
    cluster: Cluster,
    credentials: Credentials,
    /// Whether the stand-ins are told of every change of the catalog.
    pub feeds_mirrors: bool,
}

pub struct StandIn {
    reports: mpsc::UnboundedSender<internal::Report>,
    orders: BoxStream<'static, Option<order::Kind>>,
}

pub fn version(title: u64) -> Bytes {
    u128::from(title).to_be_bytes().to_vec().into()
}

fn holding(version: Bytes) -> internal::Holding {
    internal::Holding { version, state: holding::State::Complete.into(), mark: MARK, ..Default::default() }
}

impl Leader {
    pub async fn start(release: Release, policy: &str) -> Self {
        let settings = format!("--link unlimited --copies 1 --policy {policy}");
        let plan = Plan::new(0, "", &settings).old(if release == Release::Old { &["c1"] } else { &[] });
        let cluster = Plan { has_relays: false, ..plan }.launch(Shell::in_memory()).await;
        let leader =
            Self { cluster, credentials: Credentials::from_secret(SECRET).unwrap(), feeds_mirrors: true };
        leader.status_when("it leads", |_| true).await;
        leader
    }

    pub fn pid(&self) -> u32 {
        self.cluster.pid("c1")
    }

    pub fn connect(&self, pings: Pings) -> ControlClient<tonic::transport::Channel> {
        let address = self.cluster.address("c1").to_string();
        ControlClient::new(self.credentials.watched_channel(&address, pings).unwrap().0)
    }

    pub async fn status_when(&self, what: &str, condition: impl Fn(&v1::StatusResponse) -> bool) {
        let status = async || self.connect(Pings::On).status(v1::StatusRequest {}).await.ok();
        until(what, async || status().await.filter(|status| condition(status.get_ref()))).await;
    }

    /// A node that holds `titles`, and has room for no other.
    pub async fn add_holder(&self, name: String, titles: impl Iterator<Item = u64>) -> StandIn {
        let holdings: Vec<_> = titles.map(version).map(holding).collect();
        self.add(name, false, holdings.len() as u64 * TITLE_BYTES, holdings).await
    }

    pub async fn add_edge(&self, name: String) -> StandIn {
        self.add(name, true, 1000 * TITLE_BYTES, Vec::new()).await
    }

    async fn add(
        &self,
        node: String,
        is_edge: bool,
        storage_bytes: u64,
        holdings: Vec<internal::Holding>,
    ) -> StandIn {
        let join = internal::Join {
            node,
            address: "127.0.0.1:1".into(),
            format: frame::FORMAT,
            is_edge,
            stands_alone: self.feeds_mirrors,
            ..Default::default()
        };
        let condition = internal::Condition {
            bandwidth_bps: 10_000_000_000,
            uplink_bps: u64::MAX,
            downlink_bps: u64::MAX,
            storage_bytes,
            ..Default::default()
        };
        let inventory = internal::Inventory { condition: Some(condition), holdings, grants: Vec::new() };

        let (reports, queue) = mpsc::unbounded_channel();
        for kind in [report::Kind::Join(join), report::Kind::Inventory(inventory)] {
            reports.send(internal::Report { kind: Some(kind) }).unwrap();
        }
        let mut control = self.connect(if is_edge { Pings::Off } else { Pings::On });
        let orders = control.attend(UnboundedReceiverStream::new(queue)).await.unwrap().into_inner();
        StandIn { reports, orders: orders.map(|order| order.expect("the session has failed").kind).boxed() }
    }
}

impl StandIn {
    pub fn send(&self, kind: report::Kind) {
        self.reports.send(internal::Report { kind: Some(kind) }).ok();
    }

    /// Says that it can reach `neighbour`.
    pub fn pulse(&self, neighbour: String) {
        let call = internal::pulse::Call { node: neighbour, is_answered: true };
        self.send(report::Kind::Pulse(internal::Pulse { calls: vec![call], ..Default::default() }));
    }

    /// Answers the leader's questions about its titles meanwhile.
    pub async fn next_verdict(&mut self) -> internal::Verdict {
        loop {
            match self.orders.next().await.expect("the session has ended") {
                Some(order::Kind::Describe(version)) => self.describe(version),
                Some(order::Kind::Verdict(verdict)) => return verdict,
                _ => {}
            }
        }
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
}
