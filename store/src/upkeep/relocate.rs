//! Moving some of a replica's blocks within its files: those of lost disks, or a new disk's share.
//!
//! Blocks are written to vacant slots and synced, and only then does a new revision of the manifest claim them. A slot that
//! they have left is freed only once every disk has that manifest. So a power cut costs one spell of work at most, and
//! since each spell plans from the manifest alone, the next start simply goes on.

use std::fs::{File, OpenOptions};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use futures::stream::FuturesUnordered;
use matinee_model::stripe::{BlockMap, Class, Move};
use matinee_proto::durable::{self, At, FileError};
use matinee_proto::internal::Manifest;
use matinee_proto::{Failure, Record};
use tokio::time::Instant;

use crate::disk::Disk;
use crate::disk::reservation::Reservation;
use crate::format::pieces;
use crate::format::placement::{next_number, read_map, write_map};
use crate::format::stripes::Stripes;
use crate::upkeep::group::{Elsewhere, Group, Setback};
use crate::{Slot, Store};

/// A spell ends after so many bytes or so long.
const SPELL_BYTES: u64 = 256 * 1024 * 1024;
const SPELL_TIME: Duration = Duration::from_secs(30);

struct Spell<'a> {
    store: &'a Store,
    slot: &'a Arc<Slot>,
    title: &'a Arc<Record>,
    old: Arc<Stripes>,
    /// The placement's, and then the working disks that it lacks. `None` for one that is lost.
    columns: Vec<Option<Column>>,
    /// Those that have yet to get their shares.
    filling: Vec<usize>,
}

struct Column {
    disk: Arc<Disk>,
    file: Arc<File>,
}

impl Store {
    /// Goes on until the replica is on all the disks that work, and on no other.
    pub(crate) async fn relocate(
        &self,
        slot: &Arc<Slot>,
        title: &Arc<Record>,
        elsewhere: &impl Elsewhere,
    ) -> Result<(), Setback> {
        self.rebind(slot).await;
        while let Some(spell) = Spell::begin(self, slot, title).await? {
            spell.run(elsewhere).await?;
        }
        tracing::info!(title = title.name.as_str(), "a replica is on all the disks that work");
        Ok(())
    }
}

impl<'a> Spell<'a> {
    /// `None` if there is nothing to do.
    async fn begin(
        store: &'a Store,
        slot: &'a Arc<Slot>,
        title: &'a Arc<Record>,
    ) -> Result<Option<Self>, Failure> {
        let (_turn, placement) = (slot.turn.lock().await, slot.placement());
        let new: Vec<_> = store.working().filter(|disk| !placement.has(disk)).collect();
        if !store.holds(slot) || (new.is_empty() && placement.lost_disks() == 0 && !placement.is_spreading) {
            return Ok(None);
        }
        let unwritable = |cause| store.write_failure(title.size.0, cause);
        placement.save_unsaved().await.map_err(unwritable)?;
        let manifest = placement.manifest().await?;
        if new.iter().any(|disk| manifest.disks.contains(&disk.id)) {
            return Err(Failure::Unavailable("one of its disks is being taken up".into()));
        }
        let old = Stripes::with(placement.clone(), read_map(&manifest)?, store.context.clone());

        // Until a manifest claims them, the new disks' files are for the sweep.
        new.iter().for_each(|disk| placement.leave_on(disk));
        let own = placement.disks.iter().map(|disk| disk.clone().filter(|disk| disk.is_ok()));
        let disks: Vec<_> = own.chain(new.into_iter().map(Some)).collect();
        let ends = old.map.ends_on_disks(disks.len());
        let open = async |(column, disk): (usize, Option<Arc<Disk>>)| {
            let Some(disk) = disk else { return Ok(None) };
            let (path, end) = (disk.data_path(placement.version, placement.generation), ends[column]);
            // A disk that has come back may have the file from before.
            let map = (placement.is_spreading || column >= placement.disks.len()).then(|| old.map.clone());
            let open = disk.write(Class::Repair, 0, move |_| {
                let file =
                    OpenOptions::new().write(true).create(true).truncate(false).open(&path).at(&path)?;
                map.map_or(Ok(()), |map| pieces::free_vacant_slots(&file, &map, column, end)).at(&path)?;
                Ok(file)
            });
            Ok(Some(Column { file: open.await?.into(), disk }))
        };
        let columns = join_all(disks.into_iter().enumerate().map(open)).await;
        let columns: Vec<_> = columns.into_iter().collect::<Result<_, _>>().map_err(unwritable)?;

        let is_filling =
            |&column: &usize| column >= placement.disks.len() || manifest.filling.contains(&(column as u32));
        let filling = (0..columns.len()).filter(is_filling).collect();
        Ok(Some(Self { store, slot, title, old, columns, filling }))
    }

    async fn run(mut self, elsewhere: &impl Elsewhere) -> Result<(), Setback> {
        let (disks, room) = self.store.room();
        let room_of = |column: &Option<Column>| {
            let disk = &column.as_ref()?.disk;
            Some(room[disks.iter().position(|other| other.index == disk.index)?])
        };
        let room: Vec<_> = self.columns.iter().map(|column| room_of(column).unwrap_or(0)).collect();
        let is_lost = |column: usize| self.columns[column].is_none();

        let moves = if (0..room.len()).any(is_lost) {
            let no_room = |_| Failure::from(self.store.space.refusal(self.title.size.0, 0));
            self.old.map.rebuild(&room, is_lost).map_err(no_room)?
        } else {
            let moves = self.old.map.spread(&room, &self.filling);
            // It says so in a spell of its own, which has freed what the last moves left.
            self.filling.retain(|_| !moves.is_empty());
            moves
        };

        let (done, setback) = self.make(&moves, elsewhere).await;
        if setback.is_none() || !done.is_empty() {
            self.commit(&done).await.map_err(|cause| self.store.write_failure(self.title.size.0, cause))?;
        }
        setback.map_or(Ok(()), Err)
    }

