//! What `put` is to send: each file with its title's name, all checked before anything is sent.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use matinee_model::TitleName;
use walkdir::WalkDir;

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
    pub path: PathBuf,
    /// It was found in a folder, and so is left out if the cluster has it already.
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
            if metadata.is_dir() {
                inputs.add_folder(path, name)?;
            } else if metadata.is_file() {
                let own_name = || name_of(path, path.file_name().unwrap_or_default().as_ref());
                inputs.add(
                    name.cloned().map_or_else(own_name, Ok)?,
                    Input { path: path.clone(), is_found: false },
                )?;
            } else {
                bail!(
                    "{path:?} is not a file or a folder; an upload's size must be known, so save it to a file first"
                );
            }
        }

        for name in inputs.0.keys() {
            if let Some(folder) = name
                .folders()
                .find(|folder| folder.parse().is_ok_and(|folder| inputs.0.contains_key(&folder)))
            {
                return Err(wrong_usage(format!(
                    "{folder:?} cannot be both a title and the folder of {:?}",
                    name.as_str()
                )));
            }
        }
        Ok(inputs)
    }

    fn add(&mut self, name: TitleName, input: Input) -> anyhow::Result<()> {
        File::open(&input.path).with_context(|| format!("cannot read {:?}", input.path))?;
        if let Some(other) = self.0.get(&name) {
            let (first, second, name) = (&other.path, &input.path, name.as_str());
            return Err(wrong_usage(format!(
                "{first:?} and {second:?} would both be named {name:?}; put one of them with --name"
            )));
        }
        self.0.insert(name, input);
        Ok(())
    }

    fn add_folder(&mut self, folder: &Path, prefix: Option<&TitleName>) -> anyhow::Result<()> {
        let (before, mut skipped) = (self.0.len(), Vec::new());
        let entries = WalkDir::new(folder).min_depth(1).follow_links(true).sort_by_file_name();
        for entry in entries {
            let entry = entry.with_context(|| format!("cannot read all of {folder:?}"))?;
            let relative = entry.path().strip_prefix(folder)?;
            if !entry.file_type().is_file() {
                continue;
            }
            if entry.depth() == 1 && has_extension(relative, &PLAYLIST_EXTENSIONS) {
                bail!(
                    "{folder:?} has the playlist {relative:?}, and HLS and DASH folders cannot be stored; put the video as one file"
                );
            }

            // A Mac leaves a hidden `._film.mp4` beside each video, which is not one.
            let is_hidden = relative.iter().any(|part| part.as_encoded_bytes().starts_with(b"."));
            if is_hidden || !has_extension(relative, &VIDEO_EXTENSIONS) {
                skipped.push(relative.to_owned());
                continue;
            }
            let name =
                name_of(entry.path(), &Path::new(prefix.map_or("", TitleName::as_str)).join(relative))?;
            self.add(name, Input { path: entry.path().into(), is_found: true })?;
        }

        anyhow::ensure!(
            self.0.len() > before,
            "there is no video in {folder:?}; to store another kind of file, name the file itself"
        );
        if !skipped.is_empty() {
            let shown: Vec<_> = skipped.iter().take(5).map(|path| format!("{path:?}")).collect();
            let more = if skipped.len() > shown.len() {
                format!(" and {} more", skipped.len() - shown.len())
            } else {
                String::new()
            };
            output::note(format_args!("skipped what is not video in {folder:?}: {}{more}", shown.join(", ")));
        }
        Ok(())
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
