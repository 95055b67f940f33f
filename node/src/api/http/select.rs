//! What a request selects of a title: its conditions and its range, by RFC 9110, 13.2.2 and 14.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::{self, HeaderMap, HeaderName};
use matinee_proto::Record;

use crate::library::Condition;

/// The last second of the year 9999, after which an HTTP date cannot be written.
const LAST_DATE_UNIX_S: i64 = 253_402_300_799;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

/// What the conditions are tested against.
pub struct Validators {
    /// Strong, with its quotes.
    pub etag: String,
    pub modified: SystemTime,
    /// A title that has been renamed may be older than one that had its name before, so its date proves nothing.
    is_date_telling: bool,
}

impl Validators {
    pub fn of(title: &Record) -> Self {
        let created = Duration::from_secs(title.created_unix_s.clamp(0, LAST_DATE_UNIX_S) as u64);
        Self {
            etag: format!("\"{}\"", title.version),
            modified: UNIX_EPOCH + created,
            is_date_telling: title.edits == 0,
        }
    }
}

/// That of a `PUT` or a `DELETE`, if it has one.
pub fn condition_of(headers: &HeaderMap, validators: fn(&Record) -> Validators) -> Option<Condition> {
    let names = [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_UNMODIFIED_SINCE];
    let headers = names.iter().any(|name| headers.contains_key(name)).then(|| headers.clone())?;
    Some(Box::new(move |present| allows_change(&headers, present.map(validators).as_ref())))
}

fn allows_change(headers: &HeaderMap, present: Option<&Validators>) -> bool {
    let Some(present) = present else { return !headers.contains_key(header::IF_MATCH) };
    match select(headers, present, 0, true) {
        Selection::PreconditionFailed => false,
        Selection::NotModified => !headers.contains_key(header::IF_NONE_MATCH),
        _ => true,
    }
}

/// Only a `GET` has a range, so one that `is_head` gets the whole.
pub fn select(headers: &HeaderMap, validators: &Validators, size: u64, is_head: bool) -> Selection {
    let text = |name: HeaderName| headers.get(name).and_then(|value| value.to_str().ok()).map(str::trim);
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let lists = |name: HeaderName, weak: bool| {
        let tags = headers
            .get_all(&name)
            .iter()
            .filter_map(|value| value.to_str().ok())
            .flat_map(|list| list.split(','));
        let mut tags = tags.map(str::trim).map(|tag| tag.strip_prefix("W/").filter(|_| weak).unwrap_or(tag));
        headers
            .contains_key(&name)
            .then(|| tags.any(|tag| tag == "*" || tag.trim_matches('"') == validators.etag.trim_matches('"')))
    };

    let unchanged_since = |name| date(name).map(|date| validators.modified <= date);
    if lists(header::IF_MATCH, false).or_else(|| unchanged_since(header::IF_UNMODIFIED_SINCE)) == Some(false)
    {
        return Selection::PreconditionFailed;
    }
    if lists(header::IF_NONE_MATCH, true)
        .or_else(|| unchanged_since(header::IF_MODIFIED_SINCE).filter(|_| validators.is_date_telling))
        == Some(true)
    {
        return Selection::NotModified;
    }

    // Two versions can be put within one second, so a date is never strong enough for `If-Range`.
    let range_applies =
        !headers.contains_key(header::IF_RANGE) || text(header::IF_RANGE) == Some(&validators.etag);
    text(header::RANGE)
        .filter(|_| range_applies && !is_head)
        .and_then(|range| one_range(range, size))
        .unwrap_or(Selection::Whole)
}

/// Where a response will begin, as far as the request alone says.
#[derive(Debug, PartialEq, Eq)]
pub enum Start {
    At(u64),
    NearEnd,
    /// It may well have no body.
    Unknown,
}

