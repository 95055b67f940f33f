//! What follows from asking every other member how it stands.
//!
//! Whatever a member helped to decide, a majority decided, so the rest of that majority knows it too. Members
//! that have forgotten nothing, and that no majority can avoid, therefore know between them every vote that
//! won and every entry that was committed. They are the *witnesses* that a member with an empty folder needs.

use super::{LogId, MemberId, Recalled, Vote, Voters};

/// How one member stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub member: MemberId,
    pub vote: Vote,
    /// It won an election, and has not heard of a later one.
    pub believes_it_leads: bool,
    pub last: Option<LogId>,
    pub voters: Voters,
    pub may_have_forgotten: bool,
    pub gives_up_majority: bool,
}

impl Answer {
    /// The first entry only lists the founders, and each of them writes it by itself.
    fn is_blank(&self) -> bool {
        self.last.is_none_or(|last| last.index == 0)
    }

    fn is_witness(&self) -> bool {
        self.last.is_some() && !self.may_have_forgotten
    }

    /// The higher, the more it knows.
    fn rank(&self) -> (Option<LogId>, bool) {
        (self.last, self.believes_it_leads)
    }

    fn recalled(&self) -> Recalled {
        Recalled { vote: self.vote, last: self.last.unwrap_or_default() }
    }
}

pub struct Survey {
    pub own: Answer,
    /// From those that answered.
    pub others: Vec<Answer>,
}

/// What a member that started on an empty folder is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Found,
    CatchUp(Recalled),
    Rebuild(Recalled),
    /// Nobody who answers has a log, but one who does not may have.
    AwaitFounders,
    AwaitWitnesses,
    AwaitLeader,
}

/// Why a member will not give up a majority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeepMajority {
    NoLog,
    NotAVoter,
    NoneIsLost,
    /// Less is lost if this member is the one to go on from.
    BetterSurvivor(MemberId),
    TooFewRunning,
}

impl Survey {
    pub fn finding(&self, founders: impl IntoIterator<Item = MemberId>) -> Finding {
        if self.all().all(Answer::is_blank) && founders.into_iter().all(|founder| self.has_answered(founder))
        {
            return Finding::Found;
        }
        if let Some(survivor) = self.others.iter().find(|answer| answer.gives_up_majority) {
            return Finding::Rebuild(survivor.recalled());
        }
        if self.all().all(Answer::is_blank) {
            return Finding::AwaitFounders;
        }

        // The longest log has the latest word on who votes.
        let witnesses = || self.others.iter().filter(|answer| answer.is_witness());
        let is_witness = |member| witnesses().any(|witness| witness.member == member);
        let longest = witnesses().max_by_key(|witness| witness.rank());
        let Some(longest) = longest.filter(|longest| longest.voters.meets_every_majority(is_witness)) else {
            return Finding::AwaitWitnesses;
        };

        // An entry that is not committed yet may come to be, on the strength of an acknowledgement that this
        // member gave before it lost its folder. Only the leader is sure to have that entry.
        let voting = witnesses().filter(|witness| longest.voters.contains(witness.member));
        let vote = voting.map(|witness| witness.vote).fold(longest.vote, Vote::max);
        if !is_witness(vote.candidate) {
            return Finding::AwaitLeader;
        }
        Finding::CatchUp(Recalled { vote, ..longest.recalled() })
    }

    /// Whether the group may go on from this member's log alone, and lose what only the others knew.
    pub fn check_giving_up(&self) -> Result<(), KeepMajority> {
        let Answer { member, last, voters, .. } = &self.own;
        if last.is_none() {
            return Err(KeepMajority::NoLog);
        }
        if !voters.contains(*member) {
            return Err(KeepMajority::NotAVoter);
        }
        if voters.is_majority(|voter| self.all().any(|answer| answer.member == voter && answer.is_witness()))
        {
            return Err(KeepMajority::NoneIsLost);
        }

        // One that believes that it leads keeps its followers from voting, so it must be the one to step down.
        let best =
            self.others.iter().filter(|other| voters.contains(other.member)).max_by_key(|other| other.rank());
        if let Some(better) = best.filter(|best| best.rank() > self.own.rank()) {
            return Err(KeepMajority::BetterSurvivor(better.member));
        }
        if !voters.is_majority(|voter| self.has_answered(voter)) {
            return Err(KeepMajority::TooFewRunning);
        }
        Ok(())
    }

    pub fn has_answered(&self, member: MemberId) -> bool {
        self.all().any(|answer| answer.member == member)
    }

