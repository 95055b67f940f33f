//! Adding and removing coordinators, on the leader. No change may leave the group without a majority.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use matinee_model::MemberName;
use matinee_proto::Failure;
use openraft::ChangeMembers;
use tokio::time::timeout;

use super::{Group, Member, raft_id};

/// A newcomer may need the whole snapshot, over a thin line.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(120);

impl Group {
    /// The newcomer first copies the log, and votes only when it has caught up.
    pub async fn add_voter(&self, name: &MemberName, address: String) -> Result<(), Failure> {
        let (id, member) = (raft_id(name.as_str()), Member { name: name.to_string(), address });
        if self.voters().iter().any(|voter| voter.name == member.name) {
            return Ok(());
        }
        self.network.channel(&member)?;

        let is_learning =
            self.raft.server_metrics().borrow().membership_config.nodes().any(|(&other, _)| other == id);
        let obstacle = match self.ask(&member).await {
            None => Some("does not answer; start it with this cluster's secret"),
            Some(answer) if answer.name != member.name => Some("is another coordinator's address"),
            Some(answer) if answer.last.is_some() && !is_learning => {
                Some("already has a log; start it on an empty --dir, with every coordinator as a --member")
            }
            Some(_) => None,
        };
        if let Some(obstacle) = obstacle {
            return Err(Failure::Conflict(format!("{name} at {} {obstacle}", member.address)));
        }

        self.change(ChangeMembers::SetNodes(BTreeMap::from([(id, member)]))).await?;
        let goal = self.log.last_id();
        let mut metrics = self.raft.metrics();
        let caught_up = metrics.wait_for(|metrics| {
            metrics.replication.as_ref().is_none_or(|matched| matched.get(&id).copied().flatten() >= goal)
        });
        if timeout(CATCH_UP_PATIENCE, caught_up).await.is_err() {
            return Err(Failure::Conflict(format!("{name} has not caught up with the log; try again")));
        }
        self.change(ChangeMembers::AddVoterIds(BTreeSet::from([id]))).await
    }

    pub async fn remove_voter(&self, name: &MemberName) -> Result<(), Failure> {
        let (leaving, staying): (Vec<_>, Vec<_>) =
            self.statuses().into_iter().partition(|voter| voter.name == name.as_str());
        if leaving.is_empty() {
            return Err(Failure::Invalid(format!(
                "there is no coordinator named {name}; `matinee status` lists them"
            )));
        }
        if staying.iter().filter(|voter| voter.up).count() <= staying.len() / 2 {
            return Err(Failure::Conflict(format!(
                "without {name}, no majority of the coordinators would be running; add or start another first"
            )));
        }
        self.change(ChangeMembers::RemoveVoters(BTreeSet::from([raft_id(name.as_str())]))).await
    }

    async fn change(&self, change: ChangeMembers<u64, Member>) -> Result<(), Failure> {
        // A change of voters takes two steps, and must not stop between them because its caller has gone.
        let raft = self.raft.clone();
        let changed = tokio::spawn(async move {
            raft.change_membership(change, false).await.map(drop).map_err(|cause| cause.to_string())
        })
        .await;
        changed.unwrap_or_else(|cause| Err(cause.to_string())).map_err(Failure::Unavailable)
    }
}
