//! What is going to happen, in the order of time and then of scheduling.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use matinee_model::Time;
use matinee_model::cluster::NodeId;
use slab::Slab;

use super::{Call, Order, Reply, Report};

/// One run of a node's process. What was meant for an earlier one is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process {
    pub node: NodeId,
    pub life: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionId(pub u64);

/// They count up, so this is also the viewing's rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ViewerId(pub u64);

pub enum Event {
    Node(Process, NodeEvent),
    Call {
        source: NodeId,
        home: Process,
        call: Call,
    },
    Report(Process, SessionId, Report),
    /// The leader's round, and the look that is taken at the cluster as a whole.
    Beat,
    Arrival,
    Fault,
    Restart(NodeId),
    Election,
}

pub enum NodeEvent {
    Review,
    Step(ViewerId),
    /// The fetcher for this source wanted to be polled.
    Poll(NodeId),
    Reply(NodeId, Reply),
    Order(SessionId, Order),
}

#[derive(Default)]
pub struct Events {
    /// The time, a count that keeps ties in order, and the place in `events`.
    due: BinaryHeap<Reverse<(Time, u32, u32)>>,
    events: Slab<Event>,
    count: u32,
}

impl Events {
    pub fn add(&mut self, time: Time, event: Event) {
        self.count += 1;
        self.due.push(Reverse((time, self.count, self.events.insert(event) as u32)));
    }

    pub fn take_next(&mut self) -> Option<(Time, Event)> {
        let Reverse((time, _, place)) = self.due.pop()?;
        Some((time, self.events.remove(place as usize)))
    }
}
