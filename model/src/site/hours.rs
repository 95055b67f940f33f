//! What changes with the time of day: a line's rate, and the windows in which it may be filled.
//!
//! Both go by the clock on the site's wall. An hour that summer time skips never comes, and one that it repeats counts
//! twice.

use std::str::FromStr;

use jiff::civil::Time;

use crate::{Rate, UnitError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error(transparent)]
    Unit(#[from] UnitError),
    #[error("{0:?} is not a time of day; write it like 08:00 or 23:30")]
    TimeOfDay(String),
    #[error("{0:?} is not part of a timetable; write a rate, or one like 08:00=4Mbit,23:00=20Mbit")]
    Timetable(String),
    #[error("the timetable gives two rates for {0}")]
    Twice(String),
    #[error("{0:?} is not a window; write it like 23:00-06:00")]
    Window(String),
    #[error("the window {0:?} ends where it begins; for the whole day, write none")]
    EmptyWindow(String),
    #[error("{0:?} is not a quota; write it like 50GB/day or 1TB/month")]
    Quota(String),
}

/// Each rate holds from its time until the next one's, round midnight too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timetable(Vec<(Time, Rate)>);

/// Each runs from its start until just before its end, round midnight if that is earlier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Windows(Vec<(Time, Time)>);

impl Timetable {
    /// While the time is not known, it is the lowest rate.
    pub fn rate_at(&self, time: Option<Time>) -> Rate {
        let rates = self.0.iter();
        let entry = match time {
            Some(time) => rates.rev().find(|&&(from, _)| from <= time).or(self.0.last()),
            None => rates.min_by_key(|&&(_, rate)| rate),
        };
        entry.map_or(Rate::UNLIMITED, |&(_, rate)| rate)
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = Time> {
        self.0.iter().map(|&(from, _)| from)
    }
}

impl Windows {
    pub fn contain(&self, time: Time) -> bool {
        let contains = |&(start, end): &(Time, Time)| match start < end {
            true => (start..end).contains(&time),
            false => !(end..start).contains(&time),
        };
        self.0.iter().any(contains)
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = Time> {
        self.0.iter().flat_map(|&(start, end)| [start, end])
    }
}

impl FromStr for Timetable {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        if !text.contains(['=', ':']) {
            return Ok(Self(vec![(Time::midnight(), rate(text)?)]));
        }
        let entry = |item: &str| {
            let (time, speed) = item.split_once('=').ok_or_else(|| RuleError::Timetable(item.into()))?;
            Ok((time_of_day(time)?, rate(speed)?))
        };
        let mut entries = items(text).map(entry).collect::<Result<Vec<_>, RuleError>>()?;
        entries.sort_by_key(|&(from, _)| from);
        match entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(RuleError::Twice(pair[0].0.strftime("%H:%M").to_string())),
            None => Ok(Self(entries)),
        }
    }
}

impl FromStr for Windows {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        let window = |item: &str| {
            // Word processors turn a hyphen into a dash.
            let (start, end) =
                item.split_once(['-', '–', '—', '−']).ok_or_else(|| RuleError::Window(item.into()))?;
            let (start, end) = (time_of_day(start)?, time_of_day(end)?);
            if start == end { Err(RuleError::EmptyWindow(item.into())) } else { Ok((start, end)) }
        };
        let windows = items(text).map(window).collect::<Result<Vec<_>, _>>()?;
        if windows.is_empty() { Err(RuleError::Window(text.into())) } else { Ok(Self(windows)) }
    }
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ';', '\n']).map(str::trim).filter(|item| !item.is_empty())
}

fn rate(text: &str) -> Result<Rate, RuleError> {
    let is_off = ["0", "off"].iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    Ok(if is_off { Rate::ZERO } else { text.parse()? })
}

/// `24:00` is midnight too.
fn time_of_day(text: &str) -> Result<Time, RuleError> {
    let number = |digits: &str, lengths: [usize; 2]| {
        let is_plain = lengths.contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<i8>().ok().filter(|_| is_plain)
    };
    let time = text.trim().split_once(':').and_then(|(hour, minute)| {
        match (number(hour, [1, 2])?, number(minute, [2, 2])?) {
            (24, 0) => Some(Time::midnight()),
            (hour, minute) => Time::new(hour, minute, 0, 0).ok(),
        }
    });
    time.ok_or_else(|| RuleError::TimeOfDay(text.trim().into()))
}
