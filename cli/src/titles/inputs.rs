//! What is to be sent: each file with its title's name. Names that clash are found before anything is sent.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, bail};
use matinee_media::names::Kind;
use matinee_model::{NameError, TitleName};

use super::origin::Origins;
use super::walk::{Found, Trouble, Walk, text_of};
use crate::exit::wrong_usage;
use crate::output;

#[derive(Default)]
pub struct Inputs {
    pub(super) named: BTreeMap<TitleName, Input>,
    /// What a folder has that cannot be taken.
    pub(super) troubles: Vec<Trouble>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Input {
    pub found: Found,
    /// Where it came with a folder. It is then left out if the cluster has it already.
    pub origin: Option<String>,
}

/// What `--name` says. Either kind goes in front of the names in a folder of films.
#[derive(Clone)]
pub enum Naming {
    As(TitleName),
    /// It was written with a slash at its end, so a single title keeps its own name after it.
    Into(TitleName),
}

impl FromStr for Naming {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        text.strip_suffix('/')
            .map_or_else(|| text.parse().map(Self::As), |folder| folder.parse().map(Self::Into))
    }
}

impl Naming {
    fn prefix(&self) -> &TitleName {
        let (Self::As(name) | Self::Into(name)) = self;
        name
    }

    fn of_title(naming: Option<&Self>, path: &Path) -> anyhow::Result<TitleName> {
        match naming {
            Some(Self::Into(folder)) => {
                name_under(Some(folder), own_name(path, None)?.as_str()).map_err(wrong_usage)
            }
            _ => own_name(path, naming.map(Self::prefix)),
        }
    }
}

impl Inputs {
    pub fn gather(paths: &[PathBuf], naming: Option<&Naming>) -> anyhow::Result<Self> {
        if matches!(naming, Some(Naming::As(_))) && paths.len() > 1 {
            return Err(wrong_usage(
                "--name goes with one path; to put several into a folder, end it with a slash",
            ));
        }

        let mut inputs = Self::default();
        for path in paths {
            let metadata = path.metadata().with_context(|| format!("cannot read {path:?}"))?;
            if metadata.is_dir() {
                inputs.gather_folder(path, naming)?;
            } else if metadata.is_file() {
                let input = Input { found: Found::file(path.clone(), &metadata), origin: None };
                inputs.add(Naming::of_title(naming, path)?, input).map_err(wrong_usage)?;
            } else {
                bail!(
                    "{path:?} is not a file or a folder; to store a stream, pipe it into `matinee put - --name NAME`"
                );
            }
        }

        for name in inputs.named.keys() {
            if let Some(folder) = name.folders().find(|folder| inputs.named.contains_key(*folder)) {
                return Err(wrong_usage(format!(
                    "{folder:?} cannot be both a title and the folder of {:?}",
                    name.as_str()
                )));
            }
        }
        Ok(inputs)
    }

    pub(super) fn add(&mut self, name: TitleName, input: Input) -> anyhow::Result<()> {
        if let Some(other) = self.named.get(&name) {
            let (first, second, name) = (&other.found.path, &input.found.path, name.as_str());
            bail!("{first:?} and {second:?} would both be named {name:?}; put one of them with --name");
        }
        self.named.insert(name, input);
        Ok(())
    }

    fn gather_folder(&mut self, folder: &Path, naming: Option<&Naming>) -> anyhow::Result<()> {
        let prefix = naming.map(Naming::prefix);
        let walk = Walk::of(folder, |kind| kind == Kind::Video)?;
        anyhow::ensure!(
            !walk.found.is_empty() || !walk.troubles.is_empty(),
            "there is no video in {folder:?}; to store another kind of file, name the file itself"
        );
        walk.notes.iter().chain(&walk.note_of_skipped()).for_each(output::note);

        let origins = Origins::new(folder, &walk.mounts, prefix.is_some())?;
        self.troubles.extend(walk.troubles);
        for (path, found) in walk.found {
            let name = if path.is_empty() {
                Ok(Naming::of_title(naming, folder)?)
            } else {
                name_under(prefix, &path)
            };
            match name {
                Ok(name) => self
                    .add(name, Input { origin: Some(origins.of(&path, &found)), found })
                    .map_err(wrong_usage)?,
                Err(cause) => self.troubles.push(Trouble { path: found.path, cause: cause.into() }),
            }
        }
        Ok(())
    }
}

pub(super) fn name_under(prefix: Option<&TitleName>, path: &str) -> Result<TitleName, NameError> {
    prefix.map_or_else(|| path.parse(), |prefix| format!("{prefix}/{path}").parse())
}

/// The `given` one, or else that of what `path` leads to, even if it is `.`.
pub(super) fn own_name(path: &Path, given: Option<&TitleName>) -> anyhow::Result<TitleName> {
    if let Some(name) = given {
        return Ok(name.clone());
    }
    let whole = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
    text_of(&whole)
        .parse()
        .map_err(|cause| wrong_usage(format!("{path:?} cannot keep its name: {cause}; put it with --name")))
}

/// The first few, and how many more there are.
pub fn some_of(items: &[impl std::fmt::Debug]) -> String {
    let shown: Vec<_> = items.iter().take(10).map(|item| format!("{item:?}")).collect();
    match items.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
