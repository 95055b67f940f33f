//! A made-up audience: Poisson arrivals, Zipf popularity that rotates, local taste and a sudden hit.

use std::time::Duration;

use matinee_model::{Rate, Share};
use rand::Rng;
use rand::seq::SliceRandom;

use super::popularity::{Shift, Zipf};
use super::{Film, Request};
use crate::seeds::{Random, Stream, exponential};
use crate::{DAY, PlanError};

const MAX_TITLES: usize = 10_000_000;
const MAX_REQUESTS: f64 = 2e9;

/// The title that was least asked for suddenly takes a share of all requests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hit {
    pub share: Share,
    pub at: Duration,
    pub lasts: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Synthetic {
    pub titles: usize,
    pub sites: usize,
    /// How many would be watching at once, on average, if nobody were refused or left early.
    pub viewers: f64,
    /// The exponent of Zipf's law over titles: 0 makes them all equal.
    pub skew: f64,
    /// The same over sites.
    pub site_skew: f64,
    /// How often the ranks change, if ever.
    pub rotate: Option<Duration>,
    pub shift: Shift,
    /// The share of each site's requests that follow a ranking of its own.
    pub taste: Share,
    /// The longest title over the shortest, and likewise the highest rate over the lowest.
    pub spread: f64,
    pub hit: Option<Hit>,
}

impl Synthetic {
    pub fn new(titles: usize, sites: usize, viewers: f64) -> Self {
        Self {
            titles,
            sites,
            viewers,
            skew: 1.0,
            site_skew: 0.0,
            rotate: Some(DAY),
            shift: Shift::Gradual,
            taste: Share(0.0),
            spread: 1.0,
            hit: None,
        }
    }

    pub(super) fn check(&self, typical: Film, duration: Duration) -> Result<(), PlanError> {
        let skews = 0.0..=10.0;
        PlanError::unless(
            (1..=MAX_TITLES).contains(&self.titles),
            "the number of titles",
            "from 1 to 10000000",
        )?;
        PlanError::unless(self.sites >= 1, "the number of sites", "1 or more")?;
        PlanError::unless(self.viewers > 0.0, "the load", "above 0")?;
        PlanError::unless(
            skews.contains(&self.skew) && skews.contains(&self.site_skew),
            "a skew",
            "from 0 to 10",
        )?;
        PlanError::unless((1.0..=100.0).contains(&self.spread), "the spread", "from 1 to 100")?;
        PlanError::unless(self.rotate != Some(Duration::ZERO), "the period of rotation", "above 0")?;
        PlanError::unless(self.hit.is_none_or(|hit| hit.at < duration), "the hit", "within the run")?;

        let requests = self.viewers * duration.div_duration_f64(typical.length);
        if requests > MAX_REQUESTS { Err(PlanError::TooManyRequests(requests)) } else { Ok(()) }
    }

    /// Lengths and rates are even on a logarithmic scale, and average those of `typical`.
    pub(super) fn library(&self, typical: Film, seed: u64) -> Vec<Film> {
        if !(self.spread > 1.0 && self.spread.is_finite()) {
            return vec![typical; self.titles];
        }

        let mut random = Stream::Library.of(seed);
        let mean = (self.spread - 1.0) / self.spread.ln();
        let mut factor = || self.spread.powf(random.random()) / mean;
        let mut film = || Film {
            length: typical.length.mul_f64(factor()),
            rate: Rate((typical.rate.0 as f64 * factor()) as u64),
        };
        (0..self.titles).map(|_| film()).collect()
    }

    /// Never ends.
    pub(super) fn requests(&self, typical: Film, seed: u64) -> impl Iterator<Item = Request> + Send {
        let mut random = Stream::Requests.of(seed);
        let (ranks, sites) = (Zipf::new(self.titles, self.skew), Zipf::new(self.sites, self.site_skew));
        let tastes = Tastes::new(self, seed);
        let mean_gap_s = typical.length.as_secs_f64() / self.viewers;

        let mut seconds = 0.0;
        std::iter::from_fn(move || {
            seconds += exponential(&mut random, mean_gap_s);
            let time = Duration::try_from_secs_f64(seconds).ok()?;
            let site = sites.draw(&mut random);
            let mut title = self.title_at(ranks.draw(&mut random), time);
            if random.random::<f64>() < self.taste.0 {
                title = tastes.own_title(title, site);
            }
            Some(Request { time, title: self.hit_title(time, &mut random).unwrap_or(title), site })
        })
    }

    fn title_at(&self, rank: usize, time: Duration) -> usize {
        let turns = self.rotate.map_or(0, |period| time.div_duration_f64(period) as u64);
        self.shift.title_at(rank, turns, self.titles)
    }

    fn hit_title(&self, time: Duration, random: &mut Random) -> Option<usize> {
        let hit = self.hit.filter(|hit| time >= hit.at && time - hit.at < hit.lasts)?;
        (random.random::<f64>() < hit.share.0).then(|| self.title_at(self.titles - 1, hit.at))
    }
}

/// Each site's own order of the titles: one shuffled ring, which every site enters at another place.
struct Tastes {
    ring: Vec<usize>,
    places: Vec<usize>,
    offsets: Vec<usize>,
}

impl Tastes {
    fn new(audience: &Synthetic, seed: u64) -> Self {
        let mut random = Stream::Taste.of(seed);
        let mut shuffled = || {
            let mut titles: Vec<_> = (0..audience.titles).collect();
            titles.shuffle(&mut random);
            titles
        };
        Self { ring: shuffled(), places: shuffled(), offsets: shuffled() }
    }

    fn own_title(&self, title: usize, site: usize) -> usize {
        self.ring[(self.places[title] + self.offsets[site % self.offsets.len()]) % self.ring.len()]
    }
}