    fn all(&self) -> impl Iterator<Item = &Answer> {
        [&self.own].into_iter().chain(&self.others)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{entry, voters};
    use super::*;

    const LEADER: Vote = Vote { term: 2, candidate: 1 };

    fn empty(member: MemberId) -> Answer {
        Answer { member, may_have_forgotten: true, ..Answer::default() }
    }

    /// One of `count` members, whose log from member 1 ends at `index`.
    fn intact(member: MemberId, count: u64, index: u64) -> Answer {
        Answer {
            member,
            vote: LEADER,
            last: Some(entry(2, index)),
            voters: voters(count),
            ..Answer::default()
        }
    }

    /// For the last of `count` members.
    fn finding(count: u64, others: &[Answer]) -> Finding {
        Survey { own: empty(count), others: others.into() }.finding(1..=count)
    }

    fn catch_up(vote: Vote, index: u64) -> Finding {
        Finding::CatchUp(Recalled { vote, last: entry(2, index) })
    }

    #[test]
    fn a_group_is_founded_only_if_every_member_says_that_it_is_blank() {
        assert_eq!(finding(1, &[]), Finding::Found);
        assert_eq!(finding(3, &[empty(1), intact(2, 3, 0)]), Finding::Found);
        assert_eq!(finding(3, &[empty(1)]), Finding::AwaitFounders);
        assert_eq!(finding(3, &[empty(1), intact(2, 3, 1)]), Finding::AwaitWitnesses);
    }

    #[test]
    fn one_of_three_needs_both_others_and_recalls_the_most_that_either_knows() {
        assert_eq!(finding(3, &[intact(1, 3, 9)]), Finding::AwaitWitnesses);
        let later = Vote { term: 3, candidate: 2 };
        assert_eq!(
            finding(3, &[intact(1, 3, 9), Answer { vote: later, ..intact(2, 3, 5) }]),
            catch_up(later, 9)
        );
    }

    #[test]
    fn a_member_that_is_itself_catching_up_is_no_witness() {
        let partial = Answer { may_have_forgotten: true, ..intact(2, 3, 5) };
        assert_eq!(finding(3, &[intact(1, 3, 9), partial]), Finding::AwaitWitnesses);
    }

    #[test]
    fn the_leader_must_be_among_the_witnesses() {
        assert_eq!(finding(5, &[2, 3, 4].map(|member| intact(member, 5, 9))), Finding::AwaitLeader);
        assert_eq!(finding(5, &[1, 3, 4].map(|member| intact(member, 5, 9))), catch_up(LEADER, 9));
    }

    #[test]
    fn a_newcomer_goes_by_the_voters_in_the_log() {
        assert_eq!(finding(4, &[intact(1, 1, 9), empty(2)]), catch_up(LEADER, 9));
    }

    #[test]
    fn whichever_minority_is_lost_and_whoever_answers_a_committed_entry_is_recalled() {
        let members = |set: u32| (1..=5).filter(move |member| set >> (member - 1) & 1 == 1);
        let mut recalls = 0;
        for holders in (0..32_u32).filter(|set| set.count_ones() >= 3) {
            for (also_lost, answering) in (1..=5).flat_map(|lost| (0..16).map(move |set| (lost, set))) {
                let answer = |member| match members(holders).any(|holder| holder == member) {
                    _ if member == also_lost => empty(member),
                    true => intact(member, 5, 9),
                    false => intact(member, 5, 8),
                };
                if let Finding::CatchUp(recalled) =
                    finding(5, &members(answering).map(answer).collect::<Vec<_>>())
                {
                    assert_eq!(recalled.last, entry(2, 9));
                    recalls += 1;
                }
            }
        }
        assert!(recalls > 0);
    }

    #[test]
    fn a_survivor_that_gives_up_the_majority_is_witness_enough() {
        let survivor = Answer { gives_up_majority: true, ..intact(2, 3, 5) };
        assert_eq!(finding(3, &[survivor]), Finding::Rebuild(Recalled { vote: LEADER, last: entry(2, 5) }));
    }

    #[test]
    fn a_majority_is_given_up_only_when_it_is_lost_and_only_by_the_best_survivor() {
        let check = |own: Answer, others: &[Answer]| Survey { own, others: others.into() }.check_giving_up();
        let leader = Answer { believes_it_leads: true, ..intact(1, 5, 5) };
        assert_eq!(check(intact(2, 3, 5), &[empty(3)]), Ok(()));
        assert_eq!(check(intact(2, 5, 5), &[intact(1, 5, 5), empty(3)]), Ok(()));
        assert_eq!(check(empty(2), &[empty(3)]), Err(KeepMajority::NoLog));
        assert_eq!(check(intact(4, 3, 5), &[empty(2), empty(3)]), Err(KeepMajority::NotAVoter));
        assert_eq!(check(intact(2, 3, 5), &[intact(3, 3, 4)]), Err(KeepMajority::NoneIsLost));
        assert_eq!(check(intact(2, 3, 5), &[]), Err(KeepMajority::TooFewRunning));
        assert_eq!(
            check(intact(2, 5, 5), &[intact(4, 5, 6), empty(3)]),
            Err(KeepMajority::BetterSurvivor(4))
        );
        assert_eq!(check(intact(2, 5, 5), &[leader, empty(3)]), Err(KeepMajority::BetterSurvivor(1)));
    }
}
