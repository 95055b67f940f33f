//! `/metrics`: what this node has counted, and the cluster's state as the leader has it.
//!
//! No label takes a title's name or a viewer, so the number of series is bounded by the cluster's size.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{HeaderMap, header};
use matinee_proto::v1;
use matinee_store::Store;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::access::Access;
use super::http::HttpError;
use super::status::ClusterStatus;
use crate::cluster::Reporter;
use crate::counters::{Labels, METRICS, label};
use crate::delivery::Throttle;
use crate::delivery::home::Home;
use crate::lines::{Lines, Measures};

/// Where the page's figures come from.
pub struct MetricsPage {
    pub access: Arc<Access>,
    pub status: Arc<ClusterStatus>,
    pub reporter: Arc<Reporter>,
    pub throttle: Arc<Throttle>,
    pub store: Arc<Store>,
    pub lines: Arc<Lines>,
    pub home: Arc<Home>,
}

pub fn router(page: MetricsPage) -> Router {
    Router::new().route("/metrics", get(metrics)).with_state(Arc::new(page))
}

async fn metrics(State(page): State<Arc<MetricsPage>>, headers: HeaderMap) -> Result<Response, HttpError> {
    page.access.check_viewer(&headers)?;
    let text = render(&page, page.status.get_unless_metered().await.as_ref());
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

/// In Prometheus's text format.
fn render(page: &MetricsPage, status: Option<&v1::StatusResponse>) -> String {
    let mut registry = Registry::with_prefix("matinee");
    counts(&mut registry);
    own_state(&mut registry, page);
    parts(registry.sub_registry_with_prefix("parts"), page.home.summary());
    lines(registry.sub_registry_with_prefix("line"), &page.lines);
    if let Some(bytes) = page.status.site.limits().quota_left_bytes {
        let help = "What is left of this site's quota for the day or the month";
        registry.register("line_quota_left_bytes", help, ConstGauge::new(bytes as f64));
    }
    let has_leader = status.map_or(page.status.leader.is_in_touch(), |status| status.leader.is_some());
    cluster_state(registry.sub_registry_with_prefix("cluster"), has_leader, status);

    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).ok();
    from_open_metrics(&text)
}

/// The two formats differ in that Prometheus's own describes a counter by its whole name, and has no end mark.
fn from_open_metrics(text: &str) -> String {
    let counters: Vec<_> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter")).collect();
    let convert = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "EOF"] => String::new(),
        ["#", kind, name, rest] if counters.contains(&name) => format!("# {kind} {name}_total {rest}\n"),
        _ => format!("{line}\n"),
    };
    text.lines().map(convert).collect()
}

fn counts(registry: &mut Registry) {
    let metrics = &*METRICS;
    registry.register(
        "admissions",
        "New viewers at this node, by what became of them",
        metrics.admissions.clone(),
    );
    registry.register("copies", "Copies to this node that have ended", metrics.copies.clone());
    registry.register(
        "stalls",
        "Times that a viewer here waited over a second for bytes",
        metrics.stalls.clone(),
    );
    registry.register(
        "failovers",
        "Times that a stream to this node had to change source",
        metrics.failovers.clone(),
    );
    registry.register("delivered_bytes", "Video that went to viewers here", metrics.delivered_bytes.clone());
    registry.register("link_sent_bytes", "Video that went to other nodes", metrics.link_bytes.clone());
    registry.register("fetched_bytes", "Video that came from other nodes", metrics.fetched_bytes.clone());
    registry.register(
        "refetched_bytes",
        "The part of that which had come before",
        metrics.refetched_bytes.clone(),
    );
    registry.register(
        "leader_losses",
        "Times that this node lost touch with the leader",
        metrics.leader_losses.clone(),
    );
    registry.register(
        "block_wait_seconds",
        "From asking a disk for a stream's block to having it",
        metrics.block_waits.clone(),
    );
}

fn own_state(registry: &mut Registry, page: &MetricsPage) {
    let condition = page.reporter.condition();
    let upkeep = condition.upkeep.unwrap_or_default();
    let gauges = [
        ("storage_bytes", "This node's room for titles", condition.storage_bytes),
        ("storage_used_bytes", "How much of that is taken", condition.used_bytes),
        ("degraded_replicas", "Replicas here that have lost a disk and are not yet rebuilt", upkeep.degraded),
        ("stranded_replicas", "Replicas here that have lost more disks than they survive", upkeep.stranded),
        (
            "can_lose_disks",
            "How many more disks this node can lose with every replica whole",
            upkeep.can_lose_disks().into(),
        ),
        ("disks", "This node's disks, in service or not", condition.disks.len() as u64),
        (
            "damaged_replicas",
            "Replicas here with a block that nothing can repair, up to 20",
            upkeep.damaged.len() as u64,
        ),
    ];
    gauges
        .into_iter()
        .for_each(|(name, help, value)| registry.register(name, help, ConstGauge::new(value as f64)));

    let (v1::Budget { capacity_bps, reserved_bps }, _) = page.throttle.budgets();
    let bandwidth = [
        (
            "bandwidth_capacity_bytes_per_second",
            "What this node can stream, unless it is unlimited",
            capacity_bps,
        ),
        ("bandwidth_reserved_bytes_per_second", "How much of it is granted", Some(reserved_bps)),
    ];
    for (name, help, bits) in bandwidth {
        bits.into_iter().for_each(|bits| registry.register(name, help, ConstGauge::new((bits / 8) as f64)));
    }

    let mended = Counter::<u64>::default();
    mended.inc_by(upkeep.mended_blocks);
    registry.register("mended_blocks", "Bad blocks that have been rewritten", mended);

    let is_working = |disk: &v1::DiskStatus| {
        matches!(disk.state(), v1::disk_status::State::Ok | v1::disk_status::State::Rebuilding)
    };
    let disks = condition.disks.iter().map(|disk| (disk.path.clone(), is_working(disk).into()));
    registry.register("disk_up", "Whether a disk is in service", by("disk", disks));
    let queues = page.store.queued().map(|(path, queued)| (path.to_string_lossy().into(), queued as i64));
    registry.register("disk_queue_length", "The reads and writes that wait for a disk", by("disk", queues));
}

