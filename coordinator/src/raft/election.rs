//! When to stand for election.
//!
//! openraft has no pre-vote, so a coordinator that was cut off would raise its term again and again, and
//! depose a good leader on its return. Its own timer is therefore off. This one first asks the others
//! whether they too have lost the leader, and stands only if a majority would vote for it.
//!
//! A coordinator with an empty folder may be new, or may have lost its disk. It founds a group only if
//! every member says that it too is empty, so two that lost their disks never outvote one that did not.

use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use matinee_proto::internal::raft_client::RaftClient;
use matinee_proto::internal::{CanvassResponse, VoteRequest};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Group, LOYALTY, LogId, Member, codec};

const CANVASS_PATIENCE: Duration = Duration::from_millis(400);
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);

impl Group {
    /// Never returns.
    pub async fn stand_when_needed(&self) {
        self.found_if_new().await;
        loop {
            let heard = *self.leader_seen.lock();
            let alone = self.voters().len() == 1;
            if !alone {
                sleep_until(heard + LOYALTY).await;
            }
            sleep(Duration::from_millis(rand::random_range(20..300))).await;

            if *self.leader_seen.lock() == heard && self.leading_term().is_none() && self.canvass().await {
                tracing::info!("standing for election");
                // An error means that Raft has stopped, which ends the process by another way.
                self.raft.trigger().elect().await.ok();
                sleep(CANVASS_PATIENCE).await;
            }
        }
    }

    pub(super) fn note_leader_alive(&self) {
        *self.leader_seen.lock() = Instant::now();
    }

    pub(super) fn would_vote_for(&self, candidates_last: Option<LogId>) -> bool {
        self.leader_seen.lock().elapsed() >= LOYALTY && candidates_last >= self.log.last_id()
    }

    /// Returns once there is a log, from founding the group or from its leader.
    async fn found_if_new(&self) {
        let mut complain_at = Instant::now() + COMPLAIN_EVERY;
        while self.log.last_id().is_none() {
            let others = self.founders.values().filter(|member| member.name != self.name.as_str());
            let answers =
                join_all(others.map(|member| async move { (&member.name, self.ask(member).await) })).await;
            let is_empty = |answer: &Option<CanvassResponse>| {
                answer.as_ref().is_some_and(|answer| answer.last.is_none())
            };
            match answers.iter().find(|(_, answer)| !is_empty(answer)) {
                // It fails if a leader has got here first.
                None => drop(self.raft.initialize((*self.founders).clone()).await),
                Some(_) if Instant::now() < complain_at => {}
                Some((name, answer)) => {
                    complain_at += COMPLAIN_EVERY;
                    match answer {
                        None => {
                            tracing::warn!("waiting for {name}: a new cluster needs every --member running")
                        }
                        Some(_) => tracing::warn!(
                            "waiting for the leader; a coordinator that is new to the cluster needs `matinee quorum add`"
                        ),
                    }
                }
            }
            sleep(Duration::from_millis(rand::random_range(20..100))).await;
        }
    }

    async fn canvass(&self) -> bool {
        let voters = self.voters();
        let others: Vec<_> = voters.iter().filter(|voter| voter.name != self.name.as_str()).collect();
        if others.len() == voters.len() {
            return false;
        }

        let answers: FuturesUnordered<_> = others.into_iter().map(|voter| self.ask(voter)).collect();
        let needed = voters.len() / 2;
        answers
            .filter(|answer| std::future::ready(answer.as_ref().is_some_and(|answer| answer.granted)))
            .take(needed)
            .count()
            .await
            == needed
    }

    pub(super) async fn ask(&self, voter: &Member) -> Option<CanvassResponse> {
        let channel = self.network.channel(voter).ok()?;
        let request = VoteRequest { vote: None, last: self.log.last_id().map(codec::write_id) };
        let answer = timeout(CANVASS_PATIENCE, RaftClient::new(channel).canvass(request)).await;
        Some(answer.ok()?.ok()?.into_inner())
    }
}
