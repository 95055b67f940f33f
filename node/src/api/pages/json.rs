//! The public messages as the page takes them. `node/dashboard/types.d.ts` declares the same shapes.

use axum::response::{IntoResponse, Response};
use http::header;
use matinee_proto::v1;
use serde_json::{Value, json};

pub struct Json(pub Value);

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, "application/json")], self.0.to_string()).into_response()
    }
}

pub fn status(status: &v1::StatusResponse) -> Value {
    let coordinator =
        |coordinator: &v1::CoordinatorStatus| json!({"name": coordinator.name, "up": coordinator.up});
    let risk =
        |risk: &v1::Risk| json!({"title": risk.title, "replicas": risk.replicas, "copies": risk.copies});
    json!({
        "leader": status.leader,
        "as_of_unix_s": status.as_of_unix_s,
        "policy": status.policy,
        "copies": status.copies,
        "link": budget(status.link),
        "link_used_bps": status.link_used_bps,
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
        "coordinators": status.coordinators.iter().map(coordinator).collect::<Value>(),
        "titles": status.titles,
        "library_bytes": status.library_bytes,
        "titles_at_risk": status.titles_at_risk,
        "can_lose_nodes": status.can_lose_nodes,
        "at_risk": status.at_risk.iter().map(risk).collect::<Value>(),
    })
}

pub fn title(title: &v1::Title) -> Value {
    json!({
        "name": title.name,
        "size_bytes": title.size_bytes,
        "rate_bps": title.rate_bps,
        "duration_s": title.duration_s,
        "content_type": title.content_type,
        "here": title.here,
        "replicas": title.replicas.iter().map(replica).collect::<Value>(),
    })
}

pub fn pin(pin: &v1::PinStatus) -> Value {
    json!({
        "prefix": pin.prefix,
        "node": pin.node,
        "titles": pin.titles,
        "size_bytes": pin.size_bytes,
        "present_bytes": pin.present_bytes,
        "eta_s": pin.eta_s,
        "by_unix_s": pin.by_unix_s,
    })
}

pub fn event(event: &v1::Event) -> Value {
    json!({
        "sequence": event.sequence,
        "time_unix_ms": event.time_unix_ms,
        "kind": event.kind,
        "title": event.title,
        "node": event.node,
        "source": event.source,
        "rule": event.rule,
        "message": event.message,
    })
}

fn node(node: &v1::NodeStatus) -> Value {
    let (line, rules) = (node.line.unwrap_or_default(), node.line_rules.clone().unwrap_or_default());
    let disk = |disk: &v1::DiskStatus| json!({"path": disk.path, "state": word(disk.state().as_str_name()), "note": disk.note});
    json!({
        "name": node.name,
        "url": node.url,
        "state": word(node.state().as_str_name()),
        "edge": node.edge,
        "streams": node.streams,
        "copies_in": node.copies_in,
        "bandwidth": budget(node.bandwidth),
        "uplink": budget(node.uplink),
        "downlink": budget(node.downlink),
        "storage_bytes": node.storage_bytes,
        "used_bytes": node.used_bytes,
        "replicas": node.replicas,
        "degraded": node.upkeep.as_ref().map_or(0, |upkeep| upkeep.degraded),
        "stranded": node.upkeep.as_ref().map_or(0, |upkeep| upkeep.stranded),
        "can_lose_disks": node.upkeep.as_ref().and_then(|upkeep| upkeep.can_lose_disks),
        "damaged": node.upkeep.as_ref().map_or(&[][..], |upkeep| &upkeep.damaged),
        "disks": node.disks.iter().map(disk).collect::<Value>(),
        "unreachable_at": node.unreachable_at,
        "line": {"rtt_ms": line.rtt_ms, "measured_downlink_bps": line.measured_downlink_bps, "quota_left_bytes": line.quota_left_bytes},
        "line_rules": {"downlink": rules.downlink, "uplink": rules.uplink, "fill": rules.fill, "quota": rules.quota},
        "parts": node.parts.map(parts),
    })
}

fn parts(parts: v1::Parts) -> Value {
    json!({
        "used_bytes": parts.used_bytes,
        "room_bytes": parts.room_bytes,
        "titles": parts.titles,
        "viewers": parts.viewers,
        "safe_viewers": parts.safe_viewers,
        "waiting_viewers": parts.waiting_viewers,
        "least_lead_ms": parts.least_lead_ms,
        "median_lead_ms": parts.median_lead_ms,
    })
}

fn replica(replica: &v1::Replica) -> Value {
    json!({"node": replica.node, "state": word(replica.state().as_str_name()), "layout": replica.layout})
}

fn budget(budget: Option<v1::Budget>) -> Value {
    let v1::Budget { capacity_bps, reserved_bps } = budget.unwrap_or_default();
    json!({"capacity_bps": capacity_bps, "reserved_bps": reserved_bps})
}

/// `up` for `STATE_UP`.
fn word(state: &str) -> String {
    state.trim_start_matches("STATE_").to_lowercase()
}
