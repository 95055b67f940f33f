//! Raft's calls to other coordinators, over gRPC.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_proto::internal::append_response::Trouble;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::peer::{Channels, Credentials};
use matinee_proto::{Failure, internal};
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory, Snapshot};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::transport::Channel;

use super::{Member, Types, Vote, codec};

const SNAPSHOT_PART_BYTES: usize = 1024 * 1024;

type RpcError = RPCError<u64, Member, RaftError<u64>>;

#[derive(Clone)]
pub struct Network {
    /// Addresses from the command line, by name. They override those in the log, so that coordinators
    /// can move.
    addresses: Arc<BTreeMap<String, String>>,
    channels: Arc<Channels>,
    answered: Arc<Mutex<BTreeMap<String, Instant>>>,
}

impl Network {
    pub fn new(credentials: Credentials, addresses: BTreeMap<String, String>) -> Self {
        Self {
            addresses: addresses.into(),
            channels: Channels::new(credentials).into(),
            answered: Arc::default(),
        }
    }

    pub fn address_of<'a>(&'a self, member: &'a Member) -> &'a str {
        self.addresses.get(&member.name).unwrap_or(&member.address)
    }

    pub fn channel(&self, member: &Member) -> Result<Channel, Failure> {
        self.channels.to(self.address_of(member))
    }

    pub fn has_answered_within(&self, member: &Member, span: Duration) -> bool {
        self.answered.lock().get(&member.name).is_some_and(|time| time.elapsed() < span)
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, _id: u64, member: &Member) -> Connection {
        Connection { network: self.clone(), member: member.clone() }
    }
}

pub struct Connection {
    network: Network,
    member: Member,
}

impl Connection {
    fn client(&self) -> Result<RaftClient<Channel>, Unreachable> {
        self.network.channel(&self.member).map(RaftClient::new).map_err(unreachable)
    }
}

fn unreachable(cause: impl Into<Failure>) -> Unreachable {
    Unreachable::new(&cause.into())
}

impl RaftNetwork<Types> for Connection {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _option: RPCOption,
    ) -> Result<AppendEntriesResponse<u64>, RpcError> {
        let request = internal::AppendRequest {
            vote: Some(codec::write_vote(&request.vote)),
            previous: request.prev_log_id.map(codec::write_id),
            entries: request.entries.into_iter().map(codec::write_entry).collect(),
            committed: request.leader_commit.map(codec::write_id),
        };
        let response = self.client()?.append(request).await.map_err(unreachable)?.into_inner();
        self.network.answered.lock().insert(self.member.name.clone(), Instant::now());

        Ok(match response.trouble {
            None => AppendEntriesResponse::Success,
            Some(Trouble::Partial(partial)) => {
                AppendEntriesResponse::PartialSuccess(partial.matching.map(codec::read_id))
            }
            Some(Trouble::Conflict(_)) => AppendEntriesResponse::Conflict,
            Some(Trouble::HigherVote(vote)) => AppendEntriesResponse::HigherVote(codec::read_vote(vote)),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        _option: RPCOption,
    ) -> Result<VoteResponse<u64>, RpcError> {
        let request = internal::VoteRequest {
            vote: Some(codec::write_vote(&request.vote)),
            last: request.last_log_id.map(codec::write_id),
        };
        let response = self.client()?.request_vote(request).await.map_err(unreachable)?.into_inner();
        Ok(VoteResponse {
            vote: codec::read_vote(response.vote.unwrap_or_default()),
            vote_granted: response.granted,
            last_log_id: response.last.map(codec::read_id),
        })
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

        let mut client = self.client()?;
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            answer = client.install_snapshot(tokio_stream::iter(parts)) => {
                Ok(SnapshotResponse::new(codec::read_vote(answer.map_err(unreachable)?.into_inner())))
            }
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(Duration::from_millis(250)))
    }
}
