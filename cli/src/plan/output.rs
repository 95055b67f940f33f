//! The forms that the planning commands' results take.

use std::path::Path;

use anyhow::Context;
use matinee_model::Rate;
use matinee_planner::report::Table;
use matinee_planner::workload::Film;
use serde_json::{Value, json};

/// A command's result, for scripts and for people.
pub struct Answer {
    pub value: Value,
    pub text: String,
}

/// Makes a folder before a long run, so that a bad path is found at once.
pub fn prepare_folder(folder: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make the folder {}", folder.display()))
}

pub fn write(path: &Path, content: &str) -> anyhow::Result<()> {
    std::fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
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
