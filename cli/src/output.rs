//! Results go to standard output. Progress, warnings and errors go to standard error.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Whoever was reading standard output has stopped, as `head` or a closed player does. It is no failure.
#[derive(Debug)]
pub struct ReaderGone;

impl Display for ReaderGone {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("standard output was closed")
    }
}

impl std::error::Error for ReaderGone {}

pub fn write_error(cause: io::Error) -> anyhow::Error {
    match cause.kind() {
        io::ErrorKind::BrokenPipe => ReaderGone.into(),
        _ => anyhow::Error::new(cause).context("cannot write to standard output"),
    }
}

/// Such as "1 disk" or "4 disks".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn line(text: impl Display) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").map_err(write_error)
}

/// Prints `value` if JSON was asked for, and otherwise `text`, if there is any.
pub fn print(json: bool, value: &impl Serialize, text: &str) -> anyhow::Result<()> {
    match text.trim_end() {
        _ if json => line(serde_json::to_string_pretty(value)?),
        "" => Ok(()),
        text => line(text),
    }
}

pub fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

/// Left-aligned columns, two spaces apart.
pub fn columns<const WIDTH: usize>(rows: &[[String; WIDTH]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; WIDTH] = std::array::from_fn(width);
    let line = |row: &[String; WIDTH]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// As in `1:32:05` or `0:07`.
pub fn clock(span: Duration) -> String {
    let seconds = span.as_secs_f64().round() as u64;
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, minutes, seconds) => format!("{minutes}:{seconds:02}"),
        (hours, minutes, seconds) => format!("{hours}:{minutes:02}:{seconds:02}"),
    }
}

/// As in `40 s`, `25 min`, `7.5 h` or `3.1 days`.
pub fn roughly(span: Duration) -> String {
    match span.as_secs_f64() {
        seconds @ ..100.0 => format!("{} s", seconds.ceil()),
        seconds @ ..6000.0 => format!("{:.0} min", seconds / 60.0),
        seconds @ ..172_800.0 => format!("{:.1} h", seconds / 3600.0),
        seconds => format!("{:.1} days", seconds / 86_400.0),
    }
}

/// How old the knowledge is of a node that is cut off.
pub fn as_of(unix_s: i64) -> String {
    let age = (UNIX_EPOCH + Duration::from_secs(unix_s.clamp(0, 1 << 40) as u64)).elapsed();
    match age {
        _ if unix_s <= 0 => "as it last knew it".into(),
        Ok(age) => format!("as of {}, {} ago", date(unix_s), roughly(age)),
        Err(_) => format!("as of {}", date(unix_s)),
    }
}

/// A bar for `bytes`. It is shown on a terminal only, and cleared when dropped.
pub fn progress(label: &str, bytes: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {binary_bytes_per_sec} {eta}");
    let bar = ProgressBar::new(bytes).with_message(label.to_owned()).with_finish(ProgressFinish::AndClear);
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// For a bar whose length is not known.
pub fn unbounded_style() -> ProgressStyle {
    ProgressStyle::with_template("{spinner} {bytes} {binary_bytes_per_sec}")
        .unwrap_or_else(|_| ProgressStyle::default_spinner())
}

/// The same for work of unknown length.
pub fn spinner(message: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}

/// A moment in UTC, by RFC 3339.
pub fn date(unix_s: i64) -> String {
    const END_OF_9999: i64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(unix_s.clamp(0, END_OF_9999) as u64))
        .to_string()
}

/// A state, in the word that JSON has for it.
pub fn word(state: &impl Serialize) -> String {
    serde_json::to_string(state).unwrap_or_default().replace('"', "")
}
