//! The flags for the library and those who watch it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use matinee_model::cluster::Capacity;
use matinee_model::{Rate, Share, parse_duration};
use matinee_planner::log::RequestLog;
use matinee_planner::workload::{Film, Habits, Hit, Shift, Synthetic};

use super::values::{Period, wind_speed};
use super::wrong_usage;

#[derive(clap::Args)]
#[command(next_help_heading = "Library and audience")]
pub struct AudienceOptions {
    /// Replay a request log: CSV with the columns time,title,site and, if known, length and rate
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["titles", "load", "viewers", "skew", "site_skew", "rotate", "shift", "taste", "spread", "hit"])]
    pub trace: Option<PathBuf>,
    /// The titles in the library
    #[arg(long, default_value_t = 400, value_name = "N")]
    titles: usize,
    /// A title's length
    #[arg(long, default_value = "90m", value_parser = parse_duration, value_name = "TIME")]
    length: Duration,
    /// A title's rate
    #[arg(long, default_value = "4Mbit")]
    rate: Rate,
    /// Let lengths and rates each vary by this factor, about those means
    #[arg(long, default_value_t = 1.0, value_name = "FACTOR")]
    spread: f64,
    /// The audience, as a multiple of what all nodes together can stream
    #[arg(long, default_value_t = 1.0, value_name = "FACTOR")]
    load: f64,
    /// The audience, as the mean number who want to watch at once
    #[arg(long, value_name = "N", conflicts_with = "load")]
    viewers: Option<f64>,
    /// The exponent of Zipf's law over titles; 0 makes them equally popular
    #[arg(long, default_value_t = 1.0, value_name = "EXPONENT")]
    skew: f64,
    /// The same over sites
    #[arg(long, default_value_t = 0.0, value_name = "EXPONENT")]
    site_skew: f64,
    /// How often popularity changes, or never
    #[arg(long, default_value = "24h", value_name = "TIME")]
    rotate: Period,
    /// How it changes: gradual or abrupt
    #[arg(long, default_value = "gradual")]
    shift: Shift,
    /// The share of each site's requests that follow a taste of its own
    #[arg(long, default_value = "0%", value_name = "SHARE")]
    taste: Share,
    /// Let the least popular title suddenly take this share of all requests
    #[arg(long, value_name = "SHARE")]
    hit: Option<Share>,
    /// When the hit comes [default: halfway]
    #[arg(long, value_parser = parse_duration, value_name = "TIME", requires = "hit")]
    hit_at: Option<Duration>,
    /// How long it lasts [default: to the end]
    #[arg(long, value_parser = parse_duration, value_name = "TIME", requires = "hit")]
    hit_for: Option<Duration>,
    /// The share of viewers who pause, and wind forward and back
    #[arg(long, default_value = "0%", value_name = "SHARE")]
    restless: Share,
    /// How many times faster than play they wind
    #[arg(long, default_value_t = Habits::default().wind_speed, value_parser = wind_speed, value_name = "FACTOR")]
    wind_speed: f64,
    /// The share of viewers who leave before the end
    #[arg(long, default_value = "0%", value_name = "SHARE")]
    leave_early: Share,
}

impl AudienceOptions {
    pub fn film(&self) -> Film {
        Film { length: self.length, rate: self.rate }
    }

    pub fn habits(&self) -> Habits {
        Habits { restless: self.restless, leave_early: self.leave_early, wind_speed: self.wind_speed }
    }

    pub fn read_log(&self) -> anyhow::Result<Option<RequestLog>> {
        let read = |path: &PathBuf| {
            RequestLog::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        self.trace.as_ref().map(read).transpose()
    }

    pub fn synthetic(&self, nodes: &[Capacity], duration: Duration) -> anyhow::Result<Synthetic> {
        let streams: Option<f64> = nodes
            .iter()
            .map(|node| node.bandwidth.limit().map(|_| self.film().streams_in(node.bandwidth)))
            .sum();
        let Some(viewers) = self.viewers.or(streams.map(|streams| streams * self.load)) else {
            return Err(wrong_usage("the size of the audience is missing; give it as in --viewers 500"));
        };
        let hit = self.hit.map(|share| Hit {
            share,
            at: self.hit_at.unwrap_or(duration / 2),
            lasts: self.hit_for.unwrap_or(duration),
        });

        let Self { titles, skew, site_skew, rotate: Period(rotate), shift, taste, spread, .. } = *self;
        Ok(Synthetic {
            titles,
            sites: nodes.len(),
            viewers,
            skew,
            site_skew,
            rotate,
            shift,
            taste,
            spread,
            hit,
        })
    }
}
