//! `matinee.v1.Admin`. The leader answers, and this node passes the answer on.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use futures::StreamExt;
use matinee_proto::peer::MAX_BACKUP;
use matinee_proto::v1::admin_server::Admin;
use matinee_proto::v1::change_disk_request::Change;
use matinee_proto::{Failure, v1};
use matinee_store::Store;
use tonic::{Request, Response, Streaming};

use super::{Answer, Answers, authorized, permitted};
use crate::api::access::Access;
use crate::api::status::ClusterStatus;
use crate::cluster::LeaderClient;
use crate::delivery::pins::Filler;

const REJOIN_PAUSE: Duration = Duration::from_millis(250);
const BACKUP_PART_BYTES: usize = 1024 * 1024;

#[derive(Clone)]
pub struct AdminService {
    pub leader: Arc<LeaderClient>,
    pub status: Arc<ClusterStatus>,
    pub access: Arc<Access>,
    pub filler: Arc<Filler>,
    pub store: Arc<Store>,
}

#[tonic::async_trait]
impl Admin for AdminService {
    type BackupStream = Answers<v1::BackupPart>;
    type EventsStream = Answers<v1::Event>;

    async fn status(&self, request: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        permitted(&self.access, request)?;
        Ok(Response::new(self.status.get().await))
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Answer<Self::EventsStream> {
        let (leader, mut request) = (self.leader.clone(), permitted(&self.access, request)?);
        let events = async_stream::try_stream! {
            loop {
                let mut outcome = leader.call(|mut leader| async move { leader.events(request).await }).await;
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
        let request = &authorized(&self.access, request)?;
        // The leader takes an empty request for one that a node of release 0.1.0 did not understand.
        if *request == v1::SetRequest::default() {
            return Ok(Response::new(v1::SetResponse {}));
        }
        let response =
            self.leader.call(|mut leader| async move { leader.set(request.clone()).await }).await?;

        // A leader of that release reports success for a setting that it has passed over.
        if request.ahead_s.is_some()
            && let v1::StatusResponse { leader: Some(leader), ahead_s: None, .. } = self.leader.last_status()
        {
            return Err(Failure::Conflict(format!(
                "`set ahead` needs every coordinator to be upgraded, and {leader} runs an earlier release"
            ))
            .into());
        }
        Ok(Response::new(response))
    }

    async fn drain(&self, request: Request<v1::DrainRequest>) -> Answer<v1::DrainResponse> {
        let request = &authorized(&self.access, request)?;
        Ok(Response::new(
            self.leader.call(|mut leader| async move { leader.drain(request.clone()).await }).await?,
        ))
    }

    async fn scrub(&self, request: Request<v1::ScrubRequest>) -> Answer<v1::ScrubResponse> {
        let request = &authorized(&self.access, request)?;
        Ok(Response::new(
            self.leader.call(|mut leader| async move { leader.scrub(request.clone()).await }).await?,
        ))
    }

    async fn change_disk(&self, request: Request<v1::ChangeDiskRequest>) -> Answer<v1::ChangeDiskResponse> {
        let (request, store) = (authorized(&self.access, request)?, self.store.clone());
        if request.node != self.status.name.as_str() {
            let text = format!(
                "only {:?} itself can change its disks; give its address with --server",
                request.node
            );
            return Err(Failure::Unavailable(text).into());
        }
        // It runs to its end even if the client goes.
        let change = tokio::spawn(async move {
            let path = std::path::Path::new(&request.path);
            match request.change() {
                Change::Add => store.add_disk(path).await,
                Change::Replace => store.replace_disk(path).await,
                Change::Remove => store.remove_disk(path).await,
                Change::Unspecified => Err(Failure::malformed("the change")),
            }
        });
        change.await.map_err(|cause| Failure::Internal(cause.to_string()))??;
        Ok(Response::new(v1::ChangeDiskResponse {}))
    }

    async fn change_quorum(
        &self,
        request: Request<v1::ChangeQuorumRequest>,
    ) -> Answer<v1::ChangeQuorumResponse> {
        let request = &authorized(&self.access, request)?;
        let change =
            self.leader.call(|mut leader| async move { leader.change_quorum(request.clone()).await });
        Ok(Response::new(change.await?))
    }

    async fn pin(&self, request: Request<v1::PinRequest>) -> Answer<v1::PinResponse> {
        let request = &authorized(&self.access, request)?;
        Ok(Response::new(
            self.leader.call(|mut leader| async move { leader.pin(request.clone()).await }).await?,
        ))
    }

    async fn unpin(&self, request: Request<v1::UnpinRequest>) -> Answer<v1::UnpinResponse> {
        let request = authorized(&self.access, request)?;
        Ok(Response::new(
            self.leader.call_once(|mut leader| async move { leader.unpin(request).await }).await?,
        ))
    }

    async fn pins(&self, request: Request<v1::PinsRequest>) -> Answer<v1::PinsResponse> {
        let request = permitted(&self.access, request)?;
        match self.leader.call(|mut leader| async move { leader.pins(request).await }).await {
            Err(Failure::Unavailable(_)) if !self.leader.is_in_touch() => {
                Ok(Response::new(v1::PinsResponse { pins: self.filler.statuses() }))
            }
            pins => Ok(Response::new(pins?)),
        }
    }

    async fn set_line(&self, request: Request<v1::SetLineRequest>) -> Answer<v1::LineRules> {
        let request = &authorized(&self.access, request)?;
        Ok(Response::new(
            self.leader.call(|mut leader| async move { leader.set_line(request.clone()).await }).await?,
        ))
    }

    async fn backup(&self, request: Request<v1::BackupRequest>) -> Answer<Self::BackupStream> {
        let request = authorized(&self.access, request)?;
        let whole = self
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
        let (mut parts, mut data) = (authorized(&self.access, request)?, BytesMut::new());
        while let Some(part) = parts.message().await? {
            data.extend_from_slice(&part.data);
            if data.len() >= MAX_BACKUP {
                return Err(Failure::Invalid("the file is too large to be a backup".into()).into());
            }
        }
        let whole = &v1::BackupPart { data: data.freeze() };
        Ok(Response::new(
            self.leader.call(|mut leader| async move { leader.restore(whole.clone()).await }).await?,
        ))
    }
}
