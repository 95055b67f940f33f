//! From an empty folder to a vote: by founding a group, or by catching up with the one that there is.

use std::time::Duration;

use futures::future::join_all;
use matinee_model::consensus::{Backoff, Finding, Readiness};
use tokio::time::{Instant, sleep, timeout};

use super::peers::Traffic;
use super::survey::{self, Surveyed};
use super::voter::Voter;
use super::{Group, Member, release_0_1_0};
use crate::Error;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(320);
/// Less than any leader waits for an answer.
const LEADER_KEPT_WAITING: Duration = Duration::from_millis(500);
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);
/// For the other founders, all of which have just answered, to connect and make a survey of their own.
const FOUNDING_PATIENCE: Duration = Duration::from_secs(5);
const FOUNDING_TRIPS: u32 = 10;

/// Returns once this coordinator has a vote.
pub async fn join(group: &Group) -> Result<(), Error> {
    let mut members: Vec<_> = group.founders.values().cloned().collect();
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    let mut complain_at = Instant::now() + COMPLAIN_EVERY;

    // It goes on asking while it catches up, since the group may lose its majority meanwhile.
    while group.voter.readiness().may_have_forgotten() {
        let surveyed = survey::take(group, &members).await;
        let finding = surveyed.survey.finding(group.founders.keys().copied());
        if finding == Finding::Found {
            return found(group).await;
        }
        {
            let mut state = group.voter.state();
            state.readiness = state.readiness.after_finding(finding);
        }
        group.voter.surveyed.notify_waiters();

        if Instant::now() >= complain_at {
            complain_at = Instant::now() + COMPLAIN_EVERY;
            complain(group, finding, &surveyed);
        }
        for member in surveyed.named {
            if members.iter().all(|known| known.name != member.name) {
                members.push(member);
            }
        }
        timeout(backoff.pause(), group.voter.leader_called.notified()).await.ok();
    }
    Ok(())
}

/// A leader that calls is a sign that a survey would now succeed. Were it turned away, it would pause before
/// its next try, and leave the group one member short for that much longer.
pub async fn ask_before_refusing(voter: &Voter) {
    let asked = async {
        voter.leader_called.notify_one();
        loop {
            let surveyed = voter.surveyed.notified();
            if voter.readiness() != Readiness::Asking {
                return;
            }
            surveyed.await;
        }
    };
    if voter.readiness() == Readiness::Asking {
        timeout(LEADER_KEPT_WAITING, asked).await.ok();
    }
}

async fn found(group: &Group) -> Result<(), Error> {
    let turn = group.voter.turn().await;
    // It fails if this was done before a restart.
    group.raft.initialize((*group.founders).clone()).await.ok();
    group.voter.state().readiness = Readiness::Founding;
    group.voter.save(turn).await?;

    let others: Vec<_> = group.founders.values().filter(|founder| founder.id() != group.id).collect();
    let patience = group.farthest_of(others.iter().copied()).allow(FOUNDING_PATIENCE, FOUNDING_TRIPS);
    timeout(patience, join_all(others.iter().map(|founder| until_founded(group, founder)))).await.ok();
    group.voter.state().readiness = Readiness::Ready;
    Ok(())
}

async fn until_founded(group: &Group, founder: &Member) {
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        let answer = group.peers.canvass(founder, Traffic::Urgent, None).await;
        if answer.is_ok_and(|answer| answer.last.is_some() || release_0_1_0::sent(&answer)) {
            return;
        }
        sleep(backoff.pause()).await;
    }
}

fn complain(group: &Group, finding: Finding, surveyed: &Surveyed) {
    let silent: String = surveyed
        .silent
        .iter()
        .map(|(member, cause)| {
            format!("; asking {} at {}: {cause}", member.name, group.peers.address_of(member))
        })
        .collect();
    let is_voter = surveyed.survey.others.iter().any(|answer| answer.voters.contains(group.id));

    match finding {
        Finding::Found => {}
        Finding::AwaitFounders => tracing::warn!("a new cluster needs an answer from every --member{silent}"),
        _ if !is_voter => tracing::warn!(
            "waiting for the leader; a coordinator that is new to the cluster needs \
             `matinee quorum add`{silent}"
        ),
        Finding::CatchUp(_) | Finding::Rebuild(_) => tracing::info!("catching up with the leader's log"),
        Finding::AwaitWitnesses | Finding::AwaitLeader => tracing::warn!(
            "this coordinator started on an empty folder, and has no vote until the others have a leader; \
             if a majority has lost its folders for good, run a survivor's command again with \
             --give-up-majority{silent}"
        ),
    }
}
