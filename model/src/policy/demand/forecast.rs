//! How often each title will be asked for, in all and at each site, judged from past requests alone.
//!
//! A title's rate comes from all sites' requests, which shows a change many times sooner than one site's
//! would. A site's part of it lies between that site's part of all requests and its part of this title's.
//! Two things are learnt from how well rival settings predict each request: where between those two a
//! site's part lies, and how readily a change of rate is believed.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::scoreboard::Scoreboard;
use super::tally::{self, Counts, Smoothing, Tally};
use crate::cluster::{Cluster, NodeId, Title};
use crate::{Rate, Time, Version};

/// The requests over which the typical length and rate are averaged.
const REQUESTS_REMEMBERED: f64 = 2000.0;
/// The pairs of title and site that are remembered. Past this, the less asked for half is forgotten.
const MAX_PAIRS: usize = 1 << 20;
/// The scale on which sites' parts of all requests are measured.
const SITE_SCALE: usize = 3;

/// From steady audiences to those whose titles come and go within a length.
const SMOOTHINGS: [Smoothing; 6] = [
    Smoothing { chance: 1.0, inertia: 1000.0 },
    Smoothing { chance: 0.55, inertia: 120.0 },
    Smoothing { chance: 0.35, inertia: 40.0 },
    Smoothing { chance: 0.2, inertia: 12.0 },
    Smoothing { chance: 0.5, inertia: 3.0 },
    Smoothing { chance: 0.5, inertia: 0.8 },
];

/// One guess at how much sites differ in taste.
#[derive(Clone, Copy)]
struct TasteModel {
    scale: usize,
    /// The requests for a title that it takes to trust their sites as much as the general pattern.
    doubt: f64,
}

/// The first holds that sites do not differ at all.
const TASTE_MODELS: [TasteModel; 13] = [
    TasteModel { scale: 1, doubt: 1e12 },
    TasteModel { scale: 1, doubt: 256.0 },
    TasteModel { scale: 1, doubt: 32.0 },
    TasteModel { scale: 1, doubt: 4.0 },
    TasteModel { scale: 3, doubt: 64.0 },
    TasteModel { scale: 3, doubt: 12.0 },
    TasteModel { scale: 3, doubt: 2.0 },
    TasteModel { scale: 4, doubt: 32.0 },
    TasteModel { scale: 4, doubt: 6.0 },
    TasteModel { scale: 4, doubt: 1.0 },
    TasteModel { scale: 4, doubt: 0.25 },
    TasteModel { scale: 5, doubt: 2.0 },
    TasteModel { scale: 5, doubt: 0.25 },
];

impl TasteModel {
    fn part(self, here: &Counts, everywhere: &Counts, site_part: f64) -> f64 {
        (here[self.scale] + self.doubt * site_part) / (everywhere[self.scale] + self.doubt)
    }
}

/// Requests per length.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Expected {
    pub here: f64,
    pub everywhere: f64,
}

#[derive(Default)]
pub(super) struct Forecast {
    /// Lengths since the first request.
    clock: f64,
    last_seen: Option<Time>,
    windows: Counts,
    requests: f64,
    typical_length_s: f64,
    typical_rate: f64,
    all: Tally,
    sites: FxHashMap<NodeId, (Tally, f64)>,
    titles: FxHashMap<Version, Tally>,
    pairs: FxHashMap<(Version, NodeId), Tally>,
    taste_models: Scoreboard<{ TASTE_MODELS.len() }>,
    smoothings: Scoreboard<{ SMOOTHINGS.len() }>,
    /// Runs evenly over 0 to 1.
    phase: f64,
}

impl Forecast {
    /// With no history, those who are watching now stand for the requests of the last length.
    pub fn of(cluster: &Cluster) -> Self {
        let mut forecast = Self::default();
        let viewings: Vec<_> = cluster.grants().filter(|grant| !grant.purpose.loads_home()).collect();
        for viewing in &viewings {
            forecast.clock += 1.0 / viewings.len() as f64;
            if let Some(title) = cluster.title(viewing.title) {
                forecast.count(title, viewing.home);
            }
        }
        forecast
    }

    /// The time in lengths.
    pub fn clock(&self) -> f64 {
        self.clock
    }

