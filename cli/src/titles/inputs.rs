//! What `put` is to send: each file with its title's name, all checked before anything is sent.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use matinee_model::TitleName;
use walkdir::WalkDir;

use super::source::Source;
use crate::config::read_text;
use crate::exit::wrong_usage;
use crate::output;

const VIDEO_EXTENSIONS: [&str; 17] = [
    "3gp", "asf", "avi", "flv", "m2ts", "m4v", "mkv", "mov", "mp4", "mpeg", "mpg", "mts", "mxf", "ogv", "ts",
    "webm", "wmv",
];
const PLAYLIST_EXTENSIONS: [&str; 2] = ["m3u8", "mpd"];

#[derive(Default)]
pub struct Inputs(pub(super) BTreeMap<TitleName, Input>);

pub struct Input {
    pub source: Source,
    /// It came with a folder, and so is left out if the cluster has it already.
    pub is_found: bool,
}

impl Inputs {
    /// `name` is that of a file, or goes in front of those in a folder.
    pub fn gather(paths: &[PathBuf], name: Option<&TitleName>) -> anyhow::Result<Self> {
        if name.is_some() && paths.len() > 1 {
            return Err(wrong_usage("--name goes with one path; put the others apart"));
        }
        let mut inputs = Self::default();
        for path in paths {
            let metadata = path.metadata().with_context(|| format!("cannot read {path:?}"))?;
            let own_name = || name.cloned().map_or_else(|| name_of(path, last_part(path)?.as_ref()), Ok);
            if metadata.is_dir() {
                match folder_title(path)? {
                    Some(source) => inputs.add(own_name()?, Input { source, is_found: true })?,
                    None => inputs.add_folder(path, name)?,
                }
            } else if metadata.is_file() {
                inputs.add(own_name()?, Input { source: Source::file(path)?, is_found: false })?;
            } else {
                bail!(
                    "{path:?} is not a file or a folder; an upload's size must be known, so save it to a file first"
                );
            }
        }

        for name in inputs.0.keys() {
            if let Some(folder) = name.folders().find(|folder| inputs.0.contains_key(*folder)) {
                return Err(wrong_usage(format!(
                    "{folder:?} cannot be both a title and the folder of {:?}",
                    name.as_str()
                )));
            }
        }
        Ok(inputs)
    }

    fn add(&mut self, name: TitleName, input: Input) -> anyhow::Result<()> {
        if let Some(other) = self.0.get(&name) {
            let (first, second, name) = (&other.source.path, &input.source.path, name.as_str());
            return Err(wrong_usage(format!(
                "{first:?} and {second:?} would both be named {name:?}; put one of them with --name"
            )));
        }
        self.0.insert(name, input);
        Ok(())
    }

    fn add_folder(&mut self, folder: &Path, prefix: Option<&TitleName>) -> anyhow::Result<()> {
        let (before, mut skipped) = (self.0.len(), Vec::new());
        let mut entries = walk(folder);
        while let Some(entry) =
            entries.next().transpose().with_context(|| format!("cannot read all of {folder:?}"))?
        {
            let relative = entry.path().strip_prefix(folder)?;
            let source = match entry.file_type().is_dir() {
                _ if is_litter(&entry) => None,
                true => folder_title(entry.path())?,
                false if entry.file_type().is_file() && has_extension(relative, &VIDEO_EXTENSIONS) => {
                    Some(Source::file(entry.path())?)
                }
                false => None,
            };
            if entry.file_type().is_dir() && (source.is_some() || is_litter(&entry)) {
                entries.skip_current_dir();
            }

            match source {
                Some(source) => {
                    let name = name_of(
                        entry.path(),
                        &Path::new(prefix.map_or("", TitleName::as_str)).join(relative),
                    )?;
                    self.add(name, Input { source, is_found: true })?;
                }
                None if entry.file_type().is_dir() && !is_litter(&entry) => {}
                None => skipped.push(relative.to_owned()),
            }
        }

        anyhow::ensure!(
            self.0.len() > before,
            "there is no video in {folder:?}; to store another kind of file, name the file itself"
        );
        if !skipped.is_empty() {
            output::note(format_args!("skipped what is not video in {folder:?}: {}", some_of(&skipped)));
        }
        Ok(())
    }
}

/// The folder as one title, if it has a playlist at its top.
pub(super) fn folder_title(folder: &Path) -> anyhow::Result<Option<Source>> {
    let files_in = |entries: walkdir::IntoIter| -> anyhow::Result<Vec<PathBuf>> {
        let entries = entries
            .filter_entry(|entry| !is_litter(entry))
            .collect::<Result<Vec<_>, _>>()
            .with_context(|| format!("cannot read all of {folder:?}"))?;
        entries
            .iter()
            .filter(|entry| entry.file_type().is_file())
            .map(|entry| Ok(entry.path().strip_prefix(folder)?.to_owned()))
            .collect()
    };
    let text =
        |path: &PathBuf| name_of(&folder.join(path), path).map(|_| path.to_string_lossy().into_owned());

    let top = files_in(
        WalkDir::new(folder).min_depth(1).max_depth(1).follow_links(true).sort_by_file_name().into_iter(),
    )?;
    let playlists: Vec<_> = top
        .iter()
        .filter(|path| has_extension(path, &PLAYLIST_EXTENSIONS) && !is_plain_list(&folder.join(path)))
        .map(text)
        .collect::<Result<_, _>>()?;
    if playlists.is_empty() {
        return Ok(None);
    }
    Source::folder(folder, files_in(walk(folder))?.iter().map(text).collect::<Result<_, _>>()?, &playlists)
        .map(Some)
}

/// Players save their users' lists of videos as `.m3u8` too, with none of the tags that HLS requires.
fn is_plain_list(path: &Path) -> bool {
    has_extension(path, &["m3u8"])
        && read_text(path).is_ok_and(|text| !text.is_empty() && !text.contains("#EXT-X-"))
}

fn walk(folder: &Path) -> walkdir::IntoIter {
    WalkDir::new(folder).min_depth(1).follow_links(true).sort_by_file_name().into_iter()
}

/// What systems leave in folders, such as the `._film.mp4` that a Mac puts beside each video.
pub(super) fn is_litter(entry: &walkdir::DirEntry) -> bool {
    let name = entry.file_name();
    name.as_encoded_bytes().starts_with(b".")
        || ["Thumbs.db", "desktop.ini", "@eaDir"].iter().any(|litter| name.eq_ignore_ascii_case(litter))
}

/// The name of what `path` leads to, even if it is `.`.
fn last_part(path: &Path) -> anyhow::Result<std::ffi::OsString> {
    let whole = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
    Ok(whole.file_name().unwrap_or_default().to_owned())
}

/// The first few, and how many more there are.
pub fn some_of(items: &[impl std::fmt::Debug]) -> String {
    let shown: Vec<_> = items.iter().take(10).map(|item| format!("{item:?}")).collect();
    match items.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

fn name_of(file: &Path, name: &Path) -> anyhow::Result<TitleName> {
    let wrong =
        |cause: String| wrong_usage(format!("{file:?} cannot keep its name: {cause}; put it with --name"));
    name.to_str()
        .ok_or_else(|| wrong("it is not UTF-8".into()))?
        .parse()
        .map_err(|cause: matinee_model::NameError| wrong(cause.to_string()))
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| extensions.iter().any(|extension| own.eq_ignore_ascii_case(extension)))
}
