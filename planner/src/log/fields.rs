//! Reading one field: a time, a length or a rate.

use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use matinee_model::playback::check_rate;
use matinee_model::{Rate, parse_duration};
use unicode_normalization::UnicodeNormalization;

use super::Problem;
use crate::workload::Film;

/// As seconds this would be in the year 5138, so a number beyond it counts thousandths of one, or less.
const BEYOND_SECONDS: u128 = 100_000_000_000;
const NANOS: u128 = 1_000_000_000;
const DATES: [&str; 6] = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y"];
const CLOCKS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

/// Two ways to read `01/02/2013`. A log is read by one only if the other does not fit it, or agrees.
pub(super) const DAY_FIRST: &[&str] = &["%d/%m/%Y", "%d-%m-%Y"];
pub(super) const MONTH_FIRST: &[&str] = &["%m/%d/%Y", "%m-%d-%Y"];

pub(super) struct Moment {
    pub since_1970: Duration,
    pub zone: Zone,
}

pub(super) enum Zone {
    Universal,
    /// An offset from UTC other than zero.
    Shifted,
    /// Taken as UTC. Only the spans between requests matter, so any one zone gives the same result.
    Unstated,
}

/// `local_dates` are further forms that a date may take.
pub(super) fn moment(text: &str, local_dates: &[&str]) -> Result<Moment, Problem> {
    if let Some(since_1970) = unix_time(text)? {
        return Ok(Moment { since_1970, zone: Zone::Universal });
    }

    let (time, zone) = date_time(text, local_dates).ok_or_else(|| diagnose(text, local_dates))?;
    let since_1970 = (time - DateTime::UNIX_EPOCH.naive_utc()).to_std();
    Ok(Moment { since_1970: since_1970.map_err(|_| Problem::Time(excerpt(text)))?, zone })
}

/// What is left of a name without its letter case, spacing, typographic forms and final full stop.
pub(super) fn plain_name(text: &str) -> String {
    let plain: String = text.nfkc().flat_map(char::to_lowercase).collect();
    plain.trim_end_matches('.').split_whitespace().collect::<Vec<_>>().join(" ")
}

/// `90m`, or `1:30:00` as a spreadsheet writes it.
pub(super) fn length(text: &str) -> Result<Duration, Problem> {
    let clock = NaiveTime::parse_from_str(text, CLOCKS[0]).ok();
    let length = match clock.and_then(|clock| (clock - NaiveTime::MIN).to_std().ok()) {
        Some(length) => length,
        None => {
            parse_duration(&with_point(text)?).map_err(|source| Problem::Unit { column: "length", source })?
        }
    };
    let out_of_range =
        || Problem::OutOfRange { column: "length", text: excerpt(text), range: "from 100ms to 7d" };
    (Film::SHORTEST..=Film::LONGEST).contains(&length).then_some(length).ok_or_else(out_of_range)
}

pub(super) fn rate(text: &str) -> Result<Rate, Problem> {
    let rate = with_point(text)?.parse().map_err(|source| Problem::Unit { column: "rate", source })?;
    check_rate(rate).map_err(|_| Problem::OutOfRange {
        column: "rate",
        text: excerpt(text),
        range: "from 8kbit to 100Gbit",
    })
}

/// Reads seconds, or else milli-, micro- or nanoseconds, since 1970. `None` if the text is no number.
fn unix_time(text: &str) -> Result<Option<Duration>, Problem> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if text.contains(|letter: char| letter.is_alphabetic() || ":/-".contains(letter)) {
        return Ok(None);
    }

    let plain = with_point(&without_grouping(text))?;
    let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
    let (Ok(whole), true) = (whole.parse::<u64>(), is_digits(fraction)) else { return Ok(None) };
    let fraction: u128 = format!("{fraction:0<9.9}").parse().unwrap_or(0);

    let mut nanos = u128::from(whole) * NANOS + fraction;
    while nanos >= BEYOND_SECONDS * NANOS {
        nanos /= 1000;
    }
    Ok(Some(Duration::new((nanos / NANOS) as u64, (nanos % NANOS) as u32)))
}

/// Drops a mark that sets off thousands twice or more, as in `1,362,062,307`.
fn without_grouping(text: &str) -> String {
    let groups_by = |mark: char| {
        let digits = |group: &str| group.bytes().take_while(u8::is_ascii_digit).count();
        text.matches(mark).count() >= 2 && text.split(mark).skip(1).all(|group| digits(group) == 3)
    };
    let mark = [',', '.', ' ', '\'', '’', '\u{a0}', '\u{202f}'].into_iter().find(|&mark| groups_by(mark));
    mark.map_or_else(|| text.to_owned(), |mark| text.replace(mark, ""))
}

/// Turns a decimal comma into a point, unless it might be setting off thousands.
fn with_point(text: &str) -> Result<String, Problem> {
    let Some((whole, rest)) = text.split_once(',') else { return Ok(text.to_owned()) };
    if whole.len() <= 3 && rest.bytes().take_while(u8::is_ascii_digit).count() == 3 {
        return Err(Problem::Comma(excerpt(text)));
    }
    Ok(format!("{whole}.{rest}"))
}

/// The time in UTC.
fn date_time(text: &str, local_dates: &[&str]) -> Option<(NaiveDateTime, Zone)> {
    let zoned = |time: DateTime<chrono::FixedOffset>| {
        (time.naive_utc(), if time.offset().local_minus_utc() == 0 { Zone::Universal } else { Zone::Shifted })
    };
    if let Ok(time) = DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::parse_from_rfc2822(text)) {
        return Some(zoned(time));
    }
    if let Ok(time) = DateTime::parse_from_str(text, "%d/%b/%Y:%H:%M:%S %z") {
        return Some(zoned(time));
    }

    let (date, rest) = date(text, local_dates)?;
    let rest = rest.trim_start_matches(['T', 't', ',', ' ']).replace(',', ".");
    CLOCKS.iter().find_map(|clock| {
        let (time, zone) = NaiveTime::parse_and_remainder(&rest, clock).ok()?;
        let time = date.and_time(time);
        match zone.trim() {
            "" => Some((time, Zone::Unstated)),
            "UTC" | "GMT" => Some((time, Zone::Universal)),
            offset => {
                let offset = *DateTime::parse_from_str(&format!("2000-01-01 0:0 {offset}"), "%F %R %#z")
                    .ok()?
                    .offset();
                time.and_local_timezone(offset).single().map(zoned)
            }
        }
    })
}

/// The date that `text` begins with, if it has a whole year, and what follows it.
fn date<'a>(text: &'a str, local_dates: &[&str]) -> Option<(NaiveDate, &'a str)> {
    let mut dates =
        DATES.iter().chain(local_dates).filter_map(|form| NaiveDate::parse_and_remainder(text, form).ok());
    dates.find(|(date, _)| *date >= DateTime::UNIX_EPOCH.date_naive())
}

fn diagnose(text: &str, local_dates: &[&str]) -> Problem {
    let starts_with_two_small_numbers = text
        .split(['/', '-', '.'])
        .take(2)
        .filter(|part| (1..=2).contains(&part.len()) && part.parse::<u8>().is_ok())
        .count()
        == 2;
    if date(text, local_dates).is_some_and(|(_, rest)| rest.is_empty()) {
        Problem::DateOnly(excerpt(text))
    } else if starts_with_two_small_numbers {
        Problem::DayOrMonth(excerpt(text))
    } else if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() {
        Problem::Rounded(excerpt(text))
    } else {
        Problem::Time(excerpt(text))
    }
}

fn excerpt(text: &str) -> String {
    text.chars().take(60).collect()
}
