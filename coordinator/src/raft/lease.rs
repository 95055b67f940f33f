//! Renewing the leader's lease: every voter is asked four times a second, whatever is still unanswered.

use std::time::Duration;

use matinee_model::Time;
use matinee_model::consensus::{Lease, Loyalty};
use matinee_proto::Failure;
use matinee_proto::internal::append_response::Trouble;
use matinee_proto::internal::{AppendRequest, AppendResponse};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::peers::Traffic;
use super::{Group, Member, Vote, codec, release_0_1_0, stopped};
use crate::Error;

const RENEW_EVERY: Duration = Duration::from_millis(250);

/// No other leader can be elected before `until`.
#[derive(Clone, Copy)]
pub struct Held {
    pub term: u64,
    pub until: Instant,
}

struct Renewal {
    follower: u64,
    sent: Time,
    answer: Result<AppendResponse, Failure>,
}

/// Returns only if something fatal happens.
pub async fn renew_when_leading(group: &Group) -> Result<(), Error> {
    loop {
        let term = group.elected().await;
        renew(group, Vote::new_committed(term, group.id)).await?;
        group.deposed(term).await;
    }
}

/// Returns once `vote` is no longer this coordinator's.
async fn renew(group: &Group, vote: Vote) -> Result<(), Error> {
    let (mut lease, mut renewals) = (Lease::new(group.id), JoinSet::new());
    let mut rounds = interval(RENEW_EVERY);
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);

    while group.leading_term() == Some(vote.leader_id.term) {
        let is_round_due = tokio::select! {
            _ = rounds.tick() => true,
            Some(Ok(renewal)) = renewals.join_next() => {
                take_answer(group, &mut lease, renewal).await?;
                false
            }
        };
        if !publish(group, vote, &lease).await? {
            break;
        }
        if is_round_due {
            renewals
                .extend(group.other_voters().into_iter().map(|follower| ask(group.clone(), vote, follower)));
        }
    }
    Ok(())
}

async fn ask(group: Group, vote: Vote, follower: Member) -> Renewal {
    let request = AppendRequest {
        vote: Some(codec::write_vote(&vote)),
        loyalty_ms: codec::millis(Loyalty::to_ask(group.peers.round_trip(&follower))),
        farthest_node_ms: Some(codec::millis(group.farthest_node())),
        ..Default::default()
    };
    let sent = group.voter.now();
    Renewal {
        follower: follower.id(),
        sent,
        answer: group.peers.append(&follower, Traffic::Urgent, request).await,
    }
}

async fn take_answer(group: &Group, lease: &mut Lease, renewal: Renewal) -> Result<(), Error> {
    let Ok(response) = renewal.answer else { return Ok(()) };
    match response.trouble {
        None => lease.note(renewal.follower, renewal.sent, release_0_1_0::promised(&response)),
        Some(Trouble::HigherVote(higher)) => _ = group.raise_vote(higher.term, higher.candidate).await?,
        Some(Trouble::Partial(_) | Trouble::Conflict(_)) => {}
    }
    Ok(())
}

/// Binds this coordinator to its own lease and makes it known, unless it has voted for another meanwhile.
///
/// It asks openraft's own task, so a leader whose disk hangs stops renewing, and is replaced.
async fn publish(group: &Group, vote: Vote, lease: &Lease) -> Result<bool, Error> {
    let turn = group.voter.turn().await;
    let current = group.raft.with_raft_state(|state| {
        (*state.vote_ref(), codec::model_voters(state.membership_state.effective().membership()))
    });
    let (current_vote, voters) = current.await.map_err(stopped)?;
    if current_vote != vote {
        return Ok(false);
    }

    let until = lease.until(group.voter.now(), &voters);
    group.voter.state().loyalty.promise_until(until.unwrap_or_default());
    let term = vote.leader_id.term;
    group.lease.send_replace(until.map(|until| Held { term, until: group.voter.instant(until) }));
    group.voter.save(turn).await?;
    Ok(true)
}
