//! Small files at the top of every disk, which the node keeps for itself. The store does not look into them.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures::future::join_all;
use matinee_model::stripe::Class;
use matinee_proto::durable::{self, At, FileError};

use crate::Store;

impl Store {
    /// What each disk has under `name`, with its path. It blocks, and reads one at a time.
    pub fn notes(&self, name: &str) -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
        self.working().filter_map(move |disk| {
            let path = disk.path.join(name);
            let bytes =
                durable::read(&path).inspect_err(|cause| tracing::warn!(%cause, "a file is passed over"));
            Some((path, bytes.ok()??))
        })
    }

    /// After a crash each disk has `bytes`, or what it had before.
    pub async fn replace_note(&self, name: &'static str, bytes: Bytes) -> Result<(), FileError> {
        self.write_everywhere(name, bytes, durable::replace).await
    }

    /// A crash or an error may leave some of `bytes` at the end.
    pub async fn append_note(&self, name: &'static str, bytes: Bytes) -> Result<(), FileError> {
        let append = |path: &Path, bytes: &[u8]| {
            let mut file = OpenOptions::new().append(true).open(path).at(path)?;
            file.write_all(bytes).and_then(|()| file.sync_data()).at(path)
        };
        self.write_everywhere(name, bytes, append).await
    }

    /// A failure takes no disk out of service. A disk that has only just been added has no file to append to.
    async fn write_everywhere(
        &self,
        name: &'static str,
        bytes: Bytes,
        write: fn(&Path, &[u8]) -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let writes = self.working().map(|disk| {
            let (bytes, parts) = (bytes.clone(), self.parts.clone());
            disk.run(Class::Bulk, bytes.len() as u64, move |disk| {
                if !disk.is_in_place()? {
                    return Ok(());
                }
                parts.displacing(disk, || write(&disk.path.join(name), &bytes))
            })
        });
        join_all(writes).await.into_iter().collect()
    }
}
