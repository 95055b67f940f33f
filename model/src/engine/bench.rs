//! A small cluster of equal titles, for tests.

use super::{Engine, Request};
use crate::cluster::{Capacity, Grant, GrantId, NodeId, NodeState, ReplicaState, Settings};
use crate::policy::{Action, PolicyKind};
use crate::{Rate, Refusal, Size, Time, Version};

pub(crate) struct Bench {
    pub engine: Engine,
    pub now: Time,
    viewers: u64,
}

pub(crate) fn minutes(minutes: f64) -> Time {
    Time::from_secs(minutes * 60.0)
}

impl Bench {
    pub const RATE: Rate = Rate::mbit(4);
    /// Ninety minutes.
    pub const SIZE: Size = Size(2_700_000_000);

    /// The link is in streams, each node is (streams, slots), and each title lists its holders.
    pub fn new(policy: PolicyKind, link: u64, nodes: &[(u64, u64)], titles: &[&[usize]]) -> Self {
        let now = Time::ORIGIN;
        let settings = Settings { policy, link: Self::streams(link), copies: 1, ..Settings::default() };
        let mut engine = Engine::new(settings, GrantId(1 << 32));
        for (index, &(streams, slots)) in nodes.iter().enumerate() {
            let capacity = Capacity::new(Self::streams(streams), Size(slots * Self::SIZE.0));
            engine.add_node(now, format!("n{index}").parse().unwrap(), capacity, NodeState::Up);
        }
        for (index, holders) in titles.iter().enumerate() {
            let version = Version(index as u128);
            engine.add_title(version, Self::SIZE, Self::RATE, None);
            for &node in *holders {
                engine.set_replica(now, version, NodeId(node), Some(ReplicaState::Complete));
            }
        }
        Self { engine, now, viewers: 0 }
    }

    pub fn streams(count: u64) -> Rate {
        Rate(count * Self::RATE.0)
    }

    pub fn configure(&mut self, edit: impl FnOnce(&mut Settings)) {
        let mut settings = *self.engine.cluster().settings();
        edit(&mut settings);
        self.engine.configure(self.now, settings);
    }

    pub fn request(&mut self, title: u128, home: usize) -> Request {
        self.viewers += 1;
        Request::new(GrantId(self.viewers), Version(title), NodeId(home))
    }

    pub fn watch(&mut self, title: u128, home: usize) -> Result<Grant, Refusal> {
        let request = self.request(title, home);
        self.engine.request(self.now, request)
    }

    /// Takes the pending actions, and returns the removals among them.
    pub fn removals(&mut self) -> Vec<(Version, NodeId)> {
        let removal = |action| match action {
            Action::Remove { title, node, .. } => Some((title, node)),
            _ => None,
        };
        self.engine.take_actions().into_iter().filter_map(removal).collect()
    }

    /// Takes the pending actions, and returns the copies among them.
    pub fn copies(&mut self) -> Vec<Grant> {
        let copy = |action| match action {
            Action::Copy { grant, .. } => Some(grant),
            _ => None,
        };
        self.engine.take_actions().into_iter().filter_map(copy).collect()
    }
}
