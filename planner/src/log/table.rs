//! From text to rows: finding the header and the separator, and picking out the columns.

use csv::{ReaderBuilder, StringRecord};

use super::{LogError, Problem};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header must be among this many lines.
const LINES_ABOVE_HEADER: usize = 50;
const REQUIRED: usize = 3;
/// Each column's own name, then others that exports give it.
const COLUMNS: [&[&str]; 5] = [
    &["time", "timestamp", "datetime", "date"],
    &["title", "film", "video"],
    &["site", "node", "home"],
    &["length"],
    &["rate", "bitrate"],
];

pub(super) struct Row<'a> {
    pub time: &'a str,
    pub title: &'a str,
    pub site: &'a str,
    pub length: Option<&'a str>,
    pub rate: Option<&'a str>,
}

struct Header {
    line: u64,
    /// Where its line starts in the text.
    offset: usize,
    separator: u8,
    names: StringRecord,
}

/// Passes each row to `take`, with its line.
pub(super) fn read_rows(
    text: &str,
    mut take: impl FnMut(u64, Row<'_>) -> Result<(), Problem>,
) -> Result<(), LogError> {
    let header = Header::find(text)?;
    let places = header.places().map_err(|problem| LogError::Line { line: header.line, problem })?;

    let body = &text[header.offset..];
    for mut fields in records(body, header.separator).skip(1) {
        // The reader counts a record as starting where the one before ended, ahead of any blank lines.
        let (lines, byte) = fields.position().map_or((1, 0), |start| (start.line(), start.byte() as usize));
        let blank = body.bytes().skip(byte).take_while(|&byte| byte == b'\n').count() as u64;
        let line = header.line + lines - 1 + blank;

        fields.trim();
        let is_comment = fields.len() < REQUIRED && fields.get(0).is_some_and(|field| field.starts_with('#'));
        if !is_comment && !fields.iter().all(str::is_empty) && fields != header.names {
            let taken = header.row(&fields, &places).and_then(|row| take(line, row));
            taken.map_err(|problem| LogError::Line { line, problem })?;
        }
    }
    Ok(())
}

/// Text in memory, read with no fixed number of fields, gives the reader no cause to fail.
fn records(text: &str, separator: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder.from_reader(text.as_bytes()).into_records().flatten()
}

impl Header {
    /// The line and separator that name the most required columns, and the first of those.
    fn find(text: &str) -> Result<Self, LogError> {
        let mut best = None;
        let mut most_named = 1;
        let mut offset = 0;
        for (line, content) in (1..).zip(text.split('\n')).take(LINES_ABOVE_HEADER) {
            for separator in
                SEPARATORS.into_iter().filter(|&separator| content.contains(char::from(separator)))
            {
                let mut names = records(content, separator).next().unwrap_or_default();
                names.trim();
                let is_there = |name: &&str| place_of(&names, name).next().is_some();
                let named = COLUMNS[..REQUIRED].iter().filter(|column| column.iter().any(is_there)).count();
                if named > most_named {
                    (best, most_named) = (Some(Self { line, offset, separator, names }), named);
                }
            }
            offset += content.len() + 1;
        }
        best.ok_or(if text.trim().is_empty() { LogError::Empty } else { LogError::NoHeader })
    }

    /// Where each of [`COLUMNS`] is.
    fn places(&self) -> Result<Vec<Option<usize>>, Problem> {
        let mut places = Vec::new();
        for (index, names) in COLUMNS.iter().enumerate() {
            let mut found: Vec<_> = place_of(&self.names, names[0]).collect();
            if found.is_empty() {
                found.extend(names.iter().flat_map(|name| place_of(&self.names, name)));
            }
            match found[..] {
                [] if index < REQUIRED => return Err(Problem::MissingColumn(names[0])),
                [] | [_] => places.push(found.first().copied()),
                _ => return Err(Problem::TwoColumns(names[0])),
            }
        }
        Ok(places)
    }

    fn row<'a>(&self, fields: &'a StringRecord, places: &[Option<usize>]) -> Result<Row<'a>, Problem> {
        let expected = self.names.len();
        if fields.iter().skip(expected).any(|field| !field.is_empty()) {
            return Err(Problem::ExtraFields {
                found: fields.len(),
                expected,
                separator: self.separator.into(),
            });
        }

        let optional =
            |column: usize| fields.get(places[column]?).map(unquoted).filter(|field| !field.is_empty());
        let required = |column: usize| match optional(column) {
            Some(field) if field.contains('\n') => Err(Problem::OpenQuote),
            field => field.ok_or(Problem::EmptyField(COLUMNS[column][0])),
        };
        Ok(Row {
            time: required(0)?,
            title: required(1)?,
            site: required(2)?,
            length: optional(3),
            rate: optional(4),
        })
    }
}

fn place_of(names: &StringRecord, wanted: &str) -> impl Iterator<Item = usize> {
    let matches =
        move |name: &str| unquoted(name.trim_start_matches('#').trim()).eq_ignore_ascii_case(wanted);
    names.iter().enumerate().filter(move |(_, name)| matches(name)).map(|(place, _)| place)
}

/// The reader leaves the quotes on a field that has a space before them.
fn unquoted(field: &str) -> &str {
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
}
