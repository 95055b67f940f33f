//! Keeping an eye on each disk, and telling the leader what the node can still do.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use matinee_model::stripe::{Class, Shape};
use matinee_model::{Rate, Version};
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::DiskIdentity;
use matinee_proto::internal::holding::State;
use tokio::time::{Instant, sleep, timeout};

use crate::Store;
use crate::disk::{Disk, Health, is_disks_fault};

/// How long a question that can do without an answer waits for a disk.
pub const BRIEF: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Longer than a disk takes to spin up.
const HUNG_AFTER: Duration = Duration::from_secs(15);
/// Longer than any sync should take.
const STUCK_AFTER: Duration = Duration::from_secs(120);
const TRY_WRITING_EVERY: Duration = Duration::from_secs(30);
/// Under `--disk-rate`, a file of this name on a disk gives that disk another rate.
const RATE_FILE: &str = "rate";
const MAX_DAMAGED_NAMES: usize = 20;

impl Store {
    /// Never returns.
    pub(crate) async fn watch(&self, disk: &Arc<Disk>) {
        let (mut listed_at, mut next_roll_call, mut next_write) = (None, Instant::now(), Instant::now());
        let mut known = disk.health();
        loop {
            let (health, changed_at) = self.examine(disk).await;

            let before = disk.health();
            if before != Health::Unwritable || health != Health::Ok {
                disk.set_health(health);
                next_write = Instant::now() + TRY_WRITING_EVERY;
            } else if Instant::now() >= next_write {
                next_write = Instant::now() + TRY_WRITING_EVERY;
                disk.set_health(if disk.run(Class::Bulk, 0, try_writing).await.is_ok() {
                    Health::Ok
                } else {
                    before
                });
            }
            if std::mem::replace(&mut known, disk.health()) != known {
                self.context.wake();
            }
            self.report();

            if disk.is_ok() && changed_at != listed_at && Instant::now() >= next_roll_call {
                let began = Instant::now();
                self.call_the_roll(disk).await;
                (listed_at, next_roll_call) =
                    (changed_at, Instant::now() + 200 * began.elapsed().min(Duration::from_secs(1)));
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// The disk's health, and when its replicas last changed. It returns only when the disk answers.
    pub(crate) async fn examine(&self, disk: &Arc<Disk>) -> (Health, Option<SystemTime>) {
        let (queues, owner) = (&disk.queues, disk.clone());
        let mut answer = queues.run(disk.index, queues.due_now(Class::Start), 0, move || look(&owner));
        let answer = loop {
            match timeout(HUNG_AFTER, &mut answer).await {
                Ok(answer) => break answer,
                Err(_) => disk.set_health(Health::Hung),
            }
            self.context.wake();
            self.report();
        };
        match answer {
            // The look itself may have been answered from memory.
            _ if queues.stuck_for(disk.index) > STUCK_AFTER => (Health::Hung, None),
            Ok(Ok(None)) => (Health::Missing, None),
            Ok(Ok(changed_at)) => (Health::Ok, changed_at),
            Ok(Err(cause)) if is_disks_fault(&cause) => (Health::Unwritable, None),
            _ => (disk.health(), None),
        }
    }

    /// Never returns. It does not use the disk's queue, which it may have stopped.
    pub(crate) async fn watch_rate(&self, disk: &Disk) {
        while self.context.queues.is_imitating() {
            let text = tokio::fs::read_to_string(disk.path.join(RATE_FILE)).await.unwrap_or_default();
            self.context.queues.set_rate(disk.index, text.parse().unwrap_or(self.plan.disk_rate));
            sleep(Duration::from_millis(100)).await;
        }
        std::future::pending().await
    }

    /// Finds files that have gone from under the node.
    async fn call_the_roll(&self, disk: &Arc<Disk>) {
        let expected: Vec<(Version, u64)> = {
            let index = self.index.lock();
            let placements = index
                .entries
                .values()
                .filter(|entry| entry.state == State::Complete)
                .map(|entry| entry.slot.placement());
            placements
                .filter(|placement| placement.has(disk))
                .map(|placement| (placement.version, placement.generation))
                .collect()
        };
        let absent = disk.run(Class::Bulk, 0, move |disk| {
            let folder = disk.replicas();
            let present: HashSet<_> =
                std::fs::read_dir(&folder).at(&folder)?.flatten().map(|entry| entry.path()).collect();
            let is_absent = |&(version, generation): &(Version, u64)| {
                !present.contains(&disk.data_path(version, generation))
                    || !present.contains(&disk.manifest_path(version))
            };
            Ok(expected.into_iter().filter(is_absent).collect::<Vec<_>>())
        });

        for (version, generation) in timeout(HUNG_AFTER, absent).await.into_iter().flatten().flatten() {
            if self
                .slot(version)
                .is_some_and(|slot| slot.placement().generation == generation && slot.placement().has(disk))
            {
                self.context.suspect(version, 0);
            }
        }
    }

    /// Brings the node's condition up to date with its disks.
    pub(crate) fn report(&self) {
        let changes = self.context.agenda.lock().take_changes_of_doubt();
        for slot in changes.into_iter().filter_map(|version| self.slot(version)) {
            self.change_state(&slot, State::Complete, State::Complete);
        }

        let ((disks, room), bays) = (self.room(), self.bays());
        let (working, all) = (disks.len() as u64, bays.len().max(1) as u64);
        let of_disks =
            disks.iter().fold(0, |sum: u64, disk| sum.saturating_add(disk.queues.rate(disk.index).0));
        let asked = self.plan.capacity.bandwidth;
        let bandwidth = asked
            .limit()
            .map_or(asked, |rate| Rate((u128::from(rate) * u128::from(working) / u128::from(all)) as u64))
            .min(Rate(of_disks));
        self.bandwidth.send_if_modified(|old| std::mem::replace(old, bandwidth) != bandwidth);

        // Mirrors that were made for demand would give their room back.
        let shape = Shape::of(self.layout_for(None, false), self.plan.mirrors, &room);
        let lent_bytes = self.mirrored_bytes() / shape.width() as u64
            * (2 * shape.data()).saturating_sub(shape.width()) as u64;
        let spare_bytes = shape.capacity(&room).saturating_add(lent_bytes);

        let can_lose_disks = self.index.lock().census.can_lose_disks().unwrap_or(shape.tolerance());
        let is_sharing =
            |disk: &&Arc<Disk>| disks.iter().filter(|other| other.shares_file_system(disk)).count() > 1;
        let sharing_disks = disks.iter().filter(is_sharing).count();
        let (rebuilding, agenda) = (self.rebuilding.lock().clone(), self.context.agenda.lock());
        self.space.edit(|condition| {
            condition.bandwidth_bps = bandwidth.0;
            // Other programs may share the file system, and each of their writes is not worth a report.
            let storage_bytes =
                self.plan.capacity.storage.0.min(condition.used_bytes.saturating_add(spare_bytes));
            if storage_bytes.abs_diff(condition.storage_bytes) > spare_bytes / 100
                || storage_bytes == self.plan.capacity.storage.0
            {
                condition.storage_bytes = storage_bytes;
            }

            condition.disks =
                bays.iter().map(|bay| bay.status(|disk| rebuilding.contains(&disk.index))).collect();
            let upkeep = condition.upkeep.get_or_insert_default();
            upkeep.can_lose_disks = Some(can_lose_disks as u32);
            upkeep.sharing_disks = sharing_disks as u32;
            upkeep.to_scrub = agenda.ordered.union(&agenda.suspects).count() as u64;
            upkeep.damaged =
                agenda.damaged.values().take(MAX_DAMAGED_NAMES).map(|(name, _)| name.to_string()).collect();
        });
    }
}

/// When the disk's replicas last changed, or `None` if this is no longer the disk. It blocks.
fn look(disk: &Disk) -> Result<Option<SystemTime>, FileError> {
    if !disk.is_in_place()? {
        return Ok(None);
    }
    let folder = disk.replicas();
    durable::create_folder(&folder).and_then(|()| disk.measure())?;
    folder.metadata().and_then(|metadata| metadata.modified()).map(Some).at(&folder)
}

fn try_writing(disk: &Disk) -> Result<(), FileError> {
    let path = disk.replicas().join(format!("{}.{}", Version(0), durable::DRAFT));
    durable::save(&path, &DiskIdentity::default()).and_then(|()| durable::remove(&path))
}
