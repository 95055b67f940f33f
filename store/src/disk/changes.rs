//! Disks that come and go while the node runs: mounted late, added, replaced and taken away.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use matinee_model::stripe::Class;
use matinee_proto::Failure;
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::DiskIdentity;
use tokio::time::{Instant, sleep, timeout};

use super::bay::{Bay, Occupant};
use super::identity::{DiskError, identity_path, open_disk, read_identity};
use super::{Disk, Health};
use crate::Store;
use crate::upkeep::health::BRIEF;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// For a folder on a mount that hangs.
const PATIENCE: Duration = Duration::from_secs(30);

impl Store {
    /// Takes an empty folder or a new one as a further disk, or takes back one of this node's, even while it is being
    /// emptied. It is used after a restart too.
    pub async fn add_disk(&self, path: &Path) -> Result<(), Failure> {
        let _turn = self.changing_disks.lock().await;
        let bay = match self.bay_at(path) {
            Ok(bay) if bay.is_doubted() => bay,
            Ok(bay) if let Some(disk) = bay.disk().filter(|disk| disk.is_being_emptied()) => {
                disk.is_leaving.store(false, Ordering::Relaxed);
                self.context.wake();
                self.report();
                return Ok(());
            }
            Ok(_) => {
                return Err(Failure::Conflict(format!(
                    "{path:?} is among the disks already; `matinee disk replace` puts a new one in its place"
                )));
            }
            Err(_) if !path.is_absolute() => {
                return Err(Failure::Invalid(format!("{path:?} is not an absolute path")));
            }
            Err(_) if self.bays().iter().any(|bay| path.starts_with(&bay.path)) => {
                return Err(Failure::Invalid(format!(
                    "{path:?} is inside another of the disks, and would be lost with it"
                )));
            }
            Err(_) => Bay::new(path.into(), true, Occupant::Nobody),
        };
        self.seat(&bay).await
    }

    /// Takes an empty folder in place of the disk that was there.
    pub async fn replace_disk(&self, path: &Path) -> Result<(), Failure> {
        let (_turn, bay) = (self.changing_disks.lock().await, self.bay_at(path)?);
        // It may have gone since the last look.
        if let Some(disk) = bay.disk().filter(|disk| disk.is_readable())
            && let Ok((Health::Missing, _)) = timeout(BRIEF, self.examine(&disk)).await
        {
            disk.set_health(Health::Missing);
        }
        if bay.disk().is_some_and(|disk| disk.is_readable()) {
            return Err(Failure::Conflict(format!(
                "the disk at {path:?} is still there; unmount it, and mount the new one"
            )));
        }
        self.seat(&bay).await
    }

    /// Has a disk's blocks move to the others, and then forgets it. One that is out of service is forgotten at once.
    pub async fn remove_disk(&self, path: &Path) -> Result<(), Failure> {
        let (_turn, bay) = (self.changing_disks.lock().await, self.bay_at(path)?);
        if self.working().all(|disk| disk.path == path) {
            return Err(Failure::Conflict(format!("{path:?} is the only disk that works")));
        }
        match bay.disk().filter(|disk| disk.is_readable()) {
            Some(disk) => disk.is_leaving.store(true, Ordering::Relaxed),
            None => self.give_up(&bay).await,
        }
        self.context.wake();
        self.report();
        Ok(())
    }

    /// Never returns.
    pub(crate) async fn keep_bays(&self) {
        let (mut bays, mut watched, mut watches) =
            (self.bays.subscribe(), Vec::new(), FuturesUnordered::new());
        loop {
            let present = bays.borrow_and_update().clone();
            let new = present.iter().filter(|bay| !watched.iter().any(|own| Arc::ptr_eq(own, bay)));
            watches.extend(new.map(|bay| self.keep_bay(bay.clone())));
            watched = present;
            tokio::select! {
                _ = bays.changed() => {}
                Some(()) = watches.next() => {}
            }
        }
    }

    /// Returns when the bay has been given up.
    async fn keep_bay(&self, bay: Arc<Bay>) {
        let mut occupant = bay.occupant.subscribe();
        while !matches!(*occupant.borrow_and_update(), Occupant::Nobody) {
            let watch = async {
                let Some(disk) = bay.disk() else { return std::future::pending().await };
                tokio::join!(self.watch(&disk), self.watch_rate(&disk))
            };
            // A change of occupant ends the watch, and never the change itself half way.
            let watch = async {
                tokio::select! {
                    _ = watch => {}
                    _ = occupant.changed() => {}
                }
            };
            let tend = async {
                let changes = bay.occupant.subscribe();
                while !changes.has_changed().unwrap_or(true) {
                    sleep(LOOK_EVERY).await;
                    self.tend(&bay).await;
                }
            };
            tokio::join!(watch, tend);
        }
    }

