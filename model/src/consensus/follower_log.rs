//! What a leader sends to a follower: batches that are bounded in bytes, and none whose fate it can foresee.
//!
//! openraft finds where a follower's log ends by bisection, and sends a full batch at each step. On a slow
//! line that is many round trips, and many bytes for nothing. A leader that has been told where the log ends
//! answers those steps itself.

use super::LogId;

/// How many of the items with these sizes fit in `limit_bytes`. The first always does, or it would never go.
pub fn fitting(sizes: impl IntoIterator<Item = usize>, limit_bytes: usize) -> usize {
    let mut total = 0;
    let fits = |&(position, size): &(usize, usize)| {
        total += size;
        position == 0 || total <= limit_bytes
    };
    sizes.into_iter().enumerate().take_while(fits).count()
}

/// Where a follower's log ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FollowerLog {
    pub last: Option<LogId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Foreseen {
    /// It has the batch already, up to and including this entry.
    Has(LogId),
    /// Its log ends before the batch begins.
    Gap,
}

impl FollowerLog {
    /// What it would say to the entries after `previous` up to `last`, or `None` if they have to be sent.
    ///
    /// Two logs that share an entry are the same up to it. So if the leader `holds` the follower's last
    /// entry, the follower has all that the leader has before that.
    pub fn foresee(
        &self,
        previous: Option<LogId>,
        last: LogId,
        holds: impl FnOnce(LogId) -> bool,
    ) -> Option<Foreseen> {
        let index = |id: Option<LogId>| id.map(|id| id.index);
        if index(self.last) < index(previous) {
            return Some(Foreseen::Gap);
        }
        let shared = self.last.filter(|&end| Some(end.index) > index(previous) && holds(end))?;
        Some(Foreseen::Has(shared.min(last)))
    }

    /// It has accepted a batch that ended with `last`.
    pub fn accepted(&mut self, last: LogId) {
        self.last = self.last.max(Some(last));
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::entry;
    use super::*;

    #[test]
    fn a_batch_stops_at_its_limit_but_is_never_empty() {
        assert_eq!(fitting([40, 60, 1], 100), 2);
        assert_eq!(fitting([500, 1], 100), 1);
        assert_eq!(fitting([], 100), 0);
    }

    #[test]
    fn only_what_follows_the_followers_last_entry_is_sent() {
        let follower = FollowerLog { last: Some(entry(1, 50)) };
        let foresee = |previous, last| follower.foresee(Some(entry(1, previous)), entry(1, last), |_| true);
        assert_eq!(foresee(10, 20), Some(Foreseen::Has(entry(1, 20))));
        assert_eq!(foresee(40, 60), Some(Foreseen::Has(entry(1, 50))));
        assert_eq!(foresee(50, 60), None);
        assert_eq!(foresee(51, 60), Some(Foreseen::Gap));
    }

    #[test]
    fn a_follower_whose_log_went_another_way_is_asked() {
        let follower = FollowerLog { last: Some(entry(2, 50)) };
        assert_eq!(follower.foresee(Some(entry(1, 10)), entry(3, 20), |_| false), None);
    }

    #[test]
    fn an_empty_follower_is_sent_the_beginning() {
        let mut follower = FollowerLog { last: None };
        assert_eq!(follower.foresee(Some(entry(0, 0)), entry(1, 9), |_| true), Some(Foreseen::Gap));
        assert_eq!(follower.foresee(None, entry(1, 9), |_| true), None);

        follower.accepted(entry(1, 9));
        assert_eq!(follower.foresee(Some(entry(1, 9)), entry(1, 19), |_| true), None);
    }
}
