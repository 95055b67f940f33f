//! Values that only the planner takes: bare counts of streams, days, and a period that may be `never`.

use std::str::FromStr;
use std::time::Duration;

use matinee_model::{Rate, UnitError, parse_duration};
use matinee_planner::DAY;
use matinee_planner::workload::Film;

/// A capacity between nodes: a bare number of streams, or a rate.
#[derive(Clone, Copy)]
pub enum LinkValue {
    Streams(f64),
    Rate(Rate),
}

impl LinkValue {
    pub fn rate(self, film: Film) -> Rate {
        match self {
            Self::Streams(streams) => Rate((streams * film.rate.0 as f64).round() as u64),
            Self::Rate(rate) => rate,
        }
    }
}

impl FromStr for LinkValue {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        match text.trim().parse() {
            Ok(streams) if streams >= 0.0 => Ok(Self::Streams(streams)),
            _ => text.parse().map(Self::Rate),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Period(pub Option<Duration>);

impl FromStr for Period {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if text.eq_ignore_ascii_case("never") {
            Ok(Self(None))
        } else {
            parse_duration(text).map(Some).map(Self)
        }
    }
}

pub fn days(text: &str) -> Result<Duration, &'static str> {
    let days = text.trim().parse().ok().filter(|&days| days > 0.0 && days <= 36_500.0);
    days.map(|days| DAY.mul_f64(days)).ok_or("write a number of days above 0, such as 7 or 0.5")
}

pub fn wind_speed(text: &str) -> Result<f64, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|speed| (1.0..=100.0).contains(speed))
        .ok_or("write a speed from 1 to 100")
}

/// Reads `3` or `n3`, and counts from 0.
pub fn node_number(text: &str) -> Result<usize, &'static str> {
    let number = text.strip_prefix('n').unwrap_or(text).parse::<usize>().ok();
    number.and_then(|number| number.checked_sub(1)).ok_or("write a node's number, from 1")
}
