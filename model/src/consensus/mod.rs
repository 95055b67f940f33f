//! What coordinators decide around Raft: when a leader may act, who may vote, and how long to wait.
//!
//! Raft itself assumes that no member forgets anything, and says nothing of time. These rules add both.

mod backoff;
mod follower_log;
mod lease;
mod loyalty;
mod readiness;
mod settling;
mod survey;

use std::collections::BTreeSet;

pub use self::backoff::Backoff;
pub use self::follower_log::{FollowerLog, Foreseen, fitting};
pub use self::lease::Lease;
pub use self::loyalty::Loyalty;
pub use self::readiness::{Barred, Readiness, Recalled};
pub use self::settling::Settling;
pub use self::survey::{Answer, Finding, KeepMajority, Survey};

pub type MemberId = u64;

/// A candidate in a term. Several may stand in one term, and the later in this order wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Vote {
    pub term: u64,
    pub candidate: MemberId,
}

/// An entry of the log. Of two logs, the one whose last entry is later in this order is the longer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogId {
    pub leader: Vote,
    pub index: u64,
}

impl LogId {
    /// Whether no one log can hold both entries: along a log, leaders only ever get later.
    pub fn contradicts(self, other: Self) -> bool {
        let (first, second) = if self.index <= other.index { (self, other) } else { (other, self) };
        first.leader > second.leader || (first.index == second.index && first != second)
    }
}

/// Who votes. While that changes there are two sets, and a majority is one of each.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Voters(pub Vec<BTreeSet<MemberId>>);

impl Voters {
    pub fn contains(&self, member: MemberId) -> bool {
        self.0.iter().any(|set| set.contains(&member))
    }

    pub fn is_majority(&self, is_in: impl Fn(MemberId) -> bool) -> bool {
        self.each_set(is_in, |count, of| 2 * count > of)
    }

    /// Whether no majority can be formed without one of these members.
    pub fn meets_every_majority(&self, is_in: impl Fn(MemberId) -> bool) -> bool {
        self.each_set(is_in, |count, of| 2 * count >= of)
    }

    fn each_set(&self, is_in: impl Fn(MemberId) -> bool, is_enough: fn(usize, usize) -> bool) -> bool {
        let count = |set: &BTreeSet<MemberId>| set.iter().filter(|&&member| is_in(member)).count();
        !self.0.is_empty() && self.0.iter().all(|set| is_enough(count(set), set.len()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Time;

    pub fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    pub fn at(millis: u64) -> Time {
        Time::ORIGIN + ms(millis)
    }

    /// Members 1 to `count`.
    pub fn voters(count: u64) -> Voters {
        Voters(vec![(1..=count).collect()])
    }

    /// An entry that member 1 wrote.
    pub fn entry(term: u64, index: u64) -> LogId {
        LogId { leader: Vote { term, candidate: 1 }, index }
    }

    #[test]
    fn members_meet_every_majority_exactly_when_the_rest_are_none() {
        for count in 1..=6 {
            for members in 0..1 << count {
                let is_in = |member: MemberId| members >> (member - 1) & 1 == 1;
                let rest_are_a_majority = voters(count).is_majority(|member| !is_in(member));
                assert_eq!(voters(count).meets_every_majority(is_in), !rest_are_a_majority);
            }
        }
    }

    #[test]
    fn a_changing_group_needs_a_majority_of_both_sets_and_no_group_has_none() {
        let changing = Voters(vec![[1, 2, 3].into(), [3, 4, 5].into()]);
        assert!(!changing.is_majority(|member| member <= 3));
        assert!(changing.is_majority(|member| (2..=4).contains(&member)));
        assert!(!Voters::default().is_majority(|_| true));
    }

    #[test]
    fn entries_of_two_histories_contradict_each_other() {
        assert!(!entry(2, 5).contradicts(entry(2, 5)));
        assert!(!entry(2, 5).contradicts(entry(3, 6)));
        assert!(entry(2, 5).contradicts(entry(3, 5)));
        assert!(entry(2, 9).contradicts(entry(3, 5)));
        assert!(entry(3, 5).contradicts(entry(2, 9)));
    }
}
