//! openraft's types to and from our own messages, which are what is stored and sent, and the model's.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_model::consensus;
use matinee_proto::internal::{self, log_entry::Payload};
use openraft::{CommittedLeaderId, EntryPayload, StoredMembership};

use super::{Entry, LogId, Member, SnapshotMeta, Vote};

type Membership = openraft::Membership<u64, Member>;

pub fn write_vote(vote: &Vote) -> internal::Vote {
    internal::Vote { term: vote.leader_id.term, candidate: vote.leader_id.node_id, committed: vote.committed }
}

pub fn read_vote(vote: internal::Vote) -> Vote {
    Vote { committed: vote.committed, ..Vote::new(vote.term, vote.candidate) }
}

pub fn write_id(id: LogId) -> internal::LogId {
    internal::LogId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
}

pub fn read_id(id: internal::LogId) -> LogId {
    LogId::new(CommittedLeaderId::new(id.term, id.leader), id.index)
}

pub fn write_entry(entry: Entry) -> internal::LogEntry {
    let payload = match entry.payload {
        EntryPayload::Blank => None,
        EntryPayload::Normal(batch) => Some(Payload::Batch(batch)),
        EntryPayload::Membership(membership) => Some(Payload::Membership(write_membership(&membership))),
    };
    internal::LogEntry { id: Some(write_id(entry.log_id)), payload }
}

pub fn read_entry(entry: internal::LogEntry) -> Entry {
    let payload = match entry.payload {
        None => EntryPayload::Blank,
        Some(Payload::Batch(batch)) => EntryPayload::Normal(batch),
        Some(Payload::Membership(membership)) => EntryPayload::Membership(read_membership(membership)),
    };
    Entry { log_id: read_id(entry.id.unwrap_or_default()), payload }
}

pub fn write_head(meta: &SnapshotMeta) -> internal::SnapshotHead {
    internal::SnapshotHead {
        last: meta.last_log_id.map(write_id),
        membership_id: meta.last_membership.log_id().map(write_id),
        membership: Some(write_membership(meta.last_membership.membership())),
    }
}

pub fn read_head(head: internal::SnapshotHead) -> SnapshotMeta {
    let membership = read_membership(head.membership.unwrap_or_default());
    snapshot_meta(head.last.map(read_id), StoredMembership::new(head.membership_id.map(read_id), membership))
}

pub fn snapshot_meta(
    last_log_id: Option<LogId>,
    last_membership: StoredMembership<u64, Member>,
) -> SnapshotMeta {
    let snapshot_id = last_log_id.map(|id| id.to_string()).unwrap_or_default();
    SnapshotMeta { last_log_id, last_membership, snapshot_id }
}

pub fn write_membership(membership: &Membership) -> internal::Membership {
    let voters = membership.get_joint_config().iter();
    let member = |(&id, member): (&u64, &Member)| internal::membership::Member {
        id,
        name: member.name.clone(),
        address: member.address.clone(),
    };
    internal::Membership {
        voters: voters
            .map(|ids| internal::membership::Voters { ids: ids.iter().copied().collect() })
            .collect(),
        members: membership.nodes().map(member).collect(),
    }
}

pub fn read_membership(membership: internal::Membership) -> Membership {
    let voters = membership.voters.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
    let members = membership
        .members
        .into_iter()
        .map(|member| (member.id, Member { name: member.name, address: member.address }));
    Membership::new(voters, members.collect::<BTreeMap<_, _>>())
}

pub fn millis(span: Duration) -> u64 {
    span.as_millis().try_into().unwrap_or(u64::MAX)
}

pub fn model_vote(vote: &Vote) -> consensus::Vote {
    consensus::Vote { term: vote.leader_id.term, candidate: vote.leader_id.node_id }
}

pub fn model_id(id: LogId) -> consensus::LogId {
    let leader = consensus::Vote { term: id.leader_id.term, candidate: id.leader_id.node_id };
    consensus::LogId { leader, index: id.index }
}

pub fn from_model_id(id: consensus::LogId) -> LogId {
    LogId::new(CommittedLeaderId::new(id.leader.term, id.leader.candidate), id.index)
}

pub fn model_voters(membership: &Membership) -> consensus::Voters {
    consensus::Voters(membership.get_joint_config().clone())
}
