//! Adding and removing coordinators, on the leader. No change may leave the group without a majority.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use matinee_model::MemberName;
use matinee_proto::Failure;
use openraft::ChangeMembers;

use super::peers::Traffic;
use super::{Group, Member, raft_id};

/// For a newcomer to load the snapshot. The time in which that is crossing the line does not count.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(120);

impl Group {
    /// The newcomer first copies the log, and votes only when it has caught up.
    pub async fn add_voter(&self, name: &MemberName, address: String) -> Result<(), Failure> {
        let (id, member) = (raft_id(name.as_str()), Member { name: name.to_string(), address });
        if self.voters().iter().any(|voter| voter.name == member.name) {
            return Ok(());
        }
        self.peers.channel(&member, Traffic::Urgent)?;

        let is_learning = self.membership().nodes().any(|(&other, _)| other == id);
        let obstacle = match self.peers.canvass(&member, Traffic::Urgent, None).await {
            Err(Failure::Conflict(_)) => Some("is another coordinator's address"),
            Err(_) => Some("does not answer; start it with this cluster's secret"),
            Ok(answer) if answer.last.is_some() && !is_learning => {
                Some("already has a log; start it on an empty --dir, with every coordinator as a --member")
            }
            Ok(_) => None,
        };
        if let Some(obstacle) = obstacle {
            return Err(Failure::Conflict(format!("{name} at {} {obstacle}", member.address)));
        }
        self.peers.schemas.check(&member.name)?;

        self.change(ChangeMembers::SetNodes(BTreeMap::from([(id, member.clone())]))).await?;
        let goal = self.log.last_id();
        let mut metrics = self.raft.metrics();
        let caught_up = metrics.wait_for(|metrics| {
            metrics.replication.as_ref().is_none_or(|matched| matched.get(&id).copied().flatten() >= goal)
        });
        if self.peers.health(&member, Traffic::Bulk).patiently(CATCH_UP_PATIENCE, caught_up).await.is_none() {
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
