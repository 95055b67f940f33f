//! Moving some of a replica's blocks and leaving the rest: away from disks that are lost, or on to ones that are new.
//!
//! Both take the room on each disk by its number in the map. Numbers past the map's last are disks that it does not use
//! yet. The moves come in the title's order, and any start of them leaves a sound map.

use super::{BlockMap, Place};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// Its place among all of the map's blocks.
    pub block: usize,
    pub from: Place,
    pub to: Place,
    /// Where its group begins in the title.
    pub group: u64,
}

/// Every disk that has room already has a block of some group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

/// How the disks stand, with the moves so far.
struct Tally<'a> {
    map: &'a BlockMap,
    room: Vec<u64>,
    blocks: Vec<u64>,
    /// Counting what each holds of this replica as room.
    shares: Vec<f64>,
    vacant: Vec<Box<dyn Iterator<Item = u64>>>,
    moves: Vec<Move>,
}

impl BlockMap {
    /// A new place for every block on the disks that are `lost`, each on the disk that is furthest behind its share.
    pub fn rebuild(&self, room: &[u64], is_lost: impl Fn(usize) -> bool) -> Result<Vec<Move>, NoRoom> {
        let mut tally = Tally::new(self, room, &is_lost);
        for group in self.groups() {
            let mut places = self.places(group);
            for column in 0..places.len() {
                let from = places[column];
                if is_lost(from.disk) {
                    let takers =
                        (0..room.len()).filter(|&disk| !is_lost(disk) && tally.can_take(disk, from, &places));
                    let taker = takers.min_by(|&one, &other| tally.load(one).total_cmp(&tally.load(other)));
                    places[column] = tally.shift(group, column, from, taker.ok_or(NoRoom)?);
                }
            }
        }
        Ok(tally.moves)
    }

    /// The blocks that give the `new` disks their shares, evenly along the title. Each comes from the disk of its group
    /// that is furthest ahead. Blocks that are there already count, so it goes on where it has stopped.
    pub fn spread(&self, room: &[u64], new: &[usize]) -> Vec<Move> {
        let mut tally = Tally::new(self, room, |_| false);
        let mut owed = vec![0.0; room.len()];
        for group in self.groups() {
            let mut places = self.places(group);
            for &disk in new {
                owed[disk] += tally.shares[disk];
                let givers = (0..places.len()).filter(|&column| !new.contains(&places[column].disk));
                let giver = givers.max_by(|&one, &other| {
                    tally.load(places[one].disk).total_cmp(&tally.load(places[other].disk))
                });
                // A disk that has its share keeps to it, however its blocks lie.
                let is_short = (tally.blocks[disk] + 1) as f64
                    <= tally.shares[disk] * (self.disks().len() / places.len()) as f64;
                if let Some(column) = giver.filter(|&column| {
                    owed[disk] >= 1.0 && is_short && tally.can_take(disk, places[column], &places)
                }) {
                    places[column] = tally.shift(group, column, places[column], disk);
                }
                owed[disk] -= f64::from(places.iter().any(|place| place.disk == disk));
            }
        }
        tally.moves
    }
}

impl<'a> Tally<'a> {
    fn new(map: &'a BlockMap, room: &[u64], is_lost: impl Fn(usize) -> bool) -> Self {
        let mut blocks = vec![0; room.len()];
        map.disks().iter().for_each(|&disk| blocks[usize::from(disk)] += 1);
        let whole_room = |disk: usize| {
            if is_lost(disk) { 0 } else { room[disk].saturating_add(blocks[disk] * map.block_bytes()) }
        };
        let shares = map.shape().shares(&(0..room.len()).map(whole_room).collect::<Vec<_>>());
        Self {
            map,
            room: room.into(),
            shares: shares.unwrap_or_else(|| vec![0.0; room.len()]),
            blocks,
            vacant: (0..room.len()).map(|disk| Box::new(map.vacant_slots(disk)) as _).collect(),
            moves: Vec::new(),
        }
    }

    fn load(&self, disk: usize) -> f64 {
        (self.blocks[disk] + 1) as f64 / self.shares[disk]
    }

    fn can_take(&self, disk: usize, block: Place, group: &[Place]) -> bool {
        self.room[disk] >= block.length && group.iter().all(|place| place.disk != disk)
    }

    fn shift(&mut self, group: u64, column: usize, from: Place, disk: usize) -> Place {
        let slot = self.vacant[disk].next().expect("there is no last slot");
        let to = Place { disk, disk_offset: slot * self.map.block_bytes(), ..from };
        self.room[disk] -= from.length;
        self.blocks[disk] += 1;
        self.blocks[from.disk] -= 1;

        let block = (group / self.map.group_bytes()) as usize * self.map.shape().width() + column;
        self.moves.push(Move { block, from, to, group });
        to
    }
}
