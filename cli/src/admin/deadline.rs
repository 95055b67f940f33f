//! The ways in which people write by when something should be done.

use jiff::civil::{DateTime, Time};
use jiff::{Timestamp, ToSpan, Zoned};
use matinee_model::parse_duration;

/// What names no zone is in that of `now`. A day with no time means its start, and a weekday or a time the next one.
pub fn read(text: &str, now: &Zoned) -> anyhow::Result<Timestamp> {
    let text = text.trim();
    let after_span = || now.timestamp().checked_add(parse_duration(text).ok()?).ok();
    let with_zone = || text.parse::<Zoned>().map(|time| time.timestamp()).or_else(|_| text.parse()).ok();
    let local = || text.parse().ok().or_else(|| next_such(text, now.datetime()));
    let in_zone = || now.time_zone().to_timestamp(local()?).ok();
    after_span().or_else(with_zone).or_else(in_zone).ok_or_else(|| {
        anyhow::anyhow!(
            "{text:?} is not a time; write it like 36h, 06:00, \"monday 08:00\" or \"2027-01-04 08:00\""
        )
    })
}

fn next_such(text: &str, now: DateTime) -> Option<DateTime> {
    let (day, time) = text.split_at(text.find(|letter: char| !letter.is_alphabetic()).unwrap_or(text.len()));
    let time = match time.trim() {
        "" if !day.is_empty() => Time::midnight(),
        time => Time::strptime("%H:%M", time).ok()?,
    };
    let is_the_day = |moment: &DateTime| {
        let is_named = |form| moment.strftime(form).to_string().eq_ignore_ascii_case(day);
        let is_tomorrow = day.eq_ignore_ascii_case("tomorrow") && moment.date() > now.date();
        day.is_empty() || is_tomorrow || ["%A", "%a"].into_iter().any(is_named)
    };
    now.date().to_datetime(time).series(1.day()).take(8).filter(|&moment| moment > now).find(is_the_day)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_a_span_a_time_a_weekday_or_a_date() {
        let thursday: Zoned = "2026-03-26T14:00:00[Europe/Oslo]".parse().unwrap();
        for (text, utc) in [
            ("36h", "2026-03-28T01:00:00Z"),
            ("6:00", "2026-03-27T05:00:00Z"),
            ("18:30", "2026-03-26T17:30:00Z"),
            ("tomorrow 18:30", "2026-03-27T17:30:00Z"),
            ("Monday", "2026-03-29T22:00:00Z"),
            ("thu 08:00", "2026-04-02T06:00:00Z"),
            ("2026-04-01", "2026-03-31T22:00:00Z"),
            ("2026-04-01 08:00", "2026-04-01T06:00:00Z"),
            ("2026-04-01T08:00:00-05:00", "2026-04-01T13:00:00Z"),
        ] {
            assert_eq!(read(text, &thursday).unwrap().to_string(), utc, "{text}");
        }
        for text in ["", "soon", "8", "25:00", "01/04/2026", "2026-02-30", "monday week"] {
            assert!(read(text, &thursday).is_err(), "{text}");
        }
    }
}
