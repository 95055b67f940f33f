//! Where the planning commands' results and progress go.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish};
use matinee_model::Rate;
use matinee_planner::report::Table;
use matinee_planner::workload::Film;
use serde_json::{Value, json};

/// A command's result, for scripts and for people.
pub struct Answer {
    pub value: Value,
    pub text: String,
}

impl Answer {
    /// A reader that has gone away is no error.
    pub fn print(&self, json: bool) -> anyhow::Result<()> {
        let result = if json { format!("{:#}", self.value) } else { self.text.trim_end().to_owned() };
        match writeln!(io::stdout(), "{result}") {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(error).context("cannot print the result")
            }
            _ => Ok(()),
        }
    }
}

/// Makes a folder before a long run, so that a bad path is found at once.
pub fn prepare_folder(folder: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {}", folder.display()))
}

pub fn write(path: &Path, content: &str) -> anyhow::Result<()> {
    std::fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}

/// Shown on a terminal only, and cleared when dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}

pub fn table_value(table: &Table) -> Value {
    json!({"caption": table.caption, "columns": table.columns, "rows": table.rows})
}

pub fn link_text(link: Rate, film: Film) -> String {
    format!("{} streams ({link})", (film.streams_in(link) * 10.0).round() / 10.0)
}

/// A whole number of streams stays an integer, so that scripts can pass it on.
pub fn streams_value(link: Rate, film: Film) -> Value {
    if link.0.is_multiple_of(film.rate.0) {
        (link.0 / film.rate.0).into()
    } else {
        film.streams_in(link).into()
    }
}
