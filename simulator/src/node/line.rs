//! The shell round one [`Fetcher`]: its connections and its timer.

use std::time::Duration;

use matinee_model::Time;
use matinee_model::cluster::NodeId;
use matinee_model::home::TrackKind;
use matinee_model::home::line::{Command, ConnectionId, Fetcher, PoolLimits, Trouble, WantId};

use crate::world::{Call, Event, Fetch, NodeEvent, Process, Reply, World};

/// At least this much is asked for in front of a reader.
const LEAST_TRANSIT_BYTES: u64 = 512 * 1024;
const DIAL_PATIENCE: Duration = Duration::from_secs(2);

pub struct Line {
    home: Process,
    source: NodeId,
    fetcher: Fetcher,
    is_changed: bool,
    next_poll: Option<Time>,
    pub most_transit_bytes: u64,
}

impl Line {
    pub fn new(world: &World, home: Process, source: NodeId) -> Self {
        let others = world.names.len() - 1;
        let fetcher = Fetcher::new(world.now, PoolLimits::new(Some(others), others, world.settings.link));
        Self {
            home,
            source,
            fetcher,
            is_changed: source != home.node,
            next_poll: None,
            most_transit_bytes: 0,
        }
    }

    pub fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    /// For an event, after which the fetcher must be polled.
    pub fn change(&mut self) -> &mut Fetcher {
        self.is_changed = true;
        &mut self.fetcher
    }

    /// How much must be asked for in front of the want's reader to keep the line busy.
    pub fn transit_bytes(&mut self, want: Option<WantId>) -> u64 {
        let bytes = want.map_or(0, |want| self.fetcher.reach(want)).max(LEAST_TRANSIT_BYTES);
        self.most_transit_bytes = self.most_transit_bytes.max(bytes);
        bytes
    }

    pub fn wake(&mut self, now: Time) {
        self.is_changed |= self.next_poll.take_if(|time| *time == now).is_some();
    }

    /// Sends a call about a hold.
    pub fn call(&self, world: &mut World, call: Call) {
        let arrives = world.message(self.home.node, self.source);
        world.events.add(arrives, Event::Call { source: self.source, home: self.home, call });
    }

    /// Carries out what the fetcher has decided, and returns the wants that it has given up. `on_ask` hears of each
    /// ask with its end, and says which track it is in.
    pub fn poll(
        &mut self,
        world: &mut World,
        mut on_ask: impl FnMut(WantId, u64) -> TrackKind,
    ) -> Vec<(WantId, Trouble)> {
        let mut failed = Vec::new();
        if !std::mem::take(&mut self.is_changed) {
            return failed;
        }
        let (commands, next) = self.fetcher.poll(world.now);
        for command in commands {
            match command {
                Command::Dial(id) => self.dial(world, id),
                Command::HangUp(id) => {
                    _ = world.network.path_mut(self.home.node, self.source).connections.remove(&id)
                }
                Command::Probe(id, appetite) => self.send(world, Call::Probe(id, appetite)),
                Command::Ask(id, ask) => {
                    let kind = on_ask(ask.want, ask.extent.end);
                    let is_backlog = world.network.opens_at(self.home.node, self.source) > world.now
                        || world.network.fade(world.now, self.home.node).is_some();
                    self.send(world, Call::Ask(Fetch { connection: id, ask, kind, is_backlog }));
                }
                Command::Fail(want, trouble) => failed.push((want, trouble)),
            }
        }

        if let Some(next) = next.filter(|&next| self.next_poll.is_none_or(|planned| next < planned)) {
            assert!(next > world.now, "a fetcher would be polled without end");
            self.next_poll = Some(next);
            world.events.add(next, Event::Node(self.home, NodeEvent::Poll(self.source)));
        }
        failed
    }

    fn dial(&self, world: &mut World, id: ConnectionId) {
        let (now, home, network) = (world.now, self.home.node, &mut world.network);
        let trip = network.trip(home, self.source);
        let connected = now.max(network.opens_at(home, self.source)) + 2 * trip;
        let limit = now + self.fetcher.round_trip().patience(DIAL_PATIENCE);

        let (time, reply) = if connected > limit {
            (limit, Reply::Lost(id))
        } else if network.sites[self.source.0].is_down {
            (connected, Reply::Lost(id))
        } else {
            network.path_mut(home, self.source).connections.insert(id, connected);
            (connected, Reply::Connected(id))
        };
        world.events.add(time, Event::Node(self.home, NodeEvent::Reply(self.source, reply)));
    }

    fn send(&self, world: &mut World, call: Call) {
        let arrives = world.network.packet(world.now, &mut world.dice, self.home.node, self.source);
        world.events.add(arrives, Event::Call { source: self.source, home: self.home, call });
    }
}
