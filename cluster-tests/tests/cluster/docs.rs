//! The manual's links.

use std::path::{Path, PathBuf};

use cluster_tests::repository;

/// A page's lines, but for its blocks of code.
fn prose(page: &Path) -> Vec<String> {
    let text = std::fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).flat_map(str::lines).map(String::from).collect()
}

fn anchor_of(line: &str) -> Option<String> {
    let heading = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    Some(heading.chars().filter(|&letter| letter.is_alphanumeric() || "-_".contains(letter)).collect())
}

/// The file that each link within the repository leads to, and its anchor.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let text = prose(page).join("\n");
    let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    let own = targets.filter(|target| !target.contains("://")).map(|target| {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        (if file.is_empty() { page.into() } else { page.with_file_name(file) }, anchor.into())
    });
    own.collect()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_leads_to_every_page() {
    let readme = repository().join("README.md");
    let files =
        walkdir::WalkDir::new(repository().join("docs")).into_iter().map(|entry| entry.unwrap().into_path());
    let pages: Vec<_> = files.filter(|file| file.extension().is_some_and(|kind| kind == "md")).collect();
    let listed: Vec<_> = links(&readme).into_iter().map(|(file, _)| file).collect();
    assert!(pages.len() > 10);

    for page in pages.iter().chain([&readme]) {
        assert!(*page == readme || listed.contains(page), "the README does not list {page:?}");
        for (file, anchor) in links(page) {
            assert!(file.exists(), "{page:?} links to {file:?}");
            let is_there = anchor.is_empty()
                || prose(&file).iter().any(|line| anchor_of(line).as_ref() == Some(&anchor));
            assert!(is_there, "{page:?} links to #{anchor} in {file:?}");
        }
    }
}
