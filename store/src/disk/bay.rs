//! A place for a disk: a folder that the node has been given, whatever is in it just now.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use matinee_proto::internal::KnownDisk;
use matinee_proto::v1::DiskStatus;
use matinee_proto::v1::disk_status::State;
use tokio::sync::watch;
use tokio::time::Instant;

use super::{Disk, Health};

pub struct Bay {
    pub path: PathBuf,
    /// By a command, and not by `--disk`.
    pub is_added: bool,
    pub occupant: watch::Sender<Occupant>,
}

#[derive(Clone)]
pub enum Occupant {
    Disk(Arc<Disk>),
    /// The disk with this id was here, and may yet be mounted.
    Awaited(Bytes),
    /// Its identity cannot be read, and it is left untouched. This is the id of the disk that was here, if any was.
    Unreadable(Option<Bytes>),
    /// A new folder has come just as these disks have gone, which is how a mistyped `--disk` looks. Nothing is written
    /// to it, and nothing is rebuilt, until the operator has had time to notice.
    Doubted {
        gone: Vec<KnownDisk>,
        until: Instant,
    },
    /// The bay has been given up.
    Nobody,
}

impl Bay {
    pub fn new(path: PathBuf, is_added: bool, occupant: Occupant) -> Arc<Self> {
        Arc::new(Self { path, is_added, occupant: watch::Sender::new(occupant) })
    }

    pub fn occupant(&self) -> Occupant {
        self.occupant.borrow().clone()
    }

    pub fn disk(&self) -> Option<Arc<Disk>> {
        if let Occupant::Disk(disk) = self.occupant() { Some(disk) } else { None }
    }

    pub fn is_doubted(&self) -> bool {
        matches!(self.occupant(), Occupant::Doubted { .. })
    }

    /// What the node should remember of it.
    pub fn known(&self) -> Vec<KnownDisk> {
        let path = Bytes::copy_from_slice(self.path.as_os_str().as_bytes());
        let here = |disk: Bytes| KnownDisk { disk, path, is_added: self.is_added };
        match self.occupant() {
            Occupant::Disk(disk) => vec![here(disk.id.clone())],
            Occupant::Awaited(id) | Occupant::Unreadable(Some(id)) => vec![here(id)],
            Occupant::Doubted { gone, .. } => gone,
            Occupant::Unreadable(None) | Occupant::Nobody => Vec::new(),
        }
    }

    /// `is_filling` says whether replicas have yet to spread to a disk.
    pub fn status(&self, is_filling: impl Fn(&Disk) -> bool) -> DiskStatus {
        let (state, note) = match self.occupant() {
            Occupant::Disk(disk) => match disk.health() {
                Health::Ok if disk.is_being_emptied() => (State::Rebuilding, "it is being emptied".into()),
                Health::Ok if is_filling(&disk) => (State::Rebuilding, String::new()),
                Health::Ok => (State::Ok, String::new()),
                Health::Missing => (State::Missing, String::new()),
                Health::Hung => (State::Failed, "it does not answer".into()),
                Health::Unwritable => (State::Failed, "it cannot be written".into()),
            },
            Occupant::Awaited(_) | Occupant::Nobody => (State::Missing, String::new()),
            Occupant::Unreadable(_) => (State::Failed, "its identity cannot be read".into()),
            Occupant::Doubted { gone, until } => {
                let paths: Vec<_> =
                    gone.iter().map(|disk| format!("{:?}", String::from_utf8_lossy(&disk.path))).collect();
                let minutes = until.saturating_duration_since(Instant::now()).as_secs().div_ceil(60);
                let note = format!(
                    "this folder is new, and the disk that was at {} is no longer a --disk; if that is a slip, correct it \
                     within {minutes} min, before its replicas are rebuilt",
                    paths.join(" and ")
                );
                (State::Missing, note)
            }
        };
        DiskStatus { path: self.path.to_string_lossy().into_owned(), state: state.into(), note }
    }
}