pub fn start_of(headers: &HeaderMap) -> Start {
    let conditions = [
        header::IF_MATCH,
        header::IF_NONE_MATCH,
        header::IF_MODIFIED_SINCE,
        header::IF_UNMODIFIED_SINCE,
        header::IF_RANGE,
    ];
    let range = headers.get(header::RANGE).and_then(|value| value.to_str().ok());
    match range.and_then(|range| one_range(range.trim(), u64::MAX)) {
        _ if conditions.iter().any(|name| headers.contains_key(name)) => Start::Unknown,
        None => Start::At(0),
        Some(Selection::Part(range)) if range.start > u64::MAX / 2 => Start::NearEnd,
        Some(Selection::Part(range)) => Start::At(range.start),
        Some(_) => Start::Unknown,
    }
}

/// `None` for a header that is malformed or has several ranges, both of which may be ignored.
fn one_range(header: &str, size: u64) -> Option<Selection> {
    let (_, ranges) = header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let mut ranges = ranges.split(',').map(str::trim).filter(|range| !range.is_empty());
    let (first, last) = ranges.next().filter(|_| ranges.next().is_none())?.split_once('-')?;

    let range = match (first, last) {
        // A caching proxy asks for the start of everything, and takes 416 for an error.
        ("", _) if size == 0 && number(last)? > 0 => return None,
        _ if size == 0 && number(first) == Some(0) => return None,
        ("", _) => size.saturating_sub(number(last)?)..size,
        (_, "") => number(first)?..size,
        _ if number(last)? < number(first)? => return None,
        _ => number(first)?..size.min(number(last)?.saturating_add(1)),
    };
    Some(if range.is_empty() { Selection::Unsatisfiable } else { Selection::Part(range) })
}

/// Any run of digits is a number, however long.
fn number(digits: &str) -> Option<u64> {
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    fn selected(size: u64, headers: &[(&'static str, &str)]) -> Selection {
        let headers = headers
            .iter()
            .map(|&(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
            .collect();
        select(
            &headers,
            &Validators {
                etag: "\"v1\"".into(),
                modified: UNIX_EPOCH + Duration::from_secs(60),
                is_date_telling: true,
            },
            size,
            false,
        )
    }

    #[test]
    fn ranges_are_clamped_refused_or_ignored() {
        let cases = [
            ("bytes=0-1", Part(0..2)),
            ("bytes=0-0", Part(0..1)),
            ("bytes=0-3145727", Part(0..1000)),
            ("BYTES=999-99999999999999999999999", Part(999..1000)),
            ("bytes=-100", Part(900..1000)),
            ("bytes=-5000", Part(0..1000)),
            ("bytes=1000-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=0-1,5-6", Whole),
            ("bytes=5-1", Whole),
            ("bytes=+1-2", Whole),
            ("bytes=-", Whole),
            ("frames=0-1", Whole),
        ];
        for (range, expected) in cases {
            assert_eq!(selected(1000, &[("range", range)]), expected, "{range}");
        }
        assert_eq!(selected(6 << 30, &[("range", "bytes=5368709120-")]), Part(5 << 30..6 << 30));
        assert_eq!(selected(0, &[("range", "bytes=0-")]), Whole);
        assert_eq!(selected(0, &[("range", "bytes=1-")]), Unsatisfiable);
    }

    #[test]
    fn conditions_are_tested_in_the_rfcs_order() {
        let (before, after) = ("Thu, 01 Jan 1970 00:00:30 GMT", "Thu, 01 Jan 1970 00:01:00 GMT");
        let cases: [(&[_], _); 9] = [
            (&[("if-none-match", "\"v0\", W/\"v1\"")], NotModified),
            (&[("if-none-match", "\"v0\""), ("if-modified-since", after)], Whole),
            (&[("if-modified-since", after)], NotModified),
            (&[("if-modified-since", before)], Whole),
            (&[("if-match", "W/\"v1\""), ("if-none-match", "*")], PreconditionFailed),
            (&[("if-match", "*"), ("if-unmodified-since", before)], Whole),
            (&[("if-unmodified-since", before)], PreconditionFailed),
            (&[("if-range", "\"v1\""), ("range", "bytes=0-1")], Part(0..2)),
            (&[("if-range", "\"v0\""), ("range", "bytes=0-1")], Whole),
        ];
        for (headers, expected) in cases {
            assert_eq!(selected(1000, headers), expected, "{headers:?}");
        }
    }
}
