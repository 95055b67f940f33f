//! Counting a line's traffic by the day and by the month, and what stops as a quota runs out.

use std::str::FromStr;
use std::time::Duration;

use jiff::civil::Date;

use super::RuleError;
use crate::Size;

/// The shares of a quota that are kept back: from filling, and from fetching ahead.
const KEPT_FROM_FILLING: f64 = 0.2;
const KEPT_FROM_LEADS: f64 = 0.1;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Day,
    Month,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub size: Size,
    pub period: Period,
}

/// Each stage stops all that those before it do. What is at the site always plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Plenty,
    NoFilling,
    NoLeads,
    NoNewViewers,
}

/// Both periods are always counted, so a quota that is set or changed in mid-month starts from the true figure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meter {
    pub day: Tally,
    pub month: Tally,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Which day or month it is of. Later ones have higher numbers. `None` until the date has been known.
    pub number: Option<i32>,
    pub bytes: u64,
    /// For how long the node has run in it.
    pub ran: Duration,
}

impl Period {
    fn number_of(self, date: Date) -> i32 {
        let month = 12 * i32::from(date.year()) + i32::from(date.month());
        if self == Self::Month { month } else { 32 * month + i32::from(date.day()) }
    }

    /// With the hour that the end of summer time adds.
    fn longest(self) -> Duration {
        HOUR + 24 * HOUR * if self == Self::Month { 31 } else { 1 }
    }
}

impl Quota {
    /// `left_bytes` should be without what admitted viewers have yet to fetch, since those are never cut short.
    pub fn stage(self, left_bytes: u64) -> Stage {
        match left_bytes {
            0 => Stage::NoNewViewers,
            left if left <= self.share(KEPT_FROM_LEADS) => Stage::NoLeads,
            left if left <= self.share(KEPT_FROM_FILLING) => Stage::NoFilling,
            _ => Stage::Plenty,
        }
    }

    /// What filling may still take of `left_bytes`.
    pub(super) fn for_filling(self, left_bytes: u64) -> u64 {
        left_bytes.saturating_sub(self.share(KEPT_FROM_FILLING))
    }

    fn share(self, share: f64) -> u64 {
        (self.size.0 as f64 * share) as u64
    }
}

impl FromStr for Quota {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        let wrong = || RuleError::Quota(text.into());
        let (size, period) = text.rsplit_once('/').ok_or_else(wrong)?;
        let period = match period.trim().to_ascii_lowercase().as_str() {
            "day" => Period::Day,
            "month" => Period::Month,
            _ => return Err(wrong()),
        };
        let size = Some(size.parse()?).filter(|&size| size != Size::UNLIMITED).ok_or_else(wrong)?;
        Ok(Self { size, period })
    }
}

impl Meter {
    /// Counts `bytes` that have crossed in the last `elapsed`. `date` is the site's, if it is known.
    pub fn count(&mut self, date: Option<Date>, elapsed: Duration, bytes: u64) {
        self.day.count(Period::Day, date, elapsed, bytes);
        self.month.count(Period::Month, date, elapsed, bytes);
    }

    pub fn left_bytes(&self, quota: Quota) -> u64 {
        let used = if quota.period == Period::Day { self.day } else { self.month };
        quota.size.0.saturating_sub(used.bytes)
    }
}

impl Tally {
    /// A clock that is set back brings no fresh quota, and nor does its return. But it may be the earlier date that was
    /// wrong, so a period also ends once the node has run for all of its length.
    fn count(&mut self, period: Period, date: Option<Date>, elapsed: Duration, bytes: u64) {
        let number = date.map(|date| period.number_of(date));
        self.number = self.number.or(number);
        self.ran = self.ran.saturating_add(elapsed);

        let has_run_out = self.ran >= period.longest() && (number.is_none() || number != self.number);
        if number > self.number || has_run_out {
            *self = Self { number, ..Self::default() };
        }
        self.bytes = self.bytes.saturating_add(bytes);
    }
}