fn parts(registry: &mut Registry, parts: v1::Parts) {
    let gauges = [
        ("used_bytes", "What is here of titles that are not here whole", parts.used_bytes),
        ("room_bytes", "The room that replicas leave for that", parts.room_bytes),
        ("titles", "The titles of which there are parts", parts.titles),
        ("viewers", "The viewers here who read through parts", parts.viewers.into()),
        ("safe_viewers", "Those who have all the rest of their title here", parts.safe_viewers.into()),
        (
            "waiting_viewers",
            "Those who have run out, and wait for a source or a grant",
            parts.waiting_viewers.into(),
        ),
    ];
    for (name, help, value) in gauges {
        registry.register(name, help, ConstGauge::new(value as f64));
    }

    let leads = [
        (
            "least_lead_seconds",
            "How long every viewer could play on with no link, unless all are safe",
            parts.least_lead_ms,
        ),
        ("median_lead_seconds", "How long half of those who are not safe could", parts.median_lead_ms),
    ];
    for (name, help, lead_ms) in leads {
        if let Some(lead_ms) = lead_ms {
            registry.register(name, help, ConstGauge::new(Duration::from_millis(lead_ms).as_secs_f64()));
        }
    }
}

fn lines(registry: &mut Registry, lines: &Lines) {
    let measures = lines.measures();
    let seconds = |value: &dyn Fn(&Measures) -> Option<Duration>| {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (line, value) in measures.iter().filter_map(|line| Some((line, value(line)?))) {
            family.get_or_create(&label("source", line.source.as_str())).set(value.as_secs_f64());
        }
        family
    };
    registry.register(
        "round_trip_seconds",
        "To another node and back",
        seconds(&|line| line.round_trip.median()),
    );
    registry.register(
        "queue_seconds",
        "How long its bytes wait in queues on their way here",
        seconds(&|line| line.queue),
    );
    let connections = measures.iter().map(|line| (line.source.to_string(), line.connections as i64));
    registry.register(
        "connections",
        "The connections on which it is asked for video",
        by("source", connections),
    );
    if let Some(rate) = lines.capacity() {
        let help = "What this site's line brings in when it is full, once it has been";
        registry.register("measured_downlink_bytes_per_second", help, ConstGauge::new((rate.0 / 8) as f64));
    }
}

/// With no leader or no status, only the first is told, as the rest would be stale.
fn cluster_state(registry: &mut Registry, has_leader: bool, status: Option<&v1::StatusResponse>) {
    registry.register(
        "has_leader",
        "Whether this node is in touch with a leader",
        ConstGauge::new(i64::from(has_leader)),
    );
    let Some(status) = status.filter(|_| has_leader) else { return };

    let link = status.link.unwrap_or_default();
    let gauges = [
        (
            "link_capacity_bytes_per_second",
            "The link, unless it is unlimited",
            link.capacity_bps.map(|bits| bits / 8),
        ),
        ("link_reserved_bytes_per_second", "How much of it is granted", Some(link.reserved_bps / 8)),
        (
            "link_used_bytes_per_second",
            "The video that is crossing it, lent bytes included",
            Some(status.link_used_bps / 8),
        ),
        ("copies", "The replicas that are kept of each title", Some(status.copies.into())),
        ("titles", "The titles in the library", Some(status.titles)),
        ("titles_at_risk", "Those that are short of their copies", Some(status.titles_at_risk)),
        (
            "can_lose_nodes",
            "How many more nodes can be lost with a replica of every title left",
            status.can_lose_nodes.map(u64::from),
        ),
    ];
    for (name, help, value) in gauges {
        value.into_iter().for_each(|value| registry.register(name, help, ConstGauge::new(value as f64)));
    }

    let is_up =
        |node: &v1::NodeStatus| node.state() != v1::node_status::State::Down && node.unreachable_at.is_none();
    registry.register(
        "node_up",
        "Whether a node is in touch with the leader, and other nodes can reach it",
        by("node", status.nodes.iter().map(|node| (node.name.clone(), is_up(node).into()))),
    );
    registry.register(
        "node_edge",
        "Whether a node is an edge, which may come and go",
        by("node", status.nodes.iter().map(|node| (node.name.clone(), node.edge.into()))),
    );
    registry.register(
        "node_streams",
        "The viewings that a node's disks feed",
        by("node", status.nodes.iter().map(|node| (node.name.clone(), node.streams.into()))),
    );
    let coordinators = |value: &dyn Fn(&v1::CoordinatorStatus) -> bool| {
        by(
            "coordinator",
            status.coordinators.iter().map(|member| (member.name.clone(), value(member).into())),
        )
    };
    registry.register(
        "coordinator_up",
        "Whether a coordinator answers the leader",
        coordinators(&|member| member.up),
    );
    registry.register(
        "coordinator_leads",
        "Whether a coordinator is the leader",
        coordinators(&|member| status.leader.as_ref() == Some(&member.name)),
    );
}

fn by(name: &'static str, values: impl Iterator<Item = (String, i64)>) -> Family<Labels, Gauge> {
    let family = Family::<Labels, Gauge>::default();
    values.for_each(|(key, value)| _ = family.get_or_create(&label(name, &key)).set(value));
    family
}
