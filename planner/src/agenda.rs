//! Future events, in order of time and then of entry, so that a run repeats exactly.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use matinee_model::Time;

pub(crate) struct Agenda<Event> {
    events: BinaryHeap<Reverse<(Time, u64, Event)>>,
    entries: u64,
}

impl<Event: Ord> Agenda<Event> {
    pub fn new() -> Self {
        Self { events: BinaryHeap::new(), entries: 0 }
    }

    pub fn add(&mut self, time: Time, event: Event) {
        self.entries += 1;
        self.events.push(Reverse((time, self.entries, event)));
    }

    /// Takes the next event, unless it comes after `limit`.
    pub fn next_until(&mut self, limit: Time) -> Option<(Time, Event)> {
        self.events.peek().filter(|Reverse((time, ..))| *time <= limit)?;
        self.events.pop().map(|Reverse((time, _, event))| (time, event))
    }
}
