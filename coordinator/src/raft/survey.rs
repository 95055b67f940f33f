//! Asking the other members how they stand.

use futures::future::join_all;
use matinee_model::consensus::{Answer, Survey};
use matinee_proto::Failure;
use matinee_proto::internal::CanvassResponse;

use super::peers::Traffic;
use super::{Group, Member, codec, raft_id, release_0_1_0};
use crate::catalog::schema::SCHEMA;

pub struct Surveyed {
    pub survey: Survey,
    /// Those that did not answer, and why.
    pub silent: Vec<(Member, Failure)>,
    /// The members that the answers name.
    pub named: Vec<Member>,
}

pub async fn take(group: &Group, members: &[Member]) -> Surveyed {
    let others: Vec<_> = members.iter().filter(|member| member.id() != group.id).collect();
    let responses = join_all(others.iter().map(|member| ask(group, member))).await;

    let survey = Survey { own: read(&describe(group)), others: Vec::new() };
    let mut surveyed = Surveyed { survey, silent: Vec::new(), named: Vec::new() };
    for (member, response) in others.into_iter().zip(responses) {
        match response {
            Ok(response) => {
                surveyed.survey.others.push(read(&response));
                let named = response.membership.unwrap_or_default().members.into_iter();
                surveyed.named.extend(named.map(|named| Member { name: named.name, address: named.address }));
            }
            Err(cause) => surveyed.silent.push((member.clone(), cause)),
        }
    }
    surveyed
}

/// How this coordinator stands.
pub fn describe(group: &Group) -> CanvassResponse {
    // Read first, so that one that has only just caught up does not vouch for the log that it had before.
    let (readiness, gives_up_majority) = {
        let state = group.voter.state();
        (state.readiness, state.gives_up_majority)
    };
    CanvassResponse {
        name: group.name.to_string(),
        granted: false,
        last: group.log.last_id().map(codec::write_id),
        vote: Some(codec::write_vote(&group.log.vote())),
        membership: Some(codec::write_membership(group.membership().membership())),
        may_have_forgotten: readiness.may_have_forgotten(),
        gives_up_majority,
        schema: SCHEMA,
    }
}

async fn ask(group: &Group, member: &Member) -> Result<CanvassResponse, Failure> {
    let response = group.peers.canvass(member, Traffic::Urgent, None).await?;
    release_0_1_0::complete(&group.peers, member, response, &group.founders).await
}

fn read(response: &CanvassResponse) -> Answer {
    let (member, vote) = (raft_id(&response.name), codec::read_vote(response.vote.unwrap_or_default()));
    Answer {
        member,
        vote: codec::model_vote(&vote),
        believes_it_leads: vote.committed && vote.leader_id.node_id == member,
        last: response.last.map(codec::read_id).map(codec::model_id),
        voters: codec::model_voters(&codec::read_membership(response.membership.clone().unwrap_or_default())),
        may_have_forgotten: response.may_have_forgotten,
        gives_up_majority: response.gives_up_majority,
    }
}