    /// The seconds in a length.
    pub fn length_s(&self) -> f64 {
        self.typical_length_s
    }

    pub fn typical_rate(&self) -> Rate {
        Rate(self.typical_rate as u64)
    }

    pub fn advance(&mut self, now: Time) {
        if let Some(last_seen) = self.last_seen.as_mut() {
            self.clock += (now - *last_seen).as_secs_f64() / self.typical_length_s;
            *last_seen = now.max(*last_seen);
        }
    }

    pub fn record(&mut self, now: Time, title: &Title, home: NodeId) {
        self.advance(now);
        self.last_seen.get_or_insert(now);
        self.count(title, home);
    }

    fn count(&mut self, title: &Title, home: NodeId) {
        self.windows = tally::windows(self.clock);
        self.requests = (self.requests + 1.0).min(REQUESTS_REMEMBERED);
        self.typical_length_s += (title.length_s() - self.typical_length_s) / self.requests;
        self.typical_rate += (title.rate.0 as f64 - self.typical_rate) / self.requests;

        let all = self.all.add(self.clock);
        let sites = self.sites.len() as f64 + 1.0;
        let (site, part) = self.sites.entry(home).or_default();
        *part = (site.add(self.clock)[SITE_SCALE] + 1.0) / (all[SITE_SCALE] + sites);
        let site_part = *part;

        let tally = self.titles.entry(title.version).or_default();
        let before = *tally;
        let everywhere = tally.add(self.clock);
        if everywhere[0] > 0.0 {
            self.score_smoothings(&before, &everywhere);
        }
        let here = self.pairs.entry((title.version, home)).or_default().add(self.clock);
        self.taste_models.score(TASTE_MODELS.map(|model| model.part(&here, &everywhere, site_part).ln()));
        if self.pairs.len() > MAX_PAIRS {
            self.forget_rare_pairs();
        }
    }

    pub fn expected(&self, title: Version, site: NodeId) -> Expected {
        let Some(tally) = self.titles.get(&title) else { return Expected::default() };
        let counts = tally.at(self.clock);
        let everywhere = SMOOTHINGS[self.smoothings.best].rate(&counts, &self.windows);

        let mut part = self.sites.get(&site).map_or(0.0, |&(_, part)| part);
        if self.taste_models.best != 0 {
            let here = self.pairs.get(&(title, site)).map(|pair| pair.at(self.clock)).unwrap_or_default();
            part = TASTE_MODELS[self.taste_models.best].part(&here, &counts, part);
        }
        Expected { here: everywhere * part, everywhere }
    }

    /// The mean time between requests at `site`, if any are expected.
    pub fn wait(&self, title: Version, site: NodeId) -> Option<Duration> {
        Duration::try_from_secs_f64(self.typical_length_s / self.expected(title, site).here).ok()
    }

    pub fn forget(&mut self, title: Version) {
        if self.titles.remove(&title).is_some() {
            for &site in self.sites.keys() {
                self.pairs.remove(&(title, site));
            }
        }
    }

    /// Scores each smoothing by the likelihood of the gap that a request has just ended: the logarithm of the
    /// rate that it gave at the end, less the requests that it expected meanwhile. One moment of the gap
    /// stands for all of it.
    fn score_smoothings(&mut self, tally: &Tally, counts: &Counts) {
        self.phase = (self.phase + std::f64::consts::GOLDEN_RATIO).fract();
        let gap = self.clock - tally.updated();
        let meanwhile = tally.at(tally.updated() + gap * self.phase);
        let rate = |smoothing: Smoothing, counts| smoothing.rate(counts, &self.windows);
        self.smoothings.score(
            SMOOTHINGS.map(|smoothing| rate(smoothing, counts).ln() - rate(smoothing, &meanwhile) * gap),
        );
    }

    fn forget_rare_pairs(&mut self) {
        let clock = self.clock;
        let mut counts: Vec<_> = self.pairs.values().map(|pair| pair.at(clock)[0]).collect();
        let (_, &mut median, _) = counts.select_nth_unstable_by(MAX_PAIRS / 2, f64::total_cmp);
        self.pairs.retain(|_, pair| pair.at(clock)[0] > median);
    }
}
