//! openraft's calls to other coordinators.
//!
//! It makes one call at a time to each follower, so on a slow line every call that is saved here is a round
//! trip less for whatever waits behind it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use matinee_model::consensus::{self, Backoff, FollowerLog, Foreseen};
use matinee_proto::internal::append_response::Trouble;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::{Failure, internal};
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory, Snapshot};
use parking_lot::Mutex;

use super::log::Log;
use super::peers::{PATIENCE, Peers, Traffic};
use super::{Member, Types, Vote, codec};
use crate::catalog::schema::SCHEMA;

const SNAPSHOT_PART_BYTES: usize = 32 * 1024;
/// The follower answers only when it has loaded the whole catalog.
const INSTALL_PATIENCE: Duration = Duration::from_secs(300);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

type RpcError = RPCError<u64, Member, RaftError<u64>>;

#[derive(Clone)]
pub struct Network {
    peers: Arc<Peers>,
    log: Log,
    /// Where each follower's log ends, and under which vote of this coordinator's that was learnt.
    follower_logs: Arc<Mutex<BTreeMap<u64, (consensus::Vote, FollowerLog)>>>,
}

impl Network {
    pub fn new(peers: Arc<Peers>, log: Log) -> Self {
        Self { peers, log, follower_logs: Arc::default() }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, id: u64, member: &Member) -> Connection {
        Connection { network: self.clone(), id, member: member.clone(), is_in_step: Arc::default() }
    }
}

#[derive(Clone)]
pub struct Connection {
    network: Network,
    id: u64,
    member: Member,
    /// Whether the last append succeeded.
    is_in_step: Arc<AtomicBool>,
}

