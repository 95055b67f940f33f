//! The lines and audiences that are measured, and the arguments that choose and change them.

use std::fmt;
use std::time::Duration;

use cluster_tests::{Congestion, Line};

use crate::MBIT;

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Audience,
    Outage,
    Seeks,
    Neighbour,
}

#[derive(Clone, Copy)]
pub struct Row {
    name: &'static str,
    pub work: Work,
    pub line: Line,
    pub congestion: Congestion,
    pub title_bps: u64,
    /// Each watches a title of their own.
    pub viewers: usize,
    /// How long is measured, once everything has begun.
    pub span: Duration,
}

const ROWS: [Row; 8] = [
    Row::audience("fibre", line(30, 0.0, 50), 10),
    Row::audience("country", line(80, 0.001, 50), 10),
    Row::audience("low-orbit", line(50, 0.01, 50), 10),
    Row::audience("high-orbit", line(650, 0.001, 20), 4),
    Row { title_bps: 25 * MBIT, ..Row::audience("high-orbit-4k", line(650, 0.001, 50), 1) },
    Row { work: Work::Outage, title_bps: 2 * MBIT, ..Row::audience("outage", line(30, 0.0, 50), 4) },
    Row { work: Work::Seeks, ..Row::audience("seeks", line(650, 0.0, 20), 1) },
    Row {
        work: Work::Neighbour,
        span: Duration::from_secs(20),
        ..Row::audience("neighbour", line(30, 0.0, 20).queue_ms(1000), 1)
    },
];

/// In the order in which they are applied: `rtt` and `mbit` also set defaults, which later ones may replace.
const LINE_SETTINGS: [&str; 4] = ["rtt", "loss", "mbit", "queue"];
const OTHER_SETTINGS: [&str; 4] = ["title", "viewers", "seconds", "tcp"];

const fn line(round_trip_ms: u64, loss: f64, mbit: u64) -> Line {
    Line::with_round_trip_ms(round_trip_ms).loss(loss).rate_bps(mbit * MBIT)
}

pub fn choose(words: &[String]) -> Result<Vec<Row>, String> {
    let known_settings = [LINE_SETTINGS, OTHER_SETTINGS].concat();
    let (mut rows, mut settings) = (Vec::new(), Vec::new());
    for word in words {
        if let Some(row) = ROWS.iter().find(|row| row.name == word) {
            rows.push(*row);
        } else if let Some(setting) = word.split_once('=').filter(|(key, _)| known_settings.contains(key)) {
            settings.push(setting);
        } else {
            let (rows, settings) = (ROWS.map(|row| row.name).join(", "), known_settings.join("=, "));
            return Err(format!("{word} is neither a row ({rows}) nor a setting ({settings}=)"));
        }
    }

    let has_another_line = settings.iter().any(|(key, _)| LINE_SETTINGS.contains(key));
    if rows.is_empty() {
        rows = if has_another_line { vec![ROWS[0]] } else { ROWS.to_vec() };
    }

    settings.sort_by_key(|(key, _)| known_settings.iter().position(|known| known == key));
    for row in &mut rows {
        for (key, value) in &settings {
            row.set(key, value).ok_or_else(|| format!("{key} cannot be {value}"))?;
        }
        if has_another_line {
            row.name = "custom";
        }
    }
    Ok(rows)
}

impl Row {
    const fn audience(name: &'static str, line: Line, viewers: usize) -> Self {
        let (congestion, span) = (Congestion::Cubic, Duration::from_secs(40));
        Self { name, work: Work::Audience, line, congestion, title_bps: 4 * MBIT, viewers, span }
    }

    pub fn line_bps(&self) -> u64 {
        self.line.rate_bps.unwrap()
    }

    /// What a careful operator sets the link to.
    pub fn link_bps(&self) -> u64 {
        self.line_bps() * 9 / 10
    }

    /// `None` if the value makes no sense.
    fn set(&mut self, key: &str, value: &str) -> Option<()> {
        let whole = value.parse::<u64>().ok().filter(|&number| number > 0);
        let number = value.trim_end_matches('%').parse::<f64>().ok();
        let rate_bps = number.map(|mbit| (mbit * MBIT as f64) as u64).filter(|&rate_bps| rate_bps >= 100_000);

        match (key, value) {
            ("rtt", _) => {
                let Line { round_trip, queue, .. } = Line::with_round_trip_ms(whole?);
                self.line.round_trip = round_trip;
                // The neighbour's long queue is the point of that row.
                if self.work != Work::Neighbour {
                    self.line.queue = queue;
                }
            }
            ("loss", _) => self.line.loss = number.filter(|percent| (0.0..100.0).contains(percent))? / 100.0,
            ("mbit", _) => {
                self.line.rate_bps = Some(rate_bps?);
                self.set_title_bps(self.title_bps.min(self.line_bps() / 5));
            }
            ("queue", _) => self.line.queue = Duration::from_millis(whole?),
            ("title", _) => self.set_title_bps(rate_bps?),
            ("viewers", _) => self.viewers = whole? as usize,
            ("seconds", _) => self.span = Duration::from_secs(whole?),
            ("tcp", "cubic") => self.congestion = Congestion::Cubic,
            ("tcp", "bbr") => self.congestion = Congestion::Bbr,
            _ => return None,
        }
        Some(())
    }

    /// With as many viewers as fill 80% of the line.
    fn set_title_bps(&mut self, title_bps: u64) {
        self.title_bps = title_bps;
        self.viewers = (self.line_bps() * 4 / 5 / title_bps).max(1) as usize;
    }
}

impl fmt::Display for Row {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (round_trip_ms, loss_percent) =
            (self.line.round_trip.as_millis(), (self.line.loss * 100.0) as f32);
        let mbit = self.line_bps() as f64 / MBIT as f64;
        let tcp = if self.congestion == Congestion::Bbr { ", BBR" } else { "" };
        write!(formatter, "`{}`: {round_trip_ms} ms, {loss_percent}%, {mbit}{tcp}", self.name)
    }
}
