//! What a member may do that started on an empty folder.
//!
//! It may be new, or it may have lost its disk, and it cannot tell which. If it has, it has forgotten whom it
//! voted for and which entries it acknowledged. Were it to vote, it could elect a member that lacks those
//! entries. Were it to follow any leader, it could help one that it had itself voted out. So it does neither
//! until the others have told it all that it can have known: see [`Survey`](super::Survey).

use super::{Finding, LogId, Vote};

/// No less than a member can have known before it lost its folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recalled {
    pub vote: Vote,
    pub last: LogId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    /// It takes no part.
    Asking,
    /// It follows a leader that is no older than what it recalls, and has no vote.
    CatchingUp(Recalled),
    /// The operator has given up a majority, and it recalls only what the survivor knows. It catches up
    /// likewise, but votes meanwhile, or there would be no leader to catch up with.
    Rebuilding(Recalled),
    /// It has founded a group, and waits for the other founders. One that found the group already at work
    /// would have to catch up, and until then the group could not afford to lose a member.
    Founding,
    Ready,
}

/// Why a member will not follow a leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Barred {
    StillAsking,
    LaterVote(Vote),
}

impl Readiness {
    /// Whether its log and vote may be less than it once had. This outlasts a restart.
    pub fn may_have_forgotten(&self) -> bool {
        !matches!(self, Self::Founding | Self::Ready)
    }

    pub fn check_leader(&self, leader: Vote) -> Result<(), Barred> {
        match *self {
            Self::Asking => Err(Barred::StillAsking),
            Self::CatchingUp(recalled) | Self::Rebuilding(recalled) if leader < recalled.vote => {
                Err(Barred::LaterVote(recalled.vote))
            }
            _ => Ok(()),
        }
    }

    /// Whether it may vote for a candidate whose log ends at `last`. A canvass has no `vote` yet.
    pub fn may_vote_for(&self, vote: Option<Vote>, last: Option<LogId>) -> bool {
        match *self {
            Self::Ready => true,
            Self::Rebuilding(recalled) => {
                last >= Some(recalled.last) && vote.is_none_or(|vote| vote >= recalled.vote)
            }
            Self::Asking | Self::CatchingUp(_) | Self::Founding => false,
        }
    }

    /// What it recalled first is enough, and a goal that moved with the leader's log might never be reached.
    pub fn after_finding(self, finding: Finding) -> Self {
        match (self, finding) {
            (Self::Asking, Finding::CatchUp(recalled)) => Self::CatchingUp(recalled),
            (_, Finding::Rebuild(recalled)) if self.may_have_forgotten() => Self::Rebuilding(recalled),
            _ => self,
        }
    }

    /// What it is once it has followed a leader, and its log ends at `last`.
    pub fn after_following(self, last: Option<LogId>) -> Self {
        match self {
            Self::CatchingUp(recalled) | Self::Rebuilding(recalled) if last >= Some(recalled.last) => {
                Self::Ready
            }
            Self::Founding => Self::Ready,
            unchanged => unchanged,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::entry;
    use super::*;

    const RECALLED: Recalled = Recalled {
        vote: Vote { term: 3, candidate: 2 },
        last: LogId { leader: Vote { term: 2, candidate: 1 }, index: 40 },
    };

    #[test]
    fn it_follows_nobody_before_it_recalls_and_then_nobody_that_it_may_have_voted_out() {
        assert_eq!(Readiness::Asking.check_leader(RECALLED.vote), Err(Barred::StillAsking));
        let member = Readiness::CatchingUp(RECALLED);
        assert_eq!(
            member.check_leader(Vote { term: 3, candidate: 1 }),
            Err(Barred::LaterVote(RECALLED.vote))
        );
        assert_eq!(member.check_leader(RECALLED.vote), Ok(()));
    }

    #[test]
    fn it_has_no_vote_until_its_log_is_as_long_as_it_recalls() {
        let may_vote = |member: Readiness| member.may_vote_for(None, Some(entry(9, 99)));
        assert!(!may_vote(Readiness::Asking.after_following(Some(entry(9, 99)))));
        assert!(!may_vote(Readiness::CatchingUp(RECALLED).after_following(Some(entry(2, 39)))));
        assert!(may_vote(Readiness::CatchingUp(RECALLED).after_following(Some(entry(2, 40)))));
    }

    #[test]
    fn its_goal_stays_where_it_is_unless_the_majority_is_given_up() {
        let other = Recalled { last: entry(2, 50), ..RECALLED };
        let member = Readiness::Asking.after_finding(Finding::CatchUp(RECALLED));
        assert_eq!(member.after_finding(Finding::CatchUp(other)), Readiness::CatchingUp(RECALLED));
        assert_eq!(member.after_finding(Finding::Rebuild(other)), Readiness::Rebuilding(other));
        assert_eq!(Readiness::Ready.after_finding(Finding::Rebuild(other)), Readiness::Ready);
    }

    #[test]
    fn after_a_majority_is_given_up_it_votes_only_for_a_log_as_long_as_the_survivors() {
        let (member, later) = (Readiness::Rebuilding(RECALLED), Some(Vote { term: 4, candidate: 1 }));
        assert!(member.may_vote_for(later, Some(entry(2, 40))));
        assert!(!member.may_vote_for(later, Some(entry(2, 39))));
        assert!(!member.may_vote_for(Some(Vote { term: 2, candidate: 3 }), Some(entry(2, 40))));
    }
}
