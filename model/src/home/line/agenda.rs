//! Things in the order of their times, each at most once.

use std::collections::{BTreeMap, BTreeSet};

use crate::Time;

pub struct Agenda<Id> {
    order: BTreeSet<(Time, Id)>,
    times: BTreeMap<Id, Time>,
}

impl<Id> Default for Agenda<Id> {
    fn default() -> Self {
        Self { order: BTreeSet::new(), times: BTreeMap::new() }
    }
}

impl<Id: Copy + Ord> Agenda<Id> {
    /// Moves `id` to `time`, or with `None` takes it off.
    pub fn set(&mut self, id: Id, time: Option<Time>) {
        let old = match time {
            Some(time) => self.times.insert(id, time),
            None => self.times.remove(&id),
        };
        if old != time {
            old.map(|old| self.order.remove(&(old, id)));
            self.order.extend(time.map(|time| (time, id)));
        }
    }

    pub fn first(&self) -> Option<Id> {
        self.order.first().map(|&(_, id)| id)
    }

    pub fn next_time(&self) -> Option<Time> {
        self.order.first().map(|&(time, _)| time)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<Id> {
        let &(_, id) = self.order.first().filter(|(time, _)| *time <= now)?;
        self.set(id, None);
        Some(id)
    }

    pub fn contains(&self, id: Id) -> bool {
        self.times.contains_key(&id)
    }

    pub fn len(&self) -> usize {
        self.times.len()
    }
}
