//! A user's own request log: CSV with the columns `time,title,site` and, if known, `length` and `rate`.
//!
//! It is read as people export it. The result does not depend on the encoding, the separator, the order
//! of rows or columns, the letter case of names, or the way in which times are written. What is
//! ambiguous is refused by its line.

mod error;
mod fields;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

pub use error::{LogError, Problem};
use matinee_model::{Rate, TitleName};
use table::Row;

use crate::workload::{Film, Request};

/// Requests further apart than this are taken for a mistake in one of the times.
const LONGEST_SPAN: Duration = Duration::from_secs(20 * 366 * 86_400);
/// How a spreadsheet numbers the days from 1990 to 2100.
const DAY_NUMBERS: Range<u64> = 32_874..73_051;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequestLog {
    /// In order of time, which is counted from the first. There is at least one.
    pub requests: Vec<Request>,
    /// In order of name.
    pub titles: Vec<LoggedTitle>,
    /// In order of name, with numbers by their value: `n2` comes before `n10`.
    pub sites: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoggedTitle {
    pub name: String,
    pub length: Option<Duration>,
    pub rate: Option<Rate>,
}

impl LoggedTitle {
    /// The title, with `typical` standing in for what the log does not say.
    pub fn film(&self, typical: Film) -> Film {
        Film { length: self.length.unwrap_or(typical.length), rate: self.rate.unwrap_or(typical.rate) }
    }
}

impl RequestLog {
    pub fn read(path: &Path) -> Result<Self, LogError> {
        Self::parse(&std::fs::read(path)?)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, LogError> {
        let text = text::decode(bytes)?;
        let read = |local_dates| {
            let mut gathered = Gathered::default();
            table::read_rows(&text, |line, row| gathered.add(line, &row, local_dates))?;
            gathered.finish()
        };

        let plain = read(&[]);
        if !is_unsettled(&plain) {
            return plain;
        }
        match (read(fields::DAY_FIRST), read(fields::MONTH_FIRST)) {
            (one, other) | (other, one) if is_unsettled(&other) => one,
            (Ok(one), Ok(other)) if one == other => Ok(one),
            _ => plain,
        }
    }

    /// From the first request to the last.
    pub fn span(&self) -> Duration {
        self.requests.last().map_or(Duration::ZERO, |request| request.time)
    }
}

fn is_unsettled(log: &Result<RequestLog, LogError>) -> bool {
    matches!(log, Err(LogError::Line { problem: Problem::DayOrMonth(_), .. }))
}

/// The rows so far, with titles and sites under their plain names. They are numbered as they first appear.
#[derive(Default)]
struct Gathered {
    /// Each with its time since 1970, and its line.
    requests: Vec<(Request, u64)>,
    titles: BTreeMap<String, Title>,
    sites: BTreeMap<String, Named>,
    /// The first line whose time names a zone, and the first whose time is a date with none.
    zoned: Option<u64>,
    unzoned: Option<u64>,
}

struct Named {
    number: usize,
    /// The first in order of its spellings, whatever the order of the rows.
    name: String,
}

impl Named {
    fn new(number: usize, name: &str) -> Self {
        Self { number, name: TitleName::normalize(name) }
    }

    /// Notes a spelling, and returns the number.
    fn spelt(&mut self, name: &str) -> usize {
        if name != self.name {
            self.name = TitleName::normalize(name).min(std::mem::take(&mut self.name));
        }
        self.number
    }
}

struct Title {
    named: Named,
    /// Each with the line that gave it.
    length: Option<(Duration, u64)>,
    rate: Option<(Rate, u64)>,
}

impl Gathered {
    fn add(&mut self, line: u64, row: &Row<'_>, local_dates: &[&str]) -> Result<(), Problem> {
        let moment = fields::moment(row.time, local_dates)?;
        match moment.zone {
            fields::Zone::Shifted => self.zoned = self.zoned.or(Some(line)),
            fields::Zone::Unstated => self.unzoned = self.unzoned.or(Some(line)),
            fields::Zone::Universal => {}
        }
        if let (Some(zoned), Some(unzoned)) = (self.zoned, self.unzoned) {
            return Err(Problem::MixedZones { zoned, unzoned });
        }

        let number = self.titles.len();
        let title = self.titles.entry(fields::plain_name(row.title));
        let title =
            title.or_insert_with(|| Title { named: Named::new(number, row.title), length: None, rate: None });
        settle(&mut title.length, row.length.map(fields::length).transpose()?, line, "length")?;
        settle(&mut title.rate, row.rate.map(fields::rate).transpose()?, line, "rate")?;

        let number = self.sites.len();
        let site =
            self.sites.entry(fields::plain_name(row.site)).or_insert_with(|| Named::new(number, row.site));
        let (title, site) = (title.named.spelt(row.title), site.spelt(row.site));
        self.requests.push((Request { time: moment.since_1970, title, site }, line));
        Ok(())
    }

    fn finish(self) -> Result<RequestLog, LogError> {
        let first = self.requests.iter().min().ok_or(LogError::Empty)?;
        let last = self.requests.iter().max().ok_or(LogError::Empty)?;
        if last.0.time - first.0.time > LONGEST_SPAN {
            return Err(LogError::Line { line: last.1, problem: Problem::FarApart { other: first.1 } });
        }

        let in_range = [first, last].iter().all(|(request, _)| DAY_NUMBERS.contains(&request.time.as_secs()));
        if in_range && self.requests.iter().any(|(request, _)| request.time.subsec_nanos() > 0) {
            return Err(LogError::Line { line: first.1, problem: Problem::DayNumbers });
        }

        let mut sites: Vec<_> = self.sites.into_iter().collect();
        sites.sort_by_cached_key(|(name, _)| natural_order(name));
        let site_places = places(sites.iter().map(|(_, site)| site.number));
        let title_places = places(self.titles.values().map(|title| title.named.number));

        let renumber = |(request, _): &(Request, u64)| Request {
            time: request.time - first.0.time,
            title: title_places[request.title],
            site: site_places[request.site],
        };
        let mut requests: Vec<_> = self.requests.iter().map(renumber).collect();
        requests.sort_unstable();

        let titles = self.titles.into_values().map(|title| LoggedTitle {
            name: title.named.name,
            length: title.length.map(|(length, _)| length),
            rate: title.rate.map(|(rate, _)| rate),
        });
        Ok(RequestLog {
            requests,
            titles: titles.collect(),
            sites: sites.into_iter().map(|(_, site)| site.name).collect(),
        })
    }
}

/// Records what a row says of its title, unless an earlier row says otherwise.
fn settle<Value: Copy + PartialEq>(
    known: &mut Option<(Value, u64)>,
    given: Option<Value>,
    line: u64,
    column: &'static str,
) -> Result<(), Problem> {
    let Some(given) = given else { return Ok(()) };
    let (value, other) = *known.get_or_insert((given, line));
    if value == given { Ok(()) } else { Err(Problem::Contradicts { column, other }) }
}

/// For each number, where it stands in `numbers`.
fn places(numbers: impl ExactSizeIterator<Item = usize>) -> Vec<usize> {
    let mut places = vec![0; numbers.len()];
    numbers.enumerate().for_each(|(place, number)| places[number] = place);
    places
}

fn natural_order(name: &str) -> (String, Option<u64>) {
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    (stem.to_owned(), name[stem.len()..].parse().ok())
}
