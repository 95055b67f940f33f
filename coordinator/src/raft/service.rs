//! Raft's calls from other coordinators.

use bytes::BytesMut;
use matinee_proto::internal::append_response::{Partial, Trouble};
use matinee_proto::{Failure, internal};
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest};
use tonic::{Request, Response, Status, Streaming};

use super::{Group, codec};

#[tonic::async_trait]
impl internal::raft_server::Raft for Group {
    async fn append(
        &self,
        request: Request<internal::AppendRequest>,
    ) -> Result<Response<internal::AppendResponse>, Status> {
        let request = request.into_inner();
        let request = AppendEntriesRequest {
            vote: codec::read_vote(request.vote.unwrap_or_default()),
            prev_log_id: request.previous.map(codec::read_id),
            entries: request.entries.into_iter().map(codec::read_entry).collect(),
            leader_commit: request.committed.map(codec::read_id),
        };
        let trouble = match self.raft.append_entries(request).await.map_err(stopped)? {
            AppendEntriesResponse::Success => None,
            AppendEntriesResponse::PartialSuccess(id) => {
                Some(Trouble::Partial(Partial { matching: id.map(codec::write_id) }))
            }
            AppendEntriesResponse::Conflict => Some(Trouble::Conflict(true)),
            AppendEntriesResponse::HigherVote(vote) => Some(Trouble::HigherVote(codec::write_vote(&vote))),
        };
        if !matches!(trouble, Some(Trouble::HigherVote(_))) {
            self.note_leader_alive();
        }
        Ok(Response::new(internal::AppendResponse { trouble }))
    }

    async fn canvass(
        &self,
        request: Request<internal::VoteRequest>,
    ) -> Result<Response<internal::CanvassResponse>, Status> {
        let granted = self.would_vote_for(request.into_inner().last.map(codec::read_id));
        Ok(Response::new(internal::CanvassResponse {
            name: self.name.to_string(),
            granted,
            last: self.log.last_id().map(codec::write_id),
        }))
    }

    async fn request_vote(
        &self,
        request: Request<internal::VoteRequest>,
    ) -> Result<Response<internal::VoteResponse>, Status> {
        let request = request.into_inner();
        let request = VoteRequest::new(
            codec::read_vote(request.vote.unwrap_or_default()),
            request.last.map(codec::read_id),
        );
        let response = self.raft.vote(request).await.map_err(stopped)?;
        if response.vote_granted {
            self.note_leader_alive();
        }
        Ok(Response::new(internal::VoteResponse {
            vote: Some(codec::write_vote(&response.vote)),
            granted: response.vote_granted,
            last: response.last_log_id.map(codec::write_id),
        }))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<internal::SnapshotPart>>,
    ) -> Result<Response<internal::Vote>, Status> {
        let mut parts = request.into_inner();
        let first = parts.message().await?.unwrap_or_default();
        let mut image = BytesMut::new();
        while let Some(part) = parts.message().await? {
            image.extend_from_slice(&part.data);
        }
        let (Some(vote), Some(head), true) =
            (first.vote, first.head, image.len() as u64 == first.image_bytes)
        else {
            return Err(Failure::malformed("part of the snapshot").into());
        };

        let snapshot = Snapshot { meta: codec::read_head(head), snapshot: Box::new(image.freeze()) };
        let response =
            self.raft.install_full_snapshot(codec::read_vote(vote), snapshot).await.map_err(stopped)?;
        Ok(Response::new(codec::write_vote(&response.vote)))
    }
}

fn stopped(cause: impl std::fmt::Display) -> Status {
    Failure::Unavailable(cause.to_string()).into()
}
