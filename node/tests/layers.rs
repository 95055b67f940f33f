//! The node's imports run downwards only. This reads the sources, since the compiler allows circles within a crate.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::fs;
use std::path::{Path, PathBuf};

/// From the top down. A module may import from itself and from those after it. `lib.rs` is above them all.
const LAYERS: [&str; 10] =
    ["config", "api", "orders", "library", "delivery", "cluster", "lines", "counters", "stopping", "clock"];

#[test]
fn no_folder_imports_one_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for file in sources(&root).iter().filter(|file| **file != root.join("lib.rs")) {
        let path = file.strip_prefix(&root).unwrap().to_str().unwrap();
        let upward = upward_imports(path, &fs::read_to_string(file).unwrap());
        faults.extend(upward.iter().map(|name| format!("{path} imports crate::{name}")));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    let cases: [(&str, &str, &[&str]); 8] = [
        (
            "cluster/leader.rs",
            "use crate::lines::Peers; use crate::cluster::LeaderClient; use super::api;",
            &[],
        ),
        ("cluster/leader.rs", "use crate::delivery::Delivery;", &["delivery"]),
        ("cluster/leader.rs", "fn f() { crate::api::f() }", &["api"]),
        (
            "cluster/leader.rs",
            "use crate::{lines::{Fetch, Hold},\n    orders, Config};",
            &["orders", "Config"],
        ),
        ("cluster/leader.rs", "use super::super::library::Library;", &["library"]),
        ("cluster/mod.rs", "use super::*;", &["*"]),
        ("clock.rs", "#[cfg(test)]\nmod tests { use super::*; }", &[]),
        ("clock.rs", "// crate::api\nuse super::lines;", &["lines"]),
    ];
    for (path, source, expected) in cases {
        assert_eq!(upward_imports(path, source), expected, "{source}");
    }
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    files.filter(|file| file.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// The names at the crate's root that the file at `path` uses and may not. A name that is no layer is of `lib.rs`.
fn upward_imports(path: &str, source: &str) -> Vec<String> {
    let modules: Vec<_> = path.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect();
    let own = LAYERS.iter().position(|layer| *layer == modules[0]);
    let allowed = &LAYERS[own.unwrap_or_else(|| panic!("{path} is in no layer"))..];

    // A file's unit tests are one module deeper than the rest of it.
    let code: Vec<_> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n");
    let (product, tests) = code.split_once("mod tests {").unwrap_or((&code, ""));

    let mut names = Vec::new();
    for (text, depth) in [(product, modules.len()), (tests, modules.len() + 1)] {
        for root in ["crate::".to_owned(), "super::".repeat(depth)] {
            names.extend(text.split(&root).skip(1).flat_map(first_names));
        }
    }
    names.retain(|name| !allowed.contains(&name.as_str()));
    names
}

/// The first name of the path that `text` begins with, or of each path in the group that it begins with.
fn first_names(text: &str) -> Vec<String> {
    let first_name = |path: &str| -> String {
        path.trim_start()
            .chars()
            .take_while(|&letter| letter.is_alphanumeric() || "_*".contains(letter))
            .collect()
    };
    let Some(group) = text.strip_prefix('{') else { return vec![first_name(text)] };

    let (mut names, mut depth) = (vec![first_name(group)], 0);
    for (at, letter) in group.char_indices() {
        match letter {
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            '{' => depth += 1,
            ',' if depth == 0 => names.push(first_name(&group[at + 1..])),
            _ => {}
        }
    }
    names.retain(|name| !name.is_empty());
    names
}
