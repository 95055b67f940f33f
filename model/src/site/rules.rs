//! The rules of one site's line, what they allow at a given moment, and how long a fill takes under them.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use super::{Meter, Quota, Stage, Timetable, Windows};
use crate::Rate;

/// A fill that would take longer than this is as good as one that never ends.
const LONGEST_FILL: Duration = Duration::from_secs(2 * 365 * 86_400);

#[derive(Clone, Debug, PartialEq)]
pub struct LineRules {
    pub downlink: Option<Timetable>,
    pub uplink: Option<Timetable>,
    /// When pins and the policy's copies may use the line. `None` is always.
    pub fill: Option<Windows>,
    pub quota: Option<Quota>,
    pub zone: TimeZone,
}

/// What the rules allow just now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub downlink: Rate,
    pub uplink: Rate,
    pub may_fill: bool,
    pub stage: Stage,
    pub quota_left_bytes: Option<u64>,
}

impl Default for LineRules {
    fn default() -> Self {
        Self { downlink: None, uplink: None, fill: None, quota: None, zone: TimeZone::UTC }
    }
}

impl LineRules {
    pub fn date(&self, now: Option<Timestamp>) -> Option<Date> {
        now.map(|now| self.zone.to_datetime(now).date())
    }

    /// `owed_bytes` are what admitted viewers have yet to fetch. While the time is not known, the strictest hour holds.
    pub fn limits(&self, now: Option<Timestamp>, meter: &Meter, owed_bytes: u64) -> Limits {
        let time = now.map(|now| self.zone.to_datetime(now).time());
        let rate =
            |table: &Option<Timetable>| table.as_ref().map_or(Rate::UNLIMITED, |own| own.rate_at(time));
        let (downlink, uplink) = (rate(&self.downlink), rate(&self.uplink));

        let left = self.quota.map(|quota| (quota, meter.left_bytes(quota)));
        let stage = left.map_or(Stage::Plenty, |(quota, left)| quota.stage(left.saturating_sub(owed_bytes)));
        let is_in_window = self.fill.as_ref().is_none_or(|fill| time.is_some_and(|time| fill.contain(time)));
        let may_fill = is_in_window && stage == Stage::Plenty && downlink > Rate::ZERO;
        Limits { downlink, uplink, may_fill, stage, quota_left_bytes: left.map(|(_, left)| left) }
    }

    /// How long it takes to fill `bytes` at no more than `rate`, with the waits for windows and for a fresh quota.
    ///
    /// `None` if that never happens, or if nothing limits the rate and so it cannot be told.
    pub fn time_to_fill(
        &self,
        start: Timestamp,
        mut meter: Meter,
        rate: Rate,
        mut bytes: u64,
    ) -> Option<Duration> {
        let mut now = start;
        while bytes > 0 {
            meter.count(self.date(Some(now)), Duration::ZERO, 0);
            let limits = self.limits(Some(now), &meter, 0);
            let rate = Rate(rate.min(limits.downlink).limit().or((!limits.may_fill).then_some(0))?);
            let next = self.next_change(now)?;

            let in_quota = self.quota.map_or(u64::MAX, |quota| quota.for_filling(meter.left_bytes(quota)));
            let in_time = rate.bytes_in(now.duration_until(next).unsigned_abs());
            let filled = if limits.may_fill { bytes.min(in_quota).min(in_time) } else { 0 };
            meter.count(self.date(Some(now)), Duration::ZERO, filled);
            bytes -= filled;
            now = if bytes == 0 { now.checked_add(rate.time_for(filled)).ok()? } else { next };
            if start.duration_until(now).unsigned_abs() > LONGEST_FILL {
                return None;
            }
        }
        Some(start.duration_until(now).unsigned_abs())
    }

    /// The next moment at which the limits may change by themselves: a time that the rules name, midnight, or a jump of
    /// the zone's clocks.
    fn next_change(&self, now: Timestamp) -> Option<Timestamp> {
        let time = self.zone.to_datetime(now).time();
        let tables = self.downlink.iter().flat_map(Timetable::changes);
        let named = tables.chain(self.fill.iter().flat_map(Windows::changes)).filter(|&change| change > time);
        let wait = match named.min() {
            Some(change) => time.duration_until(change).unsigned_abs(),
            None => time.duration_until(Time::MAX).unsigned_abs() + Duration::from_nanos(1),
        };
        let by_the_wall = now.checked_add(wait).ok()?;
        Some(self.zone.following(now).next().map_or(by_the_wall, |jump| jump.timestamp().min(by_the_wall)))
    }
}
