//! Raft's calls from other coordinators. Each passes the voter's checks before openraft sees it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::BytesMut;
use matinee_model::consensus::{Barred, Loyalty};
use matinee_proto::internal::append_response::{Partial, Trouble};
use matinee_proto::{Failure, internal};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse};
use openraft::{LogIdOptionExt, Snapshot};
use tonic::{Request, Response, Status, Streaming};

use super::election::ELECTION_TRIPS;
use super::voter::Turn;
use super::{Group, LogId, Vote, codec, give_up, joining, survey};
use crate::Error;
use crate::catalog::schema::SCHEMA;

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl internal::raft_server::Raft for Group {
    async fn append(&self, request: Request<internal::AppendRequest>) -> Answer<internal::AppendResponse> {
        let request = request.into_inner();
        let (asked, farthest_node_ms) = (Duration::from_millis(request.loyalty_ms), request.farthest_node_ms);
        let request = AppendEntriesRequest {
            vote: codec::read_vote(request.vote.unwrap_or_default()),
            prev_log_id: request.previous.map(codec::read_id),
            entries: request.entries.into_iter().map(codec::read_entry).collect(),
            leader_commit: request.committed.map(codec::read_id),
        };
        let ids: Vec<_> = request.entries.iter().map(|entry: &super::Entry| entry.log_id).collect();
        check_order(request.prev_log_id, &ids)?;
        let committed = request.leader_commit;

        joining::ask_before_refusing(&self.voter).await;
        let turn = self.voter.turn().await;
        let response = match self.check_leader(&request.vote, request.prev_log_id.iter().chain(&ids))? {
            Some(later) => AppendEntriesResponse::HigherVote(later),
            None => self.raft.append_entries(request).await.map_err(stopped)?,
        };
        let trouble = match response {
            AppendEntriesResponse::Success => None,
            AppendEntriesResponse::PartialSuccess(id) => {
                Some(Trouble::Partial(Partial { matching: id.map(codec::write_id) }))
            }
            AppendEntriesResponse::Conflict => Some(Trouble::Conflict(true)),
            AppendEntriesResponse::HigherVote(vote) => {
                let trouble = Some(Trouble::HigherVote(codec::write_vote(&vote)));
                return Ok(Response::new(internal::AppendResponse {
                    trouble,
                    loyalty_ms: 0,
                    schema: SCHEMA,
                    release: matinee_proto::RELEASE.into(),
                }));
            }
        };

        if committed.is_some() {
            self.is_up_to_date.store(self.log.last_id() >= committed, Relaxed);
        }
        if let Some(millis) = farthest_node_ms {
            self.set_farthest_node(Duration::from_millis(millis));
        }
        let loyalty_ms = codec::millis(self.follow(turn, asked).await?);
        Ok(Response::new(internal::AppendResponse {
            trouble,
            loyalty_ms,
            schema: SCHEMA,
            release: matinee_proto::RELEASE.into(),
        }))
    }

    async fn canvass(&self, request: Request<internal::VoteRequest>) -> Answer<internal::CanvassResponse> {
        let request = request.into_inner();
        let last = request.last.map(codec::read_id);
        let granted = request.schema >= self.peers.schemas.in_use()
            && self.voter.now() >= self.voter.misses_leader_at()
            && self.voter.readiness().may_vote_for(None, last.map(codec::model_id))
            && last >= self.log.last_id();
        Ok(Response::new(internal::CanvassResponse { granted, ..survey::describe(self) }))
    }

    async fn request_vote(&self, request: Request<internal::VoteRequest>) -> Answer<internal::VoteResponse> {
        let request = request.into_inner();
        let (vote, last) =
            (codec::read_vote(request.vote.unwrap_or_default()), request.last.map(codec::read_id));
        if vote.committed || vote.leader_id.node_id == self.id {
            return Err(Failure::malformed("the candidate").into());
        }

        let _turn = self.voter.turn().await;
        let may_vote = request.schema >= self.peers.schemas.in_use()
            && self.voter.state().loyalty.may_vote(self.voter.now())
            && self.voter.readiness().may_vote_for(Some(codec::model_vote(&vote)), last.map(codec::model_id));
        let response = match may_vote {
            true => self.raft.vote(VoteRequest::new(vote, last)).await.map_err(stopped)?,
            false => VoteResponse::new(self.log.vote(), self.log.last_id(), false),
        };
        if response.vote_granted {
            self.voter.hold(self.farthest_voter().allow(Loyalty::SHORTEST, ELECTION_TRIPS));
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
    ) -> Answer<internal::Vote> {
        let malformed = || Status::from(Failure::malformed("part of the snapshot"));
        let mut parts = request.into_inner();
        let first = parts.message().await?.unwrap_or_default();
        let (vote, head) = first.vote.zip(first.head).ok_or_else(malformed)?;
        let (vote, meta) = (codec::read_vote(vote), codec::read_head(head));

        let mut image = BytesMut::new();
        while let Some(part) = parts.message().await? {
            image.extend_from_slice(&part.data);
            if image.len() as u64 > first.image_bytes {
                return Err(malformed());
            }
            // On a line that the snapshot fills, this may be all that gets through from the leader.
            if vote >= self.log.vote() {
                self.voter.hold(Loyalty::to_ask(self.farthest_voter()));
            }
        }
        if (image.len() as u64) < first.image_bytes || meta.last_log_id.is_none() {
            return Err(malformed());
        }

        if let Some(later) = self.check_leader(&vote, &meta.last_log_id)? {
            return Ok(Response::new(codec::write_vote(&later)));
        }
        let snapshot = Snapshot { meta, snapshot: Box::new(image.freeze()) };
        let response = self.raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
        Ok(Response::new(codec::write_vote(&response.vote)))
    }

    async fn give_up_majority(
        &self,
        request: Request<internal::GiveUpMajorityRequest>,
    ) -> Answer<internal::GiveUpMajorityResponse> {
        if request.get_ref().name != self.name.as_str() {
            return Err(Failure::Conflict(format!("the coordinator at this address is {}", self.name)).into());
        }
        Ok(Response::new(internal::GiveUpMajorityResponse { absent: give_up::give_up_majority(self).await? }))
    }
}

impl Group {
    /// Checks a leader whose log has the entries `ids`. Returns any later vote that it must be told of.
    fn check_leader<'a>(
        &self,
        vote: &Vote,
        ids: impl IntoIterator<Item = &'a LogId>,
    ) -> Result<Option<Vote>, Failure> {
        if !vote.committed || vote.leader_id.node_id == self.id {
            return Err(Failure::malformed("the leader"));
        }
        match self.voter.readiness().check_leader(codec::model_vote(vote)) {
            Ok(()) => {}
            Err(Barred::LaterVote(later)) => return Ok(Some(Vote::new(later.term, later.candidate))),
            Err(Barred::StillAsking) => {
                return Err(Failure::Unavailable(format!(
                    "{} waits to hear from the other members",
                    self.name
                )));
            }
        }

        // A leader has all that was committed before it, unless that was given up. What has been applied
        // cannot be taken back. The vote is read last, so that it is no older than that entry.
        let applied = self.raft.data_metrics().borrow().last_applied.map(codec::model_id);
        let contradicts =
            |id: &LogId| applied.is_some_and(|applied| applied.contradicts(codec::model_id(*id)));
        if ids.into_iter().any(contradicts) && *vote >= self.log.vote() {
            return Err(self.fail(Error::GivenUp));
        }
        Ok(None)
    }

    /// Notes that openraft has accepted a leader's message, and returns the loyalty that is promised for it.
    async fn follow(&self, turn: Turn, asked: Duration) -> Result<Duration, Failure> {
        let promised = {
            let mut state = self.voter.state();
            let before = state.readiness;
            state.readiness = before.after_following(self.log.last_id().map(codec::model_id));
            if before.may_have_forgotten() && !state.readiness.may_have_forgotten() {
                tracing::info!("caught up with the leader's log");
            }
            state.loyalty.promise(self.voter.now(), asked)
        };
        self.voter.save(turn).await.map_err(|cause| self.fail(cause.into()))?;
        Ok(promised)
    }
}

/// openraft takes it for granted that entries follow on from `previous`.
fn check_order(mut previous: Option<LogId>, ids: &[LogId]) -> Result<(), Failure> {
    let is_last_possible = |id: Option<LogId>| id.is_some_and(|id| id.index == u64::MAX);
    for &id in ids {
        if is_last_possible(previous) || id.index != previous.next_index() || Some(id) <= previous {
            return Err(Failure::malformed("the order of the entries"));
        }
        previous = Some(id);
    }
    if is_last_possible(previous) { Err(Failure::malformed("an entry's index")) } else { Ok(()) }
}

fn stopped(cause: impl std::fmt::Display) -> Status {
    Failure::Unavailable(cause.to_string()).into()
}