    /// Takes up a disk of this node's that has been mounted, a new folder whose time has come, and lets go of a disk that
    /// has been emptied.
    async fn tend(&self, bay: &Arc<Bay>) {
        let (present, is_due) = match bay.occupant() {
            Occupant::Disk(disk) if disk.is_leaving.load(Ordering::Relaxed) => {
                if !self.index.lock().census.uses(&disk) {
                    let _turn = self.changing_disks.lock().await;
                    // It may have been taken back meanwhile.
                    if disk.is_leaving.load(Ordering::Relaxed) {
                        self.give_up(bay).await;
                    }
                }
                return;
            }
            Occupant::Disk(disk) if disk.health() == Health::Missing => (Some(disk.id.clone()), false),
            Occupant::Disk(_) | Occupant::Nobody => return,
            Occupant::Doubted { until, .. } => (None, Instant::now() >= until),
            Occupant::Awaited(_) | Occupant::Unreadable(_) => (None, false),
        };
        // A disk that has only come back is seen to by its watch.
        let path = identity_path(&bay.path);
        let found = tokio::task::spawn_blocking(move || durable::load::<DiskIdentity>(&path)).await;
        let is_another = found.into_iter().flatten().flatten().any(|identity| Some(identity.disk) != present);
        if !is_another && !is_due {
            return;
        }

        let changes = bay.occupant.subscribe();
        let turn = self.changing_disks.lock().await;
        if !changes.has_changed().unwrap_or(true)
            && let Err(cause) = self.seat(bay).await
        {
            tracing::error!(path = ?bay.path, %cause, "a disk cannot be taken up");
            if is_due {
                bay.occupant.send_replace(Occupant::Unreadable(None));
            }
            drop(turn);
            sleep(PATIENCE).await;
        }
    }

    /// Makes whatever is in the bay's folder its disk.
    async fn seat(&self, bay: &Arc<Bay>) -> Result<(), Failure> {
        let (path, queues, shared) =
            (bay.path.clone(), self.context.queues.clone(), self.identity.lock().clone());
        let mut others = self.disks();
        others.retain(|disk| disk.health() != Health::Missing && disk.path != path);
        // One that was named by --disk is taken as it is.
        let (former, must_be_empty) = (bay.disk(), !bay.is_doubted());
        let open = tokio::task::spawn_blocking(move || {
            let identity = read_identity(&shared.node, &path)??;
            if identity.is_none() && must_be_empty {
                check_empty(&path)?;
            }
            // An emptied folder may be the very one that it has locked.
            former.inspect(|disk| disk.unlock());
            let disk = open_disk(&path, identity.as_ref(), &shared.cluster, &queues, &others)?;
            if identity.is_none() {
                durable::save(&identity_path(&path), &DiskIdentity { disk: disk.id.clone(), ..shared })?;
            }
            Ok::<_, DiskError>(disk)
        });
        let opened = timeout(PATIENCE, open).await.ok().and_then(Result::ok);
        let disk = opened.ok_or_else(|| Failure::Conflict(format!("{:?} does not answer", bay.path)))?;
        let disk = disk.map_err(|cause| Failure::Conflict(cause.to_string()))?;

        // It may have been expected somewhere else.
        for other in self.bays().iter().filter(|other| other.disk().is_some_and(|own| own.id == disk.id)) {
            other.disk().inspect(|own| own.retire());
            other.occupant.send_replace(Occupant::Awaited(disk.id.clone()));
        }
        bay.disk().inspect(|former| former.retire());
        self.take_up(&disk, || {
            bay.occupant.send_replace(Occupant::Disk(disk.clone()));
            self.bays.send_if_modified(|bays| {
                let is_new = !bays.iter().any(|own| Arc::ptr_eq(own, bay));
                bays.extend(is_new.then(|| bay.clone()));
                is_new
            });
        })
        .await;
        tracing::info!(path = ?bay.path, "a disk has been taken up");
        self.remember_bays().await;
        Ok(())
    }

    async fn give_up(&self, bay: &Arc<Bay>) {
        bay.disk().inspect(|disk| disk.retire());
        bay.occupant.send_replace(Occupant::Nobody);
        self.bays.send_modify(|bays| bays.retain(|own| !Arc::ptr_eq(own, bay)));
        tracing::info!(path = ?bay.path, "a disk has been taken away");
        self.remember_bays().await;
    }

    async fn remember_bays(&self) {
        self.identity.lock().known = self.bays().iter().flat_map(|bay| bay.known()).collect();
        let identity = self.identity.lock().clone();
        if let Err(cause) = self.save_identity(&identity).await {
            tracing::warn!(%cause, "a disk's identity cannot be updated");
        }
        self.context.wake();
        self.report();
    }

    /// On every disk that works, each with its own id.
    pub(crate) async fn save_identity(&self, shared: &DiskIdentity) -> Result<(), FileError> {
        let saves = self.working().map(|disk| {
            let identity = DiskIdentity { disk: disk.id.clone(), ..shared.clone() };
            disk.write(Class::Bulk, 0, move |disk: &Disk| {
                if disk.is_in_place()? {
                    durable::save(&identity_path(&disk.path), &identity)
                } else {
                    Ok(())
                }
            })
        });
        join_all(saves).await.into_iter().collect()
    }

    fn bay_at(&self, path: &Path) -> Result<Arc<Bay>, Failure> {
        let bay = self.bays().into_iter().find(|bay| bay.path == path);
        bay.ok_or_else(|| {
            Failure::Invalid(format!("{path:?} is not among the disks; `matinee status` lists them"))
        })
    }
}

/// A folder that is absent counts as empty, and so does a new file system.
fn check_empty(path: &Path) -> Result<(), DiskError> {
    let mut entries = match std::fs::read_dir(path) {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(()),
        entries => entries.at(path)?.flatten(),
    };
    let is_used = entries.any(|entry| entry.file_name() != "lost+found");
    if is_used { Err(DiskError::NotEmpty(path.into())) } else { Ok(()) }
}
