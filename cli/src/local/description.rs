//! `cluster.json`, which says how to reach a local cluster while it runs, and where the last one is.

use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use matinee_proto::{S3Keys, durable};
use serde::{Deserialize, Serialize};

use crate::config::read_text;
use crate::output;

const FILE_NAME: &str = "cluster.json";

#[derive(Serialize, Deserialize)]
pub struct Description {
    pub token: String,
    /// Release 0.1.0 wrote none.
    pub s3: Option<Keys>,
    pub nodes: Vec<Node>,
    pub coordinators: Vec<Coordinator>,
}

#[derive(Serialize, Deserialize)]
pub struct Keys {
    pub access_key: String,
    pub secret_key: String,
}

impl Keys {
    pub fn of(token: &str) -> Self {
        let S3Keys { access_key, secret_key } = S3Keys::of(token);
        Self { access_key, secret_key }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    pub url: String,
    #[serde(default)]
    pub s3_url: String,
    pub pid: u32,
    pub argv: Vec<String>,
    pub disks: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Coordinator {
    pub name: String,
    pub pid: u32,
    pub argv: Vec<String>,
}

impl Description {
    /// The cluster that this user last started, unless it has been stopped.
    pub fn last() -> Option<Self> {
        let path = std::ffi::OsString::from_vec(std::fs::read(pointer_path()?).ok()?);
        serde_json::from_slice(&std::fs::read(path).ok()?).ok()
    }

    pub fn urls(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.url.clone()).collect()
    }

    /// Makes this the cluster that client commands use by default, and then says that it is up.
    pub fn publish(&self, dir: &Path) -> anyhow::Result<()> {
        let path = dir.join(FILE_NAME);
        let pointer = pointer_path().context("there is no home folder");
        if let Err(cause) = pointer.and_then(|pointer| write_private(&pointer, path.as_os_str().as_bytes())) {
            output::note(format_args!("warning: client commands will need --server: {cause:#}"));
        }
        write_private(&path, &serde_json::to_vec_pretty(self)?)
    }

    pub fn withdraw(dir: &Path) -> anyhow::Result<()> {
        Ok(durable::remove(&dir.join(FILE_NAME))?)
    }
}

pub fn usual_dir() -> anyhow::Result<PathBuf> {
    let data =
        user_folder("XDG_DATA_HOME", ".local/share").context("there is no home folder; give a --dir")?;
    Ok(data.join("cluster"))
}

/// The text of a file that is filled with random characters when first needed.
pub fn random_file(path: &Path) -> anyhow::Result<String> {
    if !path.exists() {
        write_private(
            path,
            format!("{:032x}{:032x}\n", rand::random::<u128>(), rand::random::<u128>()).as_bytes(),
        )?;
    }
    Ok(read_text(path)?.trim().lines().next().unwrap_or_default().to_owned())
}

/// Writes a file that its owner alone can read, whole or not at all.
pub fn write_private(path: &Path, contents: &[u8]) -> anyhow::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let write = || {
        durable::create_folder(folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(contents)?;
        draft.as_file().sync_all()?;
        draft.persist(path).map_err(|failed| failed.error)?;
        anyhow::Ok(durable::sync_folder(folder)?)
    };
    write().with_context(|| format!("cannot write {path:?}"))
}

fn pointer_path() -> Option<PathBuf> {
    Some(user_folder("XDG_STATE_HOME", ".local/state")?.join("last-cluster"))
}

fn user_folder(variable: &str, under_home: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(under_home)))?.join("matinee"))
}
