//! The cluster that a seed stands for.
//!
//! Clusters are small and titles are few and short, so that viewers meet, and links and disks fill, within seconds.

use std::time::Duration;

use matinee_model::cluster::{Capacity, NodeId, Settings};
use matinee_model::policy::PolicyKind;
use matinee_model::site::pins::{Pin, Pins};
use matinee_model::site::{Period, Quota};
use matinee_model::{Rate, Size, Time, Version};

use crate::world::{Dice, Library, Site, Title};

/// A line carries at least this many times the link, which is never set higher than it is at the start.
const LINE_MARGIN: f64 = 1.2;

#[derive(Clone, Copy, Debug)]
pub struct NodeSpec {
    pub capacity: Capacity,
    /// What parts may take where the disks have less room.
    pub memory: Size,
    pub is_edge: bool,
    pub pinned: &'static [&'static str],
    pub quota: Option<Quota>,
}

impl NodeSpec {
    /// The earlier a prefix, the earlier it is due.
    pub fn pins(&self) -> Pins {
        let pin = |(by, &prefix): (i64, &&str)| Pin { prefix: prefix.into(), by_unix_s: Some(by) };
        (0..).zip(self.pinned).map(pin).collect()
    }
}

pub struct Scenario {
    pub settings: Settings,
    /// The rate of a usual title.
    pub stream: Rate,
    pub nodes: Vec<NodeSpec>,
    pub sites: Vec<Site>,
    pub replicas: Vec<(Version, NodeId)>,
    /// The mean time between new viewers.
    pub arrival_s: f64,
    /// The share of them who come for the most popular title, at the second node, so that they meet there.
    pub crowd_share: f64,
}

impl Scenario {
    /// Seeds take the policies in turn.
    pub fn draw(seed: u64, dice: &mut Dice) -> (Self, Library) {
        // The work grows with the rate, so most runs have thin titles.
        let stream = Rate(1000 * dice.pick(&[400, 400, 400, 600, 600, 1000, 1000, 3000]));
        let streams = dice.pick(&[1.0, 1.5, 2.0, 3.0, 4.0, 6.0]);
        let node_count = 2 + dice.below(3);
        // Either one origin has the library and the others are edges, or all nodes share it.
        let keepers = if dice.chance(0.5) { 1 } else { node_count };
        let settings = Settings {
            link: Rate((stream.0 as f64 * streams) as u64),
            policy: PolicyKind::ALL[(seed % 4) as usize],
            copies: if keepers > 2 && dice.chance(0.6) { 2 } else { 1 },
            repair_after: Duration::from_secs(dice.pick(&[10, 60])),
            ahead: draw_ahead(dice),
            ..Settings::default()
        };

        let (mut library, mut replicas, mut used) = (Library::default(), Vec::new(), vec![0; node_count]);
        for name in 0..2 + dice.below(5) {
            let version = library.add(Title::draw(dice, stream));
            library.names.push(Some(version));
            library.list(Time::ORIGIN, version);
            for node in (name..name + usize::from(settings.copies)).map(|place| place % keepers) {
                replicas.push((version, NodeId(node)));
                used[node] += library.title(version).whole.size;
            }
        }

        for _ in 0..dice.pick(&[0, 40, 700]) {
            library.add_unwatched(Time::ORIGIN, dice);
        }

        let seconds = |seconds| stream.bytes_in(Duration::from_secs(seconds));
        let node = |(place, used): (usize, u64)| {
            let spare_s = if keepers == 1 && place == 0 { 500 } else { dice.pick(&[0, 30, 80, 250, 5000]) };
            let bandwidth = Rate(stream.0 * dice.pick(&[4, 8, 100, 100]));
            let is_edge = place >= keepers;
            let quota = Quota { size: Size(seconds(dice.pick(&[100, 300, 800]))), period: Period::Day };
            NodeSpec {
                capacity: Capacity::new(bandwidth, Size(used + seconds(spare_s))),
                memory: Size(seconds(dice.pick(&[10, 40, 200]))),
                is_edge,
                pinned: if is_edge { dice.pick(&[&[][..], &["odd/"], &["odd/1", ""]]) } else { &[] },
                quota: Some(quota).filter(|_| is_edge && dice.chance(0.3)),
            }
        };
        let nodes = used.into_iter().enumerate().map(node).collect();

        let site = |place| {
            let rate = Rate((settings.link.0 as f64 * LINE_MARGIN * dice.pick(&[1.0, 2.0, 10.0])) as u64);
            Site::new(draw_delay(dice, NodeId(place)), draw_loss(dice), rate)
        };
        let sites = (0..node_count).map(site).collect();
        let (arrival_s, crowd_share) =
            (dice.between(8.0, 25.0) / (streams + 1.0), dice.pick(&[0.2, 0.5, 0.8]));
        (Self { settings, stream, nodes, sites, replicas, arrival_s, crowd_share }, library)
    }
}

pub fn draw_ahead(dice: &mut Dice) -> Duration {
    Duration::from_secs(dice.pick(&[0, 20, 600, 600]))
}

/// Only one site may be behind a satellite, so no round trip is much over 0.8 s.
pub fn draw_delay(dice: &mut Dice, site: NodeId) -> Duration {
    let longest_ms = if site == NodeId(1) { 320 } else { 100 };
    Duration::from_millis(dice.pick(&[1, 5, 15, 40, longest_ms]))
}

pub fn draw_loss(dice: &mut Dice) -> f64 {
    dice.pick(&[0.0, 0.0, 0.001, 0.01])
}
