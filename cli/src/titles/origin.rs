//! The note that each title keeps of the folder that it came from, the file system that it was on, and its inode.
//!
//! By the first, `sync` knows its own titles. By the second, it tells files that were deleted from a disk that is not mounted.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use matinee_client::Title;

use super::walk::Found;

/// Ends the note of a title that was given a prefix.
const UNDER_A_PREFIX: &str = "+";

pub struct Origins {
    folder: String,
    has_prefix: bool,
    /// Where each file system begins, by its path in the folder, the deepest last. The first is the folder's own.
    mounts: Vec<(String, String)>,
}

/// Paths are private, so only their hashes are stored.
fn digest(path: &Path) -> String {
    blake3::hash(path.as_os_str().as_encoded_bytes()).to_hex()[..12].into()
}

impl Origins {
    /// `mounts` are those within `root`, each after any that it is in.
    pub fn new(root: &Path, mounts: &[String], has_prefix: bool) -> std::io::Result<Self> {
        let (root, device) = (root.canonicalize()?, root.metadata()?.dev());
        let on_its_device =
            root.ancestors().take_while(|folder| folder.metadata().is_ok_and(|own| own.dev() == device));
        let own = (String::new(), digest(on_its_device.last().unwrap_or(&root)));

        let within = mounts.iter().map(|mount| {
            (matinee_model::TitleName::normalize(&format!("{mount}/")), digest(&root.join(mount)))
        });
        Ok(Self { folder: digest(&root), has_prefix, mounts: [own].into_iter().chain(within).collect() })
    }

    pub fn of(&self, path: &str, found: &Found) -> String {
        format!("{}{}{}", self.place_of(path), found.inode, if self.has_prefix { UNDER_A_PREFIX } else { "" })
    }

    /// For what is at `path` in the folder, or would be.
    fn place_of(&self, path: &str) -> String {
        let within = matinee_model::TitleName::normalize(&format!("{path}/"));
        let mount =
            self.mounts.iter().rfind(|(start, _)| within.starts_with(start)).map_or("", |(_, digest)| digest);
        format!("{}:{mount}:", self.folder)
    }

    /// A run with no prefix sees the whole library, where this folder may also have been put under one.
    pub fn owns(&self, title: &Title) -> bool {
        title.origin.as_ref().is_some_and(|origin| {
            origin.starts_with(&self.folder) && (self.has_prefix || !origin.ends_with(UNDER_A_PREFIX))
        })
    }

    /// Whether a title came from `path` while another file system was there.
    pub fn is_unmounted(&self, title: &Title, path: &str) -> bool {
        self.owns(title)
            && !title.origin.as_ref().is_some_and(|origin| origin.starts_with(&self.place_of(path)))
    }
}
