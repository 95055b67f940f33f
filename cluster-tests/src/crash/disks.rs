//! A file system that promises no more than POSIX does: a file's bytes last once the file has been synced,
//! and its name once its folder has.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::{Call, Step};

/// What a cut takes with it, of all that was not synced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    Nothing,
    /// Files keep their new names, and may be empty.
    Bytes,
    BytesAndNames,
}

/// The contents of every file, and `None` for each folder.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Image(BTreeMap<PathBuf, Option<Vec<u8>>>);

/// A file's place in `Disks::files`, or `None` for a folder.
type Names = BTreeMap<PathBuf, Option<usize>>;

#[derive(Default)]
struct Disks {
    files: Vec<File>,
    names: Names,
    synced_names: Names,
}

#[derive(Default)]
struct File {
    bytes: Vec<u8>,
    synced: Vec<u8>,
}

/// Each different state in which a cut could leave the disks, with the time from which it would.
pub fn images(steps: &[Step], loss: Loss) -> Vec<(SystemTime, Image)> {
    let (mut disks, mut images) = (Disks::default(), Vec::<(SystemTime, Image)>::new());
    for step in steps {
        disks.apply(step);
        let image = disks.image(loss);
        if images.last().is_none_or(|(_, last)| *last != image) {
            images.push((step.time, image));
        }
    }
    images
}

impl Disks {
    fn apply(&mut self, Step { path, call, .. }: &Step) {
        let file = self.names.get(path).copied().flatten().map(|index| &mut self.files[index]);
        match (call, file) {
            (Call::MakeFolder, _) => drop(self.names.insert(path.clone(), None)),
            (Call::Create, None) => {
                self.names.insert(path.clone(), Some(self.files.len()));
                self.files.push(File::default());
            }
            (Call::Write { offset, data }, Some(file)) => {
                let start = offset.unwrap_or(file.bytes.len());
                file.bytes.resize(file.bytes.len().max(start + data.len()), 0);
                file.bytes[start..start + data.len()].copy_from_slice(data);
            }
            (Call::Truncate(length), Some(file)) => file.bytes.resize(*length, 0),
            (Call::PunchHole(hole), Some(file)) => {
                file.bytes.iter_mut().take(hole.end).skip(hole.start).for_each(|byte| *byte = 0)
            }
            (Call::Sync, Some(file)) => file.synced.clone_from(&file.bytes),
            (Call::Sync, None) => {
                let is_inside = |name: &PathBuf| name.parent() == Some(path);
                self.synced_names.retain(|name, _| !is_inside(name));
                self.synced_names.extend(self.names.clone().into_iter().filter(|(name, _)| is_inside(name)));
            }
            (Call::RenameTo(target), _) => {
                let file = self.names.remove(path).unwrap();
                self.names.insert(target.clone(), file);
            }
            (Call::Remove, _) => drop(self.names.remove(path)),
            (Call::Create, Some(_)) => {}
            (call, None) => panic!("{call:?} of {path:?}, which is not there"),
        }
    }

    fn image(&self, loss: Loss) -> Image {
        let names = if loss == Loss::BytesAndNames { &self.synced_names } else { &self.names };
        let is_reachable = |path: &Path| {
            path.ancestors().all(|above| above.as_os_str().is_empty() || names.contains_key(above))
        };
        let contents = |index: usize| {
            if loss == Loss::Nothing { &self.files[index].bytes } else { &self.files[index].synced }
        };
        let reachable = names.iter().filter(|(path, _)| is_reachable(path));
        Image(reachable.map(|(path, file)| (path.clone(), file.map(contents).cloned())).collect())
    }
}

impl Image {
    pub fn within(&self, folder: &str) -> Self {
        Self(self.0.clone().into_iter().filter(|(path, _)| path.starts_with(folder)).collect())
    }

    pub fn write_to(&self, root: &Path) {
        for (path, contents) in &self.0 {
            match contents {
                Some(bytes) => std::fs::write(root.join(path), bytes).unwrap(),
                None => std::fs::create_dir(root.join(path)).unwrap(),
            }
        }
    }
}
