//! Why a request log cannot be read: the line, the cause and the cure.

use matinee_model::UnitError;

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("line {line}: {problem}")]
    Line { line: u64, problem: Problem },
    #[error("no line names the columns; begin the log with the line time,title,site")]
    NoHeader,
    #[error("the log has no requests")]
    Empty,
    #[error("this is a workbook or a compressed file, not text; unpack it, or save it as CSV")]
    NotText,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the text is neither UTF-8 nor UTF-16, and its code page cannot be known; save the log as UTF-8")]
    Encoding,
    #[error("the header has no column {0:?}; a log needs time, title and site")]
    MissingColumn(&'static str),
    #[error("the header has two columns for {0:?}; remove or rename one")]
    TwoColumns(&'static str),
    #[error("the {0} is empty; fill it in, or remove the row")]
    EmptyField(&'static str),
    #[error(
        "the row has {found} fields and the header {expected}; put quotes round a field that contains {separator:?}"
    )]
    ExtraFields { found: usize, expected: usize, separator: char },
    #[error("a quote is opened and not closed on this line; close it, or double it")]
    OpenQuote,
    #[error("{0:?} is not a time; write Unix seconds, or a date such as 2013-02-28T14:38:27Z")]
    Time(String),
    #[error(
        "the log does not settle whether dates like {0:?} have the day or the month first; write them like 2013-02-28 14:38"
    )]
    DayOrMonth(String),
    #[error(
        "these times could be seconds or a spreadsheet's day numbers; format them as dates, or count seconds from 0"
    )]
    DayNumbers,
    #[error("{0:?} has no time of day; write it like 2013-02-28 14:38")]
    DateOnly(String),
    #[error("{0:?} has lost digits to a spreadsheet's rounding; export the times as whole numbers")]
    Rounded(String),
    #[error(
        "in {0:?} the comma could mark thousands or decimals; write the number with neither, or with a point"
    )]
    Comma(String),
    #[error(
        "the time on line {zoned} has a zone and the one on line {unzoned} has none; give a zone on all or on none"
    )]
    MixedZones { zoned: u64, unzoned: u64 },
    #[error("this time is more than 20 years after the one on line {other}; write all times in one unit")]
    FarApart { other: u64 },
    #[error("the {column} {source}")]
    Unit { column: &'static str, source: UnitError },
    #[error("the {column} {text:?} is not {range}")]
    OutOfRange { column: &'static str, text: String, range: &'static str },
    #[error("this title has another {column} on line {other}; a title has one {column}")]
    Contradicts { column: &'static str, other: u64 },
}
