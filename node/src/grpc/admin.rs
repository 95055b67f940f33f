//! `matinee.v1.Admin`. The leader answers, and this node passes the answer on.

use std::time::Duration;

use bytes::BytesMut;
use futures::StreamExt;
use matinee_model::{Rate, Size};
use matinee_proto::peer::MAX_BACKUP;
use matinee_proto::v1::admin_server::Admin;
use matinee_proto::{Failure, v1};
use tonic::{Request, Response, Streaming};

use super::{Answer, Answers, Service};
use crate::Node;

const REJOIN_PAUSE: Duration = Duration::from_millis(250);
const BACKUP_PART_BYTES: usize = 1024 * 1024;

impl Node {
    /// It answers at once, leader or not.
    pub(crate) async fn status(&self) -> v1::StatusResponse {
        let ask =
            self.leader.call_once(|mut leader| async move { leader.status(v1::StatusRequest {}).await });
        let status = if self.leader.is_in_touch() { ask.await.ok() } else { None };
        status.unwrap_or_else(|| self.status_without_leader())
    }

    /// What the leader last said, with this node as it is now.
    fn status_without_leader(&self) -> v1::StatusResponse {
        let (node, condition) = (self, self.reporter.condition());
        let mut status = v1::StatusResponse { leader: None, link_used_bps: 0, ..node.leader.last_status() };
        status.coordinators.iter_mut().for_each(|coordinator| coordinator.up = false);

        let name = node.config.name.to_string();
        let known =
            status.nodes.iter().position(|other| other.name == name).map(|index| status.nodes.remove(index));
        let (known, (bandwidth, uplink)) = (known.unwrap_or_default(), node.throttle.budgets());
        let capacity_bps = Rate(condition.downlink_bps).limit();
        status.nodes.push(v1::NodeStatus {
            name,
            url: node.config.url.clone().unwrap_or_default(),
            state: v1::node_status::State::Up.into(),
            bandwidth: Some(bandwidth),
            uplink: Some(uplink),
            downlink: Some(v1::Budget { capacity_bps, ..known.downlink.unwrap_or_default() }),
            storage_bytes: Some(condition.storage_bytes).filter(|&bytes| Size(bytes) != Size::UNLIMITED),
            replicas: node.reporter.replicas(),
            used_bytes: condition.used_bytes,
            disks: condition.disks,
            upkeep: condition.upkeep,
            line: condition.line,
            ..known
        });
        status.nodes.sort_by(|one, other| one.name.cmp(&other.name));
        status
    }
}

#[tonic::async_trait]
impl Admin for Service {
    type BackupStream = Answers<v1::BackupPart>;
    type EventsStream = Answers<v1::Event>;

    async fn status(&self, request: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        self.permitted(request)?;
        Ok(Response::new(self.0.status().await))
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Answer<Self::EventsStream> {
        let (node, mut request) = (self.0.clone(), self.permitted(request)?);
        let events = async_stream::try_stream! {
            loop {
                let mut outcome = node.leader.call(|mut leader| async move { leader.events(request).await }).await;
                while let Ok(events) = &mut outcome {
                    match events.message().await {
                        Ok(Some(event)) => {
                            request.after = event.sequence;
                            yield event;
                        }
                        Ok(None) => return,
                        Err(status) => outcome = Err(status.into()),
                    }
                }
                // Whoever follows goes on with the next leader.
                match outcome {
                    Err(Failure::Unavailable(_)) if request.follow => tokio::time::sleep(REJOIN_PAUSE).await,
                    outcome => outcome.map(drop)?,
                }
            }
        };
        Ok(Response::new(events.boxed()))
    }

    async fn set(&self, request: Request<v1::SetRequest>) -> Answer<v1::SetResponse> {
        let request = &self.authorized(request)?;
        Ok(Response::new(
            self.0.leader.call(|mut leader| async move { leader.set(request.clone()).await }).await?,
        ))
    }

    async fn drain(&self, request: Request<v1::DrainRequest>) -> Answer<v1::DrainResponse> {
        let request = &self.authorized(request)?;
        Ok(Response::new(
            self.0.leader.call(|mut leader| async move { leader.drain(request.clone()).await }).await?,
        ))
    }

    async fn scrub(&self, request: Request<v1::ScrubRequest>) -> Answer<v1::ScrubResponse> {
        let request = &self.authorized(request)?;
        Ok(Response::new(
            self.0.leader.call(|mut leader| async move { leader.scrub(request.clone()).await }).await?,
        ))
    }

    async fn change_quorum(
        &self,
        request: Request<v1::ChangeQuorumRequest>,
    ) -> Answer<v1::ChangeQuorumResponse> {
        let request = &self.authorized(request)?;
        let change =
            self.0.leader.call(|mut leader| async move { leader.change_quorum(request.clone()).await });
        Ok(Response::new(change.await?))
    }

    async fn backup(&self, request: Request<v1::BackupRequest>) -> Answer<Self::BackupStream> {
        let request = self.authorized(request)?;
        let whole = self
            .0
            .leader
            .call(|leader| async move { leader.max_decoding_message_size(MAX_BACKUP).backup(request).await });
        let whole = whole.await?.data;
        let parts: Vec<_> = whole
            .chunks(BACKUP_PART_BYTES)
            .map(|part| v1::BackupPart { data: whole.slice_ref(part) })
            .collect();
        Ok(Response::new(futures::stream::iter(parts).map(Ok).boxed()))
    }

    async fn restore(&self, request: Request<Streaming<v1::BackupPart>>) -> Answer<v1::RestoreResponse> {
        let (mut parts, mut data) = (self.authorized(request)?, BytesMut::new());
        while let Some(part) = parts.message().await? {
            data.extend_from_slice(&part.data);
            if data.len() >= MAX_BACKUP {
                return Err(Failure::Invalid("the file is too large to be a backup".into()).into());
            }
        }
        let whole = &v1::BackupPart { data: data.freeze() };
        Ok(Response::new(
            self.0.leader.call(|mut leader| async move { leader.restore(whole.clone()).await }).await?,
        ))
    }
}
