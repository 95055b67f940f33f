//! One disk's data file of a replica that is being written.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use matinee_model::Version;
use matinee_model::stripe::Class;
use matinee_proto::durable::{self, At, FileError};

use crate::Parts;
use crate::disk::Disk;

/// The file goes when this does, unless it has been renamed or is kept.
pub struct Draft {
    pub disk: Arc<Disk>,
    pub path: PathBuf,
    pub file: Arc<File>,
    pub is_kept: bool,
}

impl Draft {
    pub async fn create(
        disk: &Arc<Disk>,
        parts: &Arc<Parts>,
        version: Version,
        generation: u64,
    ) -> Result<Self, FileError> {
        let suffix = format!("{:08x}.{}", rand::random::<u32>(), durable::DRAFT);
        let (path, owner) = (disk.data_path(version, generation).with_added_extension(suffix), disk.clone());
        let parts = parts.clone();
        disk.write(Class::Stream, 0, move |disk| {
            let file = parts.displacing(disk, || File::create_new(&path).at(&path))?;
            Ok(Self { file: file.into(), disk: owner, path, is_kept: false })
        })
        .await
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.path);
        if !self.is_kept {
            self.disk.discard(path);
        }
    }
}
