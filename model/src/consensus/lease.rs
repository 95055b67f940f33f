//! Until when a leader knows that no other can be elected.
//!
//! Each follower's promise is counted by itself, from when it was asked for, so renewals overlap and a slow
//! follower holds up nobody.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Loyalty, MemberId, Voters};
use crate::Time;

#[derive(Clone, Debug)]
pub struct Lease {
    leader: MemberId,
    promised_until: BTreeMap<MemberId, Time>,
}

impl Lease {
    pub fn new(leader: MemberId) -> Self {
        Self { leader, promised_until: BTreeMap::new() }
    }

    /// `follower` has answered a renewal that was sent at `sent`.
    pub fn note(&mut self, follower: MemberId, sent: Time, promised: Duration) {
        let until = self.promised_until.entry(follower).or_default();
        *until = (*until).max(sent + less_margin(promised));
    }

    /// The last moment at which a majority is still bound, which may have passed.
    pub fn until(&self, now: Time, voters: &Voters) -> Option<Time> {
        if voters.is_majority(|member| member == self.leader) {
            return Some(now + less_margin(Loyalty::SHORTEST));
        }
        let is_bound = |member, time| member == self.leader || self.promised_until.get(&member) >= Some(time);
        let ends = self.promised_until.values();
        ends.filter(|&time| voters.is_majority(|member| is_bound(member, time))).max().copied()
    }
}

/// The follower's clock may run faster than the leader's.
fn less_margin(promised: Duration) -> Duration {
    promised - promised / 10
}

#[cfg(test)]
mod tests {
    use super::super::tests::{at, ms, voters};
    use super::*;
    use crate::RoundTrip;

    #[test]
    fn it_lasts_while_a_majority_is_bound() {
        let mut lease = Lease::new(1);
        assert_eq!(lease.until(at(50), &voters(1)), Some(at(950)));
        assert_eq!(lease.until(at(50), &voters(3)), None);

        lease.note(2, at(100), ms(4000));
        lease.note(2, at(0), ms(4000));
        assert_eq!(lease.until(at(800), &voters(3)), Some(at(3700)));
        assert_eq!(lease.until(at(800), &voters(5)), None);

        lease.note(3, at(700), ms(1000));
        assert_eq!(lease.until(at(800), &voters(3)), Some(at(3700)));
        assert_eq!(lease.until(at(800), &voters(5)), Some(at(1600)));
    }

    #[test]
    fn only_voters_count() {
        let mut lease = Lease::new(1);
        lease.note(2, at(0), ms(1000));
        lease.note(9, at(500), ms(1000));
        assert_eq!(lease.until(at(600), &voters(3)), Some(at(900)));
        assert_eq!(lease.until(at(600), &Voters(vec![[2, 3, 4].into()])), None);
    }

    #[test]
    fn on_any_line_it_outlasts_a_stall_of_two_round_trips_and_ends_before_the_promise() {
        for trip in [1, 80, 420, 650, 1000, 2000] {
            let (mut lease, mut follower) = (Lease::new(1), Loyalty::default());
            for sent in (0..20_000).step_by(250) {
                // A packet that is lost at 5 s holds up all that follows it.
                let leaves = if sent < 5000 { sent } else { sent.max(5000 + 2 * trip) };
                let answered = at(leaves + trip);
                assert!(
                    sent == 0 || lease.until(answered, &voters(2)) > Some(answered),
                    "{trip} ms at {sent}"
                );

                let promised =
                    follower.promise(at(leaves + trip / 2), Loyalty::to_ask(RoundTrip::of(ms(trip))));
                lease.note(2, at(sent), promised);
                assert!(!follower.may_vote(lease.until(answered, &voters(2)).unwrap()));
            }
        }
    }
}
