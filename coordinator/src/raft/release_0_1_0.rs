//! What is needed only to share a group with coordinators of release 0.1.0.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::internal::{AppendResponse, CanvassResponse, VoteRequest, membership};
use matinee_proto::{Failure, internal, v1};

use super::peers::{PATIENCE, Peers, Traffic};
use super::{Member, raft_id};

/// It promises this much for any append, whatever is asked, and does not say so.
const LOYALTY: Duration = Duration::from_secs(1);

pub fn promised(response: &AppendResponse) -> Duration {
    if response.loyalty_ms == 0 { LOYALTY } else { Duration::from_millis(response.loyalty_ms) }
}

/// Such a member does not found a group once another has, and votes without.
pub fn sent(response: &CanvassResponse) -> bool {
    response.vote.is_none()
}

/// Adds the vote and the voters to an answer that lacks them. It cannot say whether it once lost its folder,
/// so any log that it has is taken to be whole.
pub async fn complete(
    peers: &Peers,
    member: &Member,
    response: CanvassResponse,
    founders: &BTreeMap<u64, Member>,
) -> Result<CanvassResponse, Failure> {
    if !sent(&response) || response.last.is_none() {
        return Ok(response);
    }

    // A member with a log refuses a candidate with none, and says for whom it did vote.
    let ask = async |channel| RaftClient::new(channel).request_vote(VoteRequest::default()).await;
    let refusal = peers.call(member, Traffic::Urgent, PATIENCE, ask).await?;

    // Only its leader tells who votes. Failing that, the command line does.
    let ask = async |channel| ControlClient::new(channel).status(v1::StatusRequest {}).await;
    let ids = match peers.call(member, Traffic::Urgent, PATIENCE, ask).await {
        Ok(status) => status.coordinators.iter().map(|voter| raft_id(&voter.name)).collect(),
        Err(_) => founders.keys().copied().collect(),
    };
    let membership = internal::Membership { voters: vec![membership::Voters { ids }], members: Vec::new() };
    Ok(CanvassResponse { vote: refusal.vote, last: refusal.last, membership: Some(membership), ..response })
}
