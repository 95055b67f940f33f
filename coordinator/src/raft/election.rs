//! When to stand for election.
//!
//! openraft has no pre-vote, so a coordinator that was cut off would raise its term again and again, and
//! depose a good leader on its return. Its own timer is therefore off. This one first asks the others
//! whether they too have lost the leader, and stands only if a majority would vote for it.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::select_all;
use futures::{Stream, StreamExt};
use matinee_model::consensus::{Backoff, Readiness};
use tokio::time::{sleep, sleep_until};

use super::peers::Traffic;
use super::{Group, Member, stopped};
use crate::Error;

/// For the votes to come in, before a candidate tries again.
const VOTES_PATIENCE: Duration = Duration::from_millis(400);
/// One to ask for the votes, one for the winner to be heard, and one for a lost packet.
pub const ELECTION_TRIPS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const CONNECT_EVERY: Duration = Duration::from_secs(2);

/// Returns only if something fatal happens.
pub async fn stand_when_needed(group: &Group) -> Result<(), Error> {
    loop {
        let missed_at = group.voter.misses_leader_at();
        sleep_until(group.voter.instant(missed_at)).await;
        sleep(Duration::from_millis(rand::random_range(20..300))).await;

        let is_needed = || {
            group.voter.misses_leader_at() == missed_at
                && group.voter.readiness() == Readiness::Ready
                && group.leading_term().is_none()
        };
        if !is_needed() || !canvass(group, is_needed).await {
            continue;
        }

        // A leader that was heard during the canvass has been promised loyalty, and its lease counts on that.
        let _turn = group.voter.turn().await;
        if is_needed() {
            tracing::info!("standing for election");
            group.voter.hold(group.farthest_voter().allow(VOTES_PATIENCE, ELECTION_TRIPS));
            group.raft.trigger().elect().await.map_err(stopped)?;
        }
    }
}

/// Followers have nothing to say to each other until the leader is lost. Connecting only then would add
/// several round trips to the election, and leave its timeouts with no measure. Never returns.
pub async fn stay_connected(group: &Group) -> Result<(), Error> {
    loop {
        join_all(group.other_voters().iter().map(|voter| group.peers.connect(voter))).await;
        sleep(CONNECT_EVERY).await;
    }
}

/// Goes on until a majority would vote for this coordinator, or an election is no longer needed.
async fn canvass(group: &Group, is_needed: impl Fn() -> bool) -> bool {
    let (voters, others) = (group.voter_sets(), group.other_voters());
    if !voters.contains(group.id) {
        return false;
    }

    let mut answers = select_all(others.iter().map(|voter| keep_asking(group, voter).boxed()));
    let mut would_vote = BTreeMap::from([(group.id, true)]);
    while !voters.is_majority(|voter| would_vote.get(&voter) == Some(&true)) {
        match answers.next().await {
            Some((voter, answer)) if is_needed() => would_vote.insert(voter, answer),
            _ => return false,
        };
    }
    true
}

/// Each voter is asked at its own pace, so that one that is silent holds up nobody.
fn keep_asking(group: &Group, voter: &Member) -> impl Stream<Item = (u64, bool)> {
    async_stream::stream! {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        loop {
            let answer = group.peers.canvass(voter, Traffic::Urgent, group.log.last_id()).await;
            yield (voter.id(), answer.is_ok_and(|answer| answer.granted));
            sleep(backoff.pause()).await;
        }
    }
}