impl Connection {
    /// openraft sends a heartbeat after every commit, and the next write would wait for its answer. The lease
    /// does not rest on heartbeats, so while all is well they go on the side. After one fails, openraft sees
    /// the answer to the next.
    async fn send_heartbeat(
        &self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendEntriesResponse<u64>, Failure> {
        if !self.is_in_step.load(Relaxed) {
            return self.send(request).await;
        }
        let connection = self.clone();
        tokio::spawn(async move { connection.send(request).await });
        Ok(AppendEntriesResponse::Success)
    }

    async fn send_unless_foreseen(
        &self,
        request: AppendEntriesRequest<Types>,
        last: consensus::LogId,
    ) -> Result<AppendEntriesResponse<u64>, Failure> {
        let vote = codec::model_vote(&request.vote);
        let mut follower = self.follower_log(vote).await?;
        let holds = |id| self.network.log.holds(codec::from_model_id(id));

        match follower.foresee(request.prev_log_id.map(codec::model_id), last, holds) {
            Some(Foreseen::Gap) => Ok(AppendEntriesResponse::Conflict),
            Some(Foreseen::Has(id)) => {
                Ok(AppendEntriesResponse::PartialSuccess(Some(codec::from_model_id(id))))
            }
            None => {
                let response = self.send(request).await?;
                if response.is_success() {
                    follower.accepted(last);
                    self.remember(vote, follower);
                }
                Ok(response)
            }
        }
    }

    async fn send(
        &self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendEntriesResponse<u64>, Failure> {
        let request = internal::AppendRequest {
            vote: Some(codec::write_vote(&request.vote)),
            previous: request.prev_log_id.map(codec::write_id),
            entries: request.entries.into_iter().map(codec::write_entry).collect(),
            committed: request.leader_commit.map(codec::write_id),
            ..Default::default()
        };
        let response = self.network.peers.append(&self.member, Traffic::Bulk, request).await;

        let has_succeeded = response.as_ref().is_ok_and(|response| response.trouble.is_none());
        self.is_in_step.store(has_succeeded, Relaxed);
        if !has_succeeded {
            self.forget();
        }
        Ok(match response?.trouble {
            None => AppendEntriesResponse::Success,
            Some(Trouble::Partial(partial)) => {
                AppendEntriesResponse::PartialSuccess(partial.matching.map(codec::read_id))
            }
            Some(Trouble::Conflict(_)) => AppendEntriesResponse::Conflict,
            Some(Trouble::HigherVote(vote)) => AppendEntriesResponse::HigherVote(codec::read_vote(vote)),
        })
    }

    /// After any failure this has to ask again. So a follower that is out of reach is tried with a few bytes,
    /// and a batch that did arrive is not sent twice.
    async fn follower_log(&self, vote: consensus::Vote) -> Result<FollowerLog, Failure> {
        let known = self.network.follower_logs.lock().get(&self.id).copied();
        if let Some((_, follower)) = known.filter(|&(learnt_under, _)| learnt_under == vote) {
            return Ok(follower);
        }
        let answer = self.network.peers.canvass(&self.member, Traffic::Bulk, None).await?;
        let follower = FollowerLog { last: answer.last.map(codec::read_id).map(codec::model_id) };
        self.remember(vote, follower);
        Ok(follower)
    }

    fn remember(&self, vote: consensus::Vote, follower: FollowerLog) {
        self.network.follower_logs.lock().insert(self.id, (vote, follower));
    }

    fn forget(&self) {
        self.network.follower_logs.lock().remove(&self.id);
    }
}

fn unreachable(cause: Failure) -> Unreachable {
    Unreachable::new(&cause)
}

impl RaftNetwork<Types> for Connection {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _option: RPCOption,
    ) -> Result<AppendEntriesResponse<u64>, RpcError> {
        let response = match request.entries.last().map(|entry| codec::model_id(entry.log_id)) {
            None => self.send_heartbeat(request).await,
            Some(last) => self.send_unless_foreseen(request, last).await,
        };
        Ok(response.map_err(unreachable)?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        _option: RPCOption,
    ) -> Result<VoteResponse<u64>, RpcError> {
        let vote = codec::model_vote(&request.vote);
        let request = internal::VoteRequest {
            vote: Some(codec::write_vote(&request.vote)),
            last: request.last_log_id.map(codec::write_id),
            schema: SCHEMA,
        };
        let ask = async |channel| RaftClient::new(channel).request_vote(request).await;
        let response = self
            .network
            .peers
            .call(&self.member, Traffic::Urgent, PATIENCE, ask)
            .await
            .map_err(unreachable)?;

        let last = response.last.map(codec::read_id);
        if response.granted {
            // It takes entries from no earlier leader now. If this answer is late, replication knows better.
            let mut known = self.network.follower_logs.lock();
            if known.get(&self.id).is_none_or(|&(learnt_under, _)| learnt_under < vote) {
                known.insert(self.id, (vote, FollowerLog { last: last.map(codec::model_id) }));
            }
        }
        Ok(VoteResponse::new(codec::read_vote(response.vote.unwrap_or_default()), last, response.granted))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _option: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        let image = *snapshot.snapshot;
        let mut parts = vec![internal::SnapshotPart {
            vote: Some(codec::write_vote(&vote)),
            head: Some(codec::write_head(&snapshot.meta)),
            image_bytes: image.len() as u64,
            data: Bytes::new(),
        }];
        let data = image.chunks(SNAPSHOT_PART_BYTES).map(|chunk| image.slice_ref(chunk));
        parts.extend(data.map(|data| internal::SnapshotPart { data, ..Default::default() }));

        let install =
            async |channel| RaftClient::new(channel).install_snapshot(tokio_stream::iter(parts)).await;
        let transfer = async {
            // A follower that would turn the snapshot away turns this away too, before the line is filled.
            let probe =
                internal::AppendRequest { vote: Some(codec::write_vote(&vote)), ..Default::default() };
            let peers = &self.network.peers;
            match peers.append(&self.member, Traffic::Bulk, probe).await?.trouble {
                Some(Trouble::HigherVote(higher)) => Ok(higher),
                _ => peers.call(&self.member, Traffic::Bulk, INSTALL_PATIENCE, install).await,
            }
        };
        let answer = tokio::select! {
            closed = cancelled => Err(closed.into()),
            answer = transfer => answer.map_err(|cause| unreachable(cause).into()),
        };
        self.forget();
        answer.map(|vote| SnapshotResponse::new(codec::read_vote(vote)))
    }

    fn backoff(&self) -> openraft::network::Backoff {
        let longest = self.network.peers.round_trip(&self.member).patience(LONGEST_PAUSE);
        let mut backoff = Backoff::new(FIRST_PAUSE, longest);
        openraft::network::Backoff::new(std::iter::repeat_with(move || backoff.pause()))
    }
}
