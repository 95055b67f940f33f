//! Going on from one survivor's log, when the operator says that a majority has lost its folders for good.
//!
//! The survivor says so in its answers, and the members with empty folders then take its word for what was
//! committed. That can lose acknowledged changes, which is why no coordinator decides it by itself.

use std::time::Duration;

use matinee_model::consensus::{KeepMajority, Readiness};
use matinee_proto::Failure;
use tokio::time::{sleep, timeout};

use super::voter::Voter;
use super::{Group, stopped, survey};
use crate::Error;

/// More elections than the lost majority can have held. Should one of its members turn up after all, it can
/// neither lead nor have its entries taken for the new group's.
const TERMS_SKIPPED: u64 = 1 << 32;
const PATIENCE: Duration = Duration::from_secs(30);
const TRIPS: u32 = 30;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Returns the names of the voters that did not answer, once there is a leader.
pub async fn give_up_majority(group: &Group) -> Result<Vec<String>, Failure> {
    let surveyed = survey::take(group, &group.voters()).await;
    surveyed.survey.check_giving_up().map_err(|reason| Failure::Conflict(explain(group, reason)))?;

    tracing::warn!("giving up the majority, and going on from this coordinator's log");
    let latest =
        surveyed.survey.others.iter().map(|answer| answer.vote).fold(surveyed.survey.own.vote, Ord::max);
    let elected = elect_anew(group, latest.term.saturating_add(TERMS_SKIPPED));
    match timeout(group.farthest_voter().allow(PATIENCE, TRIPS), elected).await {
        Ok(Ok(())) => Ok(surveyed.silent.into_iter().map(|(member, _)| member.name).collect()),
        Ok(Err(fatal)) => Err(Failure::Internal(fatal.to_string())),
        Err(_) => Err(Failure::Unavailable(
            "no leader was elected; see that the coordinators reach each other, and try again".into(),
        )),
    }
}

async fn elect_anew(group: &Group, term: u64) -> Result<(), Error> {
    // openraft refuses for a second after it starts.
    while !group.raise_vote(term, 0).await? && group.log.vote().leader_id.term < term {
        sleep(RETRY_PAUSE).await;
    }

    let turn = group.voter.turn().await;
    group.voter.state().readiness = Readiness::Ready;
    group.voter.save(turn).await?;

    let _announcement = Announcement::new(&group.voter);
    let mut metrics = group.raft.server_metrics();
    let elected = metrics.wait_for(|metrics| metrics.vote.committed && metrics.vote.leader_id.term > term);
    elected.await.map(drop).map_err(stopped)
}

/// The operator's word holds for one election, and not for whatever is lost later.
struct Announcement<'a>(&'a Voter);

impl<'a> Announcement<'a> {
    fn new(voter: &'a Voter) -> Self {
        voter.state().gives_up_majority = true;
        Self(voter)
    }
}

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        self.0.state().gives_up_majority = false;
    }
}

fn explain(group: &Group, reason: KeepMajority) -> String {
    let name = &group.name;
    match reason {
        KeepMajority::NoLog => {
            format!("{name} has no log; run this for a coordinator that has kept its folder")
        }
        KeepMajority::NotAVoter => format!("{name} is not one of the voters; run this for one that is"),
        KeepMajority::NoneIsLost => "a majority of the coordinators is running with its folders whole".into(),
        KeepMajority::BetterSurvivor(id) => {
            let better = group.voters().into_iter().find(|voter| voter.id() == id).unwrap_or_default().name;
            format!("{better} knows at least as much as {name}; run this for {better}")
        }
        KeepMajority::TooFewRunning => {
            "too few coordinators answer to elect a leader; first start the lost ones on empty folders".into()
        }
    }
}