    /// Returns the moves that were made. A group that cannot be had does not hold up the others.
    async fn make(&self, moves: &[Move], elsewhere: &impl Elsewhere) -> (Vec<Move>, Option<Setback>) {
        let mut bytes = vec![0; self.columns.len()];
        moves.iter().for_each(|moved| bytes[moved.to.disk] += moved.to.length);
        let targets = self
            .columns
            .iter()
            .zip(bytes)
            .filter_map(|(column, bytes)| Some((&column.as_ref()?.disk, bytes.min(SPELL_BYTES))));
        let _reservations: Vec<_> = targets.map(Reservation::new).collect();
        self.store.parts.make_way().await;

        let (began, due) = (Instant::now(), || self.store.context.queues.due_now(Class::Repair));
        let (mut is_alone, mut is_stuck, mut begun_bytes) = (false, false, 0);
        let mut groups = moves.chunk_by(|one, other| one.group == other.group);
        let (mut running, mut done, mut setback) = (FuturesUnordered::new(), Vec::new(), None);
        loop {
            while running.len() < self.old.groups_at_once()
                && begun_bytes < SPELL_BYTES
                && began.elapsed() < SPELL_TIME
                && !is_stuck
                && self.store.holds(self.slot)
                && let Some(moves) = groups.next()
            {
                let group = Group::at(&self.old, moves[0].group, due());
                if !(is_alone && group.needs_another_node()) {
                    begun_bytes += moves.iter().map(|moved| moved.to.length).sum::<u64>();
                    running.push(async move { self.move_in(group, moves, elsewhere).await.map(|()| moves) });
                }
            }
            match running.next().await {
                None => return (done, setback),
                Some(Ok(moves)) => done.extend(moves),
                Some(Err(cause)) => {
                    match cause {
                        Setback::Here(_) => is_stuck = true,
                        Setback::Elsewhere(_) => is_alone = true,
                    }
                    setback.get_or_insert(cause);
                }
            }
        }
    }

    async fn move_in(
        &self,
        mut group: Group<'_>,
        moves: &[Move],
        elsewhere: &impl Elsewhere,
    ) -> Result<(), Setback> {
        let columns: Vec<_> = moves.iter().map(|moved| moved.block % group.places.len()).collect();
        let blocks = group.get(&columns, self.title, elsewhere).await?;
        let writes = moves.iter().zip(blocks).filter_map(|(&Move { to, .. }, bytes)| {
            let Column { disk, file } = self.columns[to.disk].as_ref()?;
            let (file, parts, version) = (file.clone(), self.store.parts.clone(), self.title.version);
            Some(disk.write(Class::Repair, to.length, move |disk| {
                parts.displacing(disk, || pieces::write(&file, to, version, &bytes).at(&disk.path))
            }))
        });
        let written = join_all(writes).await.into_iter().collect::<Result<(), _>>();
        Ok(written.map_err(|cause| self.store.write_failure(self.title.size.0, cause))?)
    }

    async fn commit(&self, done: &[Move]) -> Result<(), FileError> {
        let syncs = self.columns.iter().flatten().map(|Column { disk, file }| {
            let file = file.clone();
            disk.write(Class::Repair, 0, move |disk| {
                file.sync_data().at(&disk.path).and_then(|()| durable::sync_folder(&disk.replicas()))
            })
        });
        try_join_all(syncs).await?;

        let (_turn, old) = (self.slot.turn.lock().await, &self.old.placement);
        if !self.store.holds(self.slot) || !Arc::ptr_eq(old, &self.slot.placement()) {
            return Ok(());
        }

        let unreadable = |cause: Failure| FileError::Io {
            path: format!("{}.manifest", old.version).into(),
            cause: std::io::Error::other(cause),
        };
        let (manifest, map) = self.revised(old.manifest().await.map_err(unreadable)?, done);
        let new = Arc::new(self.store.place_anew(old, &manifest));
        old.disks.iter().flatten().filter(|disk| !new.has(disk)).for_each(|disk| old.leave_on(disk));

        // Once any manifest may have been replaced there is no way back.
        let saved = new.save_manifest(&manifest).await;
        *new.unsaved.lock() = saved.is_err().then(|| manifest.into());
        self.store.install(self.slot, Stripes::with(new, map, self.store.context.clone()));
        saved
    }

    /// A lost disk stays in it while it has blocks. If it has given up some, it is owed its share should it return.
    fn revised(&self, old: Manifest, done: &[Move]) -> (Manifest, BlockMap) {
        let unnumbered = self.old.map.after(done, |column| column);
        let stays =
            |&column: &usize| self.columns[column].is_some() || unnumbered.disks().contains(&(column as u8));
        let kept: Vec<_> = (0..self.columns.len()).filter(stays).collect();
        let map = unnumbered.after(&[], |column| kept.partition_point(|&other| other < column));

        let id = |&column: &usize| {
            self.columns[column].as_ref().map_or_else(|| old.disks[column].clone(), |own| own.disk.id.clone())
        };
        let is_owed = |column: usize| self.filling.contains(&column) || self.columns[column].is_none();
        let manifest = Manifest {
            disks: kept.iter().map(id).collect(),
            filling: (0..)
                .zip(&kept)
                .filter(|&(_, &column)| is_owed(column))
                .map(|(number, _)| number)
                .collect(),
            revision: next_number(old.revision),
            layout: Some(write_map(&map)),
            ..old
        };
        (manifest, map)
    }
}
