//! Telling a media server's scan from a viewer.
//!
//! A scan reads the head and the tail of one title after another, and each of its requests looks like a viewer's. So a
//! client is known by its habit: after two such probes, its next titles are *glanced at*, on capacity that is only
//! lent. One that it goes on reading turns into a viewing.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::{Time, TitleName};

/// A visit that takes more bytes or more time than this is a viewing. The index of a long film is several megabytes.
const PROBE_BYTES: u64 = 8 * 1024 * 1024;
const PROBE_TIME: Duration = Duration::from_secs(10);

/// So many probes within this time make a scan.
const PROBES: usize = 2;
pub const MEMORY: Duration = Duration::from_secs(60);

/// More than a media server probes at once.
const VISITS: usize = 32;

/// One client's latest visits, the latest last.
#[derive(Default)]
pub struct Habit(VecDeque<Visit>);

struct Visit {
    title: TitleName,
    began: Time,
    last: Time,
    bytes: u64,
    /// Where the last response ended.
    end: Option<u64>,
    open_responses: u32,
    /// It has dropped a response or jumped, as a player that plays on does not.
    is_restless: bool,
    is_glance: bool,
}

impl Habit {
    /// Whether a request for `title` should be served as a glance.
    pub fn would_glance(&self, now: Time, title: &TitleName) -> bool {
        let is_probe = |visit: &&Visit| {
            visit.is_restless
                && visit.open_responses == 0
                && visit.is_brief(visit.last)
                && now < visit.last + MEMORY
        };
        match self.visit(now, title) {
            Some(index) => self.0[index].is_glance && self.0[index].is_brief(now),
            None => self.0.iter().filter(is_probe).count() >= PROBES,
        }
    }

    pub fn begin_response(&mut self, now: Time, title: &TitleName, start: u64, is_glance: bool) {
        let known = self.visit(now, title).and_then(|index| self.0.remove(index));
        let mut visit = known.unwrap_or_else(|| Visit {
            title: title.clone(),
            began: now,
            last: now,
            bytes: 0,
            end: None,
            open_responses: 0,
            is_restless: false,
            is_glance,
        });
        visit.is_restless |= visit.end.is_some_and(|end| end != start);
        (visit.open_responses, visit.last) = (visit.open_responses + 1, now);
        self.0.push_back(visit);
        if self.0.len() > VISITS {
            self.0.pop_front();
        }
    }

    /// A response has `sent` a range, and `is_dropped` if it had more.
    pub fn end_response(&mut self, now: Time, title: &TitleName, sent: Range<u64>, is_dropped: bool) {
        let Some(visit) = self.0.iter_mut().rfind(|visit| visit.title == *title) else { return };
        (visit.bytes, visit.end) = (visit.bytes.saturating_add(sent.end - sent.start), Some(sent.end));
        (visit.open_responses, visit.last) = (visit.open_responses.saturating_sub(1), now);
        visit.is_restless |= is_dropped;
    }

    pub fn is_stale(&self, now: Time) -> bool {
        self.0.iter().all(|visit| visit.open_responses == 0 && now >= visit.last + MEMORY)
    }

    /// A scan does not come back to a title, so whoever does so is taken for a viewer.
    fn visit(&self, now: Time, title: &TitleName) -> Option<usize> {
        self.0.iter().rposition(|visit| {
            visit.title == *title && (visit.open_responses > 0 || now < visit.last + MEMORY)
        })
    }
}

impl Visit {
    fn is_brief(&self, now: Time) -> bool {
        is_a_probe(self.bytes, now - self.began)
    }
}

/// Whether whoever has read so much in so long may still be probing.
pub fn is_a_probe(bytes: u64, time: Duration) -> bool {
    bytes < PROBE_BYTES && time < PROBE_TIME
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(number: u32) -> TitleName {
        number.to_string().parse().unwrap()
    }

    /// Reads the ranges in a second from `second` on, and says whether the first was a glance.
    fn visit(habit: &mut Habit, second: f64, title: u32, ranges: &[(u64, u64)]) -> bool {
        let (now, title) = (Time::from_secs(second), name(title));
        let is_glance = habit.would_glance(now, &title);
        for &(start, end) in ranges {
            habit.begin_response(now, &title, start, is_glance);
            habit.end_response(now + Duration::from_secs(1), &title, start..end, false);
        }
        is_glance
    }

    const HEAD_AND_TAIL: [(u64, u64); 2] = [(0, 65_536), (900_000_000, 901_000_000)];

    #[test]
    fn from_its_third_title_on_a_scan_is_glanced_at_until_it_has_paused_for_a_minute() {
        let mut habit = Habit::default();
        let glances =
            [0.0, 2.0, 4.0, 6.0, 70.0].map(|second| visit(&mut habit, second, second as u32, &HEAD_AND_TAIL));
        assert_eq!(glances, [false, false, true, true, false]);
    }

    #[test]
    fn a_player_that_reads_on_in_order_or_reads_much_is_no_scan() {
        for ranges in [[(0, 1000), (1000, 2000)], [(0, 1000), (5000, 20_000_000)]] {
            let mut habit = Habit::default();
            assert!((0..5).all(|title| !visit(&mut habit, title.into(), title, &ranges)));
        }
    }

    #[test]
    fn a_glance_that_goes_on_turns_into_a_viewing() {
        let mut habit = Habit::default();
        (0..3).for_each(|title| _ = visit(&mut habit, 0.0, title, &HEAD_AND_TAIL));
        assert!(habit.would_glance(Time::from_secs(9.0), &name(2)));
        assert!(!habit.would_glance(Time::from_secs(10.0), &name(2)));
    }
}
