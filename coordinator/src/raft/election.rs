//! When to stand for election.
//!
//! openraft has no pre-vote, so a coordinator that was cut off would raise its term again and again, and
//! depose a good leader on its return. Its own timer is therefore off. This one first asks the others
//! whether they too have lost the leader, and stands only if a majority would vote for it.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use matinee_proto::internal::VoteRequest;
use matinee_proto::internal::raft_client::RaftClient;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Group, LOYALTY, LogId, Member, codec};

const CANVASS_PATIENCE: Duration = Duration::from_millis(400);

impl Group {
    /// Never returns.
    pub async fn stand_when_needed(&self) {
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

    async fn canvass(&self) -> bool {
        let voters = self.voters();
        let others: Vec<_> = voters.iter().filter(|voter| voter.name != self.name.as_str()).collect();
        if others.len() == voters.len() {
            return false;
        }

        let answers: FuturesUnordered<_> = others.into_iter().map(|voter| self.ask(voter)).collect();
        let needed = voters.len() / 2;
        answers.filter(|granted| std::future::ready(*granted)).take(needed).count().await == needed
    }

    async fn ask(&self, voter: &Member) -> bool {
        let Ok(channel) = self.network.channel(voter) else { return false };
        let request = VoteRequest { vote: None, last: self.log.last_id().map(codec::write_id) };
        let answer = timeout(CANVASS_PATIENCE, RaftClient::new(channel).canvass(request)).await;
        matches!(answer, Ok(Ok(response)) if response.get_ref().granted)
    }
}
