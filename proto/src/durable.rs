//! Files that survive a power cut: each step is synced before the next depends on it.
//!
//! Every function here blocks.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::frame::{self, FrameError, Framed};

/// Ends the name of a file that is not yet in its place. Such a file can always be deleted.
pub const DRAFT: &str = "draft";

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot use {path:?}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error("cannot read {path:?}: {cause}")]
    Frame { path: PathBuf, cause: FrameError },
    #[error("{0:?} is in use by another Matinee process")]
    Locked(PathBuf),
}

/// Adds a path to an I/O error.
pub trait At<T> {
    fn at(self, path: &Path) -> Result<T, FileError>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, FileError> {
        self.map_err(|cause| FileError::Io { path: path.to_owned(), cause })
    }
}

pub fn sync_folder(folder: &Path) -> Result<(), FileError> {
    File::open(folder).and_then(|folder| folder.sync_all()).at(folder)
}

/// Makes a folder, and any above it.
pub fn create_folder(folder: &Path) -> Result<(), FileError> {
    if folder.is_dir() {
        return Ok(());
    }
    create_folder(parent(folder))?;
    fs::create_dir_all(folder).at(folder)?;
    sync_folder(parent(folder))
}

/// Makes `path` hold `message`. After a crash it holds that or what it held before.
pub fn save(path: &Path, message: &impl Framed) -> Result<(), FileError> {
    replace(path, &frame::seal(message))
}

/// The same for bytes that are already framed.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    let draft = path.with_added_extension(DRAFT);
    let write = |mut file: File| file.write_all(bytes).and_then(|()| file.sync_all());
    File::create(&draft).and_then(write).at(&draft)?;
    fs::rename(&draft, path).at(path)?;
    sync_folder(parent(path))
}

/// Reads what [`save`] wrote, or `None` if there is no such file.
pub fn load<M: Framed>(path: &Path) -> Result<Option<M>, FileError> {
    let Some(bytes) = read(path)? else { return Ok(None) };
    let (message, _) =
        frame::unseal(&bytes).map_err(|cause| FileError::Frame { path: path.to_owned(), cause })?;
    Ok(Some(message))
}

pub fn read(path: &Path) -> Result<Option<Vec<u8>>, FileError> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).at(path),
    }
}

/// Removes a file if it is there. The folder is not synced.
pub fn remove(path: &Path) -> Result<(), FileError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at(path),
    }
}

/// Keeps other processes out of `folder` for as long as the result lives.
pub fn lock(folder: &Path) -> Result<File, FileError> {
    let mut file = File::open(folder).at(folder)?;
    let mut locked = file.try_lock();
    // NFS locks only what is open for writing, which a folder cannot be.
    if let Err(TryLockError::Error(_)) = locked {
        let path = folder.join("lock");
        file = File::options().append(true).create(true).open(&path).at(&path)?;
        locked = file.try_lock();
    }
    match locked {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(FileError::Locked(folder.to_owned())),
        Err(TryLockError::Error(cause)) => Err(cause).at(folder),
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
