//! What a folder has just now, by the names that its titles should have.

use std::collections::HashSet;
use std::path::Path;

use matinee_client::Title;
use matinee_media::names::Kind;
use matinee_model::TitleName;

use crate::titles::inputs::{Input, Inputs, name_under, own_name};
use crate::titles::origin::Origins;
use crate::titles::walk::{Trouble, Walk, is_litter};

pub struct Survey {
    pub inputs: Inputs,
    pub notes: Vec<String>,
    pub note_of_skipped: Option<String>,
    pub origins: Origins,
    /// The paths of the files and folders that were passed over, other than bins and snapshots.
    skipped: HashSet<String>,
    prefix: Option<TitleName>,
}

impl Survey {
    pub fn of(folder: &Path, prefix: Option<&TitleName>) -> anyhow::Result<Self> {
        let walk = Walk::of(folder, |kind| kind == Kind::Video || kind.is_sidecar())?;
        let origins = Origins::new(folder, &walk.mounts, prefix.is_some())?;
        let skipped = walk.skipped.iter().map(|path| TitleName::normalize(&path.to_string_lossy()));
        let (skipped, note_of_skipped) =
            (skipped.filter(|path| !path.split('/').any(is_litter)).collect(), walk.note_of_skipped());

        let mut inputs = Inputs { troubles: walk.troubles, ..Inputs::default() };
        for (path, found) in walk.found {
            let name = if path.is_empty() {
                own_name(folder, prefix)
            } else {
                name_under(prefix, &path).map_err(Into::into)
            };
            let (own_path, input) =
                (found.path.clone(), Input { origin: Some(origins.of(&path, &found)), found });
            if let Err(cause) = name.and_then(|name| inputs.add(name, input)) {
                inputs.troubles.push(Trouble { path: own_path, cause });
            }
        }
        Ok(Self { inputs, notes: walk.notes, note_of_skipped, origins, skipped, prefix: prefix.cloned() })
    }

    /// The title's path in the folder, if it is under the prefix.
    pub fn path_of<'a>(&self, title: &'a Title) -> Option<&'a str> {
        let Some(prefix) = &self.prefix else { return Some(&title.name) };
        let rest = title.name.strip_prefix(prefix.as_str())?;
        if rest.is_empty() { Some(rest) } else { rest.strip_prefix('/') }
    }

    /// Whether the title's file is, or may be, among what was passed over. Someone has then put it by its name.
    pub fn has_skipped(&self, title: &Title) -> bool {
        self.path_of(title).is_some_and(|path| {
            let folders = path.match_indices('/').map(|(end, _)| &path[..end]);
            folders.chain([path]).any(|path| self.skipped.contains(path))
        })
    }

    /// Why titles that the folder lacks may not really be `gone` from it.
    pub fn doubt<'a>(&self, mut gone: impl Iterator<Item = &'a Title>) -> Option<String> {
        let is_video = |(name, input): (&TitleName, &Input)| {
            input.found.is_folder() || Kind::of(name.as_str()) == Kind::Video
        };
        if !self.inputs.troubles.is_empty() {
            return Some("the folder could not all be read".into());
        }
        if !self.inputs.named.iter().any(is_video) {
            return Some("the folder is empty of videos, and may not be mounted".into());
        }
        let unmounted = gone
            .find(|title| self.path_of(title).is_some_and(|path| self.origins.is_unmounted(title, path)))?;
        Some(format!(
            "{:?} came from a disk that looks unmounted; mount it, or delete its titles with `matinee rm`",
            unmounted.name
        ))
    }
}
