//! The lines between the sites. Each site has one to a hub, where the leader is.
//!
//! A line has a delay, a loss and, towards its site, a rate with a queue. Nothing that is sent is lost for good, as
//! under TCP: a lost packet holds up its connection for as long as a repair takes, and a cut until it ends.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_model::cluster::NodeId;
use matinee_model::home::line::ConnectionId;
use matinee_model::{Rate, Time};

use super::Dice;

const PACKET_BYTES: u64 = 1448;
const HEADER_BYTES: u64 = 52;
/// While a queue is longer than this, TCP keeps further extents at their source.
const LONGEST_QUEUE: Duration = Duration::from_millis(600);

#[derive(Clone, Debug, Default)]
pub struct Site {
    /// One way, to the hub.
    pub delay: Duration,
    pub loss: f64,
    pub rate: Rate,
    pub fade: Option<Fade>,
    pub cut_until: Time,
    pub is_down: bool,
    /// Until when a fault other than a fade keeps it from carrying what it should.
    pub upset_until: Time,
    /// When its delay last grew.
    pub lengthened: Option<Time>,
    busy_until: Time,
}

#[derive(Clone, Copy, Debug)]
pub struct Fade {
    pub since: Time,
    pub until: Time,
    pub rate: Rate,
}

/// From one site to another.
#[derive(Clone, Default)]
pub struct Path {
    pub cut_until: Time,
    pub upset_until: Time,
    /// Those on which the first fetches from the second, each with when its last answer arrives.
    pub connections: BTreeMap<ConnectionId, Time>,
    last_message: Time,
}

pub struct Network {
    /// The hub comes last.
    pub sites: Vec<Site>,
    paths: Vec<Path>,
}

impl Site {
    pub fn new(delay: Duration, loss: f64, rate: Rate) -> Self {
        Self { delay, loss, rate, ..Self::default() }
    }
}

impl Network {
    pub fn new(mut sites: Vec<Site>) -> Self {
        sites.push(Site::default());
        Self { paths: vec![Path::default(); sites.len() * sites.len()], sites }
    }

    pub fn hub(&self) -> NodeId {
        NodeId(self.sites.len() - 1)
    }

    pub fn path(&self, from: NodeId, to: NodeId) -> &Path {
        &self.paths[from.0 * self.sites.len() + to.0]
    }

    pub fn path_mut(&mut self, from: NodeId, to: NodeId) -> &mut Path {
        &mut self.paths[from.0 * self.sites.len() + to.0]
    }

    pub fn trip(&self, one: NodeId, other: NodeId) -> Duration {
        2 * (self.sites[one.0].delay + self.sites[other.0].delay)
    }

    /// To whichever other site is farthest.
    pub fn longest_trip(&self, from: NodeId) -> Duration {
        let others = (0..self.sites.len()).map(NodeId).filter(|&other| other != from);
        others.map(|other| self.trip(from, other)).max().unwrap_or_default()
    }

    /// The fade that the site's line is in.
    pub fn fade(&self, now: Time, site: NodeId) -> Option<Fade> {
        self.sites[site.0].fade.filter(|fade| now < fade.until)
    }

    /// When the last cut between the two ends, or ended.
    pub fn opens_at(&self, one: NodeId, other: NodeId) -> Time {
        self.sites[one.0].cut_until.max(self.sites[other.0].cut_until).max(self.path(one, other).cut_until)
    }

    /// The same for any fault but a fade.
    pub fn upset_until(&self, home: NodeId, source: NodeId) -> Time {
        let sites = self.sites[home.0].upset_until.max(self.sites[source.0].upset_until);
        sites.max(self.path(home, source).upset_until).max(self.opens_at(home, source))
    }

    /// When a small message arrives on the pair's ordered connection, which never waits behind video.
    pub fn message(&mut self, now: Time, dice: &mut Dice, from: NodeId, to: NodeId) -> Time {
        let arrives = self.packet(now, dice, from, to);
        self.path_mut(from, to).last_message = arrives;
        arrives
    }

    /// When one arrives on any other connection. It overtakes no [message](Self::message), as a source would have an
    /// ask wait for its hold.
    pub fn packet(&self, now: Time, dice: &mut Dice, from: NodeId, to: NodeId) -> Time {
        let arrives = now.max(self.opens_at(from, to)) + self.trip(from, to) / 2;
        (arrives + self.repair_time(dice, from, to, 1)).max(self.path(from, to).last_message)
    }

    /// How long bytes now wait on their way to the site.
    pub fn queue(&self, now: Time, site: NodeId) -> Duration {
        self.sites[site.0].busy_until - now
    }

    /// When to try again, if an extent cannot be put on the line now.
    pub fn holds_back(&self, now: Time, source: NodeId, home: NodeId) -> Option<Time> {
        let free = self.sites[home.0].busy_until.before(LONGEST_QUEUE).max(self.opens_at(source, home));
        (free > now).then_some(free)
    }

    /// When an answer of so many bytes arrives: through the home's queue, and in order on its connection.
    pub fn answer(
        &mut self,
        now: Time,
        dice: &mut Dice,
        (source, home): (NodeId, NodeId),
        connection: ConnectionId,
        bytes: u64,
    ) -> Time {
        let (packets, site) = (bytes.div_ceil(PACKET_BYTES), &mut self.sites[home.0]);
        let rate = site.fade.filter(|fade| now < fade.until).map_or(site.rate, |fade| fade.rate);
        site.busy_until = site.busy_until.max(now) + rate.time_for(bytes + HEADER_BYTES * packets);

        let sent = site.busy_until.max(self.opens_at(source, home));
        let arrives = sent + self.trip(source, home) / 2 + self.repair_time(dice, source, home, packets);
        let Some(last) = self.path_mut(home, source).connections.get_mut(&connection) else { return arrives };
        *last = arrives.max(*last);
        *last
    }

    /// A loss takes a round trip to repair, and four more if the repair is lost too.
    fn repair_time(&self, dice: &mut Dice, one: NodeId, other: NodeId, packets: u64) -> Duration {
        let loss = self.sites[one.0].loss.max(self.sites[other.0].loss);
        if loss == 0.0 || !dice.chance(loss * packets as f64) {
            return Duration::ZERO;
        }
        self.trip(one, other) * if dice.chance(loss) { 5 } else { 1 } + Duration::from_millis(20)
    }
}
