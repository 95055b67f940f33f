//! The cluster's status, which gRPC, the dashboard and the metrics page all show.

use std::sync::Arc;

use matinee_model::{MemberName, Rate, Size};
use matinee_proto::v1;

use crate::cluster::{LeaderClient, Reporter, Site};
use crate::delivery::Throttle;
use crate::delivery::home::Home;

pub struct ClusterStatus {
    pub name: MemberName,
    pub url: Option<String>,
    pub is_edge: bool,
    pub leader: Arc<LeaderClient>,
    pub reporter: Arc<Reporter>,
    pub site: Arc<Site>,
    pub throttle: Arc<Throttle>,
    pub home: Arc<Home>,
}

impl ClusterStatus {
    /// It answers at once, leader or not.
    pub async fn get(&self) -> v1::StatusResponse {
        let ask =
            self.leader.call_once(|mut leader| async move { leader.status(v1::StatusRequest {}).await });
        let status = if self.leader.is_in_touch() { ask.await.ok() } else { None };
        status.unwrap_or_else(|| self.without_leader())
    }

    /// For what asks regularly with nobody looking. An edge has none, as it would keep its line busy.
    pub async fn get_unless_metered(&self) -> Option<v1::StatusResponse> {
        if self.is_edge { None } else { Some(self.get().await) }
    }

    /// What the leader last said, with this node as it is now.
    fn without_leader(&self) -> v1::StatusResponse {
        let condition = self.reporter.condition();
        let mut status = v1::StatusResponse { leader: None, link_used_bps: 0, ..self.leader.last_status() };
        status.as_of_unix_s = Some(self.site.in_touch_unix_s());
        status.coordinators.iter_mut().for_each(|coordinator| coordinator.up = false);
        // Leads change by the second, so those that were last heard of would mislead.
        status.nodes.iter_mut().for_each(|other| other.parts = None);

        let name = self.name.to_string();
        let known =
            status.nodes.iter().position(|other| other.name == name).map(|index| status.nodes.remove(index));
        let (known, (bandwidth, uplink)) = (known.unwrap_or_default(), self.throttle.budgets());
        let capacity_bps = Rate(condition.downlink_bps).limit();
        status.nodes.push(v1::NodeStatus {
            name,
            url: self.url.clone().unwrap_or_default(),
            state: v1::node_status::State::Up.into(),
            bandwidth: Some(bandwidth),
            uplink: Some(uplink),
            downlink: Some(v1::Budget { capacity_bps, ..known.downlink.unwrap_or_default() }),
            storage_bytes: Some(condition.storage_bytes).filter(|&bytes| Size(bytes) != Size::UNLIMITED),
            replicas: self.reporter.replicas(),
            used_bytes: condition.used_bytes,
            disks: condition.disks,
            upkeep: condition.upkeep,
            line: Some(v1::Line {
                quota_left_bytes: self.site.limits().quota_left_bytes,
                ..condition.line.unwrap_or_default()
            }),
            line_rules: self.site.line_rules(),
            edge: self.is_edge,
            release: matinee_proto::RELEASE.into(),
            parts: Some(self.home.summary()),
            ..known
        });
        status.nodes.sort_by(|one, other| one.name.cmp(&other.name));
        status
    }
}
