//! A member's promise to its leader: for a time, it neither votes for anyone else nor stands itself.
//!
//! The leader says how long, since it is the one that must hear back before the time is up. Its
//! [`Lease`](super::Lease) rests on these promises, so they are kept across a restart too.

use std::time::Duration;

use crate::{RoundTrip, Time};

/// One for the answer to come back, and the rest for TCP to send a lost packet again. More would slow every
/// failover, and a lease that does run out only makes the leader wait.
const TRIPS: u32 = 4;
/// No promise is longer, so that no leader can leave a group unable to replace it.
const LONGEST: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loyalty {
    promised_until: Time,
    /// A courtesy, on which no lease rests: an election or a transfer is given time to finish.
    held_until: Time,
}

impl Loyalty {
    /// What every message from a leader earns. A restart assumes this much, so it needs no record.
    pub const SHORTEST: Duration = Duration::from_secs(1);

    /// What a leader asks of a follower that is this far away.
    pub fn to_ask(round_trip: RoundTrip) -> Duration {
        round_trip.allow(Self::SHORTEST, TRIPS)
    }

    /// For a member that has restarted, and whose last [`Self::to_record`] was `recorded`.
    pub fn resumed(now: Time, recorded: Duration) -> Self {
        Self { promised_until: now + recorded.clamp(Self::SHORTEST, LONGEST), held_until: now }
    }

    /// Returns what was promised.
    pub fn promise(&mut self, now: Time, asked: Duration) -> Duration {
        let promised = asked.clamp(Self::SHORTEST, LONGEST);
        self.promise_until(now + promised);
        promised
    }

    /// A leader counts itself in its majority, so it is bound for as long as its lease lasts.
    pub fn promise_until(&mut self, until: Time) {
        self.promised_until = self.promised_until.max(until);
    }

    /// Starts no election before `until`, and encourages none. It may still vote.
    pub fn hold_until(&mut self, until: Time) {
        self.held_until = self.held_until.max(until);
    }

    pub fn may_vote(&self, now: Time) -> bool {
        now >= self.promised_until
    }

    /// From when it wants an election. This moves whenever it hears from a leader.
    pub fn misses_leader_at(&self) -> Time {
        self.promised_until.max(self.held_until)
    }

    /// What must be on disk before a promise is sent, given what is there. It is rounded up, and lowered
    /// only when far too high, so that a line whose delay wavers causes no writes.
    pub fn to_record(&self, now: Time, recorded: Duration) -> Duration {
        let needed = self.promised_until - now;
        if needed <= Self::SHORTEST {
            Duration::ZERO
        } else if (needed..3 * needed).contains(&recorded) {
            recorded
        } else {
            Duration::from_secs(needed.as_secs() + 1)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{at, ms};
    use super::*;

    #[test]
    fn a_fast_network_asks_for_the_floor_and_a_slow_one_for_more() {
        assert_eq!(Loyalty::to_ask(RoundTrip::of(ms(30))), ms(1000));
        assert_eq!(Loyalty::to_ask(RoundTrip::of(ms(650))), ms(3100));
    }

    #[test]
    fn a_promise_is_within_bounds_and_no_later_one_cuts_it_short() {
        let mut loyalty = Loyalty::default();
        assert_eq!(loyalty.promise(at(0), ms(4000)), ms(4000));
        assert_eq!(loyalty.promise(at(100), ms(0)), ms(1000));
        assert!(!loyalty.may_vote(at(3999)) && loyalty.may_vote(at(4000)));
        assert_eq!(loyalty.promise(at(0), Duration::MAX), LONGEST);
    }

    #[test]
    fn holding_puts_off_an_election_but_not_a_vote() {
        let mut loyalty = Loyalty::default();
        loyalty.hold_until(at(500));
        assert_eq!((loyalty.may_vote(at(0)), loyalty.misses_leader_at()), (true, at(500)));
    }

    #[test]
    fn a_restart_at_any_moment_keeps_every_promise_and_few_promises_are_written() {
        let asked = [[0; 20], [3700; 20], [4100; 20], [3900; 20], [0; 20]].concat();
        let (mut loyalty, mut recorded, mut written) = (Loyalty::default(), Duration::ZERO, Vec::new());
        for (now, asked) in (0..).step_by(250).map(at).zip(asked) {
            loyalty.promise(now, ms(asked));
            let before = recorded;
            recorded = loyalty.to_record(now, recorded);
            written.extend((recorded != before).then_some(recorded));
            assert!(Loyalty::resumed(now, recorded).promised_until >= loyalty.promised_until);
        }
        assert_eq!(written, [4000, 5000, 2000, 0].map(ms));
    }
}
