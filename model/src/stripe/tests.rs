use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::Time;

fn dealt(shape: Shape, blocks: u64, room: &[u64]) -> BlockMap {
    Dealer::default().deal(shape, blocks * PIECE_BYTES, PIECE_BYTES, 0, room, 1).unwrap()
}

fn blocks_on_each(map: &BlockMap, disks: u8) -> Vec<usize> {
    (0..disks).map(|disk| map.disks().iter().filter(|&&other| other == disk).count()).collect()
}

#[test]
fn a_layout_takes_the_shape_that_its_disks_allow() {
    let shapes = |layout| [1, 2, 3, 8].map(|disks| Shape::of(layout, 3, &vec![600; disks]));
    assert_eq!(shapes(Layout::Auto), [Shape::Segment, Shape::Mirror(2), Shape::Parity(2), Shape::Parity(5)]);
    assert_eq!(
        shapes(Layout::Mirror),
        [Shape::Segment, Shape::Mirror(2), Shape::Mirror(3), Shape::Mirror(3)]
    );
    assert_eq!(Shape::of(Layout::Parity, 2, &[900, 900, 900, 90]), Shape::Parity(2));
    assert_eq!(
        [Shape::Mirror(2), Shape::Parity(2)].map(|shape| shape.capacity(&[900, 100, 100])),
        [200, 200]
    );
}

#[test]
fn segments_go_round_the_disks_and_each_title_goes_on_where_the_last_stopped() {
    let mut dealer = Dealer::default();
    let mut deal = |blocks, segment| {
        dealer
            .deal(Shape::Segment, blocks * PIECE_BYTES, PIECE_BYTES, segment * PIECE_BYTES, &[9; 3], 0)
            .unwrap()
    };
    assert_eq!(deal(4, 1).disks(), [0, 1, 2, 0]);
    assert_eq!(deal(5, 2).disks(), [1, 1, 2, 2, 0]);
}

#[test]
fn unequal_disks_fill_together() {
    assert_eq!(blocks_on_each(&dealt(Shape::Segment, 400, &[3, 1, 0]), 3), [300, 100, 0]);
    for (blocks, expected) in blocks_on_each(&dealt(Shape::Parity(2), 800, &[40, 30, 30, 20]), 4)
        .into_iter()
        .zip([400, 300, 300, 200])
    {
        assert!(blocks.abs_diff(expected) <= 2, "{blocks} for {expected}");
    }
}

#[test]
fn every_disk_shares_groups_with_every_other_about_equally() {
    let map = dealt(Shape::Parity(3), 30_000, &[1000; 12]);
    let with_first = |other: u8| {
        map.disks().chunks(4).filter(|group| group.contains(&0) && group.contains(&other)).count()
    };
    assert!((1..12).map(with_first).all(|count| count.abs_diff(10_000 * 4 * 3 / (12 * 11)) < 100));
}

#[test]
fn a_stored_map_that_does_not_add_up_is_refused() {
    let map = |shape, size, disks: &[u8]| BlockMap::new(shape, size, PIECE_BYTES, disks.into(), 3);
    assert!(map(Shape::Parity(2), 1, &[0, 1, 2]).is_ok());
    for (shape, size, disks) in [
        (Shape::Segment, PIECE_BYTES + 1, &[0][..]),
        (Shape::Segment, 1, &[3]),
        (Shape::Mirror(2), 1, &[1, 1]),
        (Shape::Parity(0), 0, &[]),
    ] {
        assert_eq!(map(shape, size, disks), Err(BadMap));
    }
}

#[test]
fn double_parity_falls_back_to_as_many_copies_as_there_are_disks() {
    let shapes = [1, 2, 3, 4, 7, 32].map(|disks| Shape::of(Layout::DoubleParity, 2, &vec![600; disks]));
    let expected = [
        Shape::Segment,
        Shape::Mirror(2),
        Shape::Mirror(3),
        Shape::DoubleParity(2),
        Shape::DoubleParity(5),
        Shape::DoubleParity(5),
    ];
    assert_eq!(shapes, expected);
}

#[test]
fn the_code_never_changes_since_it_is_on_users_disks() {
    let data: Vec<Vec<u8>> =
        (1..=5_u8).map(|column| (0..100_u8).map(|at| at.wrapping_mul(column) ^ column).collect()).collect();
    let sum = |block: &Vec<u8>| {
        block.iter().fold(0_u32, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()))
    };
    assert_eq!(
        Shape::DoubleParity(5).protect(&data).iter().map(sum).collect::<Vec<_>>(),
        [700_287_300, 1_069_116_816]
    );
}

#[test]
fn each_parity_goes_round_one_disk_that_is_dead_or_well_behind() {
    let choose = |queues: [f64; 5]| ParityUse::Anywhere.choose(&queues, 3);
    assert_eq!(choose([3.0, 2.0, 5.0, 0.0, 0.0]), None);
    assert_eq!(choose([3.0, 20.0, 5.0, 4.0, 1.0]), Some(vec![0, 4, 2]));
    assert_eq!(choose([f64::INFINITY, 20.0, 5.0, 1.0, 4.0]), Some(vec![3, 4, 2]));
    assert_eq!(choose([f64::INFINITY, 20.0, 5.0, f64::INFINITY, 30.0]), Some(vec![4, 1, 2]));
}

#[test]
fn a_new_disk_takes_its_share_evenly_and_a_replacement_all_that_was_lost() {
    let (map, room) = (dealt(Shape::Parity(5), 6000, &[1 << 40; 8]), [1 << 40; 9]);
    let moves = map.spread(&room, &[8]);
    assert!(blocks_on_each(&map.after(&moves, |disk| disk), 9).iter().all(|count| count.abs_diff(800) <= 3));

    let half = map.after(&moves[..400], |disk| disk);
    assert!(half.spread(&room, &[8]).len().abs_diff(moves.len() - 400) <= 1);
    assert!(map.rebuild(&room, |disk| disk == 2).unwrap().iter().all(|moved| moved.to.disk == 8));
    assert_eq!(map.rebuild(&[0, 0, 0, 0, 0, 0, 1 << 40, 1 << 40], |disk| disk == 2), Err(NoRoom));
}

/// Disks that keep [`SCALE`] bytes for each piece of a title, which is enough to tell where every part came from.
struct Miniature(BTreeMap<(usize, u64), Vec<u8>>);

const SCALE: u64 = 64;

fn bytes_at(place: Place) -> Vec<u8> {
    let start = place.offset / PIECE_BYTES * SCALE;
    let value = |at: u64| ((at + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
    (start..start + place.length.div_ceil(PIECE_BYTES) * SCALE).map(value).collect()
}

fn pieces_of(place: Place) -> impl Iterator<Item = (usize, u64)> {
    (place.disk_offset..place.disk_offset + place.length)
        .step_by(PIECE_BYTES as usize)
        .map(move |at| (place.disk, at))
}

fn blocks_of(map: &BlockMap, group: u64) -> impl Iterator<Item = (Place, Vec<u8>)> {
    let (places, shape) = (map.places(group), map.shape());
    let data: Vec<_> = places[..shape.data()].iter().map(|&place| bytes_at(place)).collect();
    places.into_iter().zip([data.clone(), shape.protect(&data)].concat())
}

impl Miniature {
    fn of(map: &BlockMap) -> Self {
        let mut disks = Self(BTreeMap::new());
        map.groups()
            .flat_map(|group| blocks_of(map, group))
            .for_each(|(place, bytes)| disks.write(place, &bytes));
        disks
    }

    fn write(&mut self, place: Place, bytes: &[u8]) {
        for (piece, bytes) in pieces_of(place).zip(bytes.chunks(SCALE as usize)) {
            assert!(self.0.insert(piece, bytes.into()).is_none(), "two blocks have one place");
        }
    }

    fn read(&self, place: Place) -> Option<Vec<u8>> {
        Some(pieces_of(place).map(|piece| self.0.get(&piece).cloned()).collect::<Option<Vec<_>>>()?.concat())
    }

    fn recover(&self, map: &BlockMap, lost: Place) -> Option<Vec<u8>> {
        let row = map.row(lost);
        let recovered =
            map.shape().recover(&row.iter().map(|&place| self.read(place)).collect::<Vec<_>>())?;
        let (_, bytes) = recovered.into_iter().find(|&(column, _)| row[column].offset == lost.offset)?;
        Some(bytes[..bytes_at(lost).len()].into())
    }
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn any_range_is_found_without_as_many_disks_as_its_layout_survives(
        layout in prop::sample::select([&Layout::ALL[..], &[Layout::DoubleParity; 3]].concat()),
        room in prop::collection::vec(1000..4000_u64, 1..=32),
        (pieces, odd_bytes, block_pieces) in (0..90_u64, -1..=1_i64, 1..=4_u64),
        (start, gone) in any::<(prop::sample::Index, [prop::sample::Index; 2])>(),
        seed: u64,
    ) {
        let (size, shape) = ((pieces * PIECE_BYTES).saturating_add_signed(odd_bytes), Shape::of(layout, 2, &room));
        let map = Dealer::default().deal(shape, size, block_pieces * PIECE_BYTES, seed % 500_000, &room, seed).unwrap();
        let survives = match layout { Layout::Segment => 0, Layout::DoubleParity => 2, _ => 1 };
        prop_assert_eq!(shape.tolerance(), survives.min(room.len() - 1));

        let (mut disks, gone) = (Miniature::of(&map), gone.map(|disk| disk.index(room.len())));
        let gone = &gone[..shape.tolerance()];
        prop_assert!(map.survives(|disk| gone.contains(&disk)));
        disks.0.retain(|(disk, _), _| !gone.contains(disk));

        let mut offset = start.index(pieces as usize + 1) as u64 * PIECE_BYTES;
        while offset < size {
            let copies = map.copies(offset..offset + 3 * PIECE_BYTES);
            let found = disks.read(copies[0]).or_else(|| disks.recover(&map, copies[0]));
            prop_assert_eq!(found, Some(bytes_at(copies[0])));
            offset += copies[0].length;
        }
    }

    #[test]
    fn any_start_of_any_moves_leaves_a_sound_map_and_a_rebuild_moves_only_what_was_lost(
        layout in prop::sample::select(&Layout::ALL[..]),
        (first_disks, pieces) in (7..12_usize, 0..200_u64),
        turns in prop::collection::vec(any::<(Option<prop::sample::Index>, prop::sample::Index)>(), 1..5),
    ) {
        let mut room = vec![1 << 30; first_disks];
        let shape = Shape::of(layout, 2, &room);
        let mut map = Dealer::default().deal(shape, pieces * PIECE_BYTES, PIECE_BYTES, 0, &room, pieces).unwrap();
        let mut disks = Miniature::of(&map);

        for (lost, done) in turns {
            room.push(1 << 30);
            let lost = lost.map(|lost| lost.index(room.len() - 1));
            let moves = match lost {
                Some(lost) => map.rebuild(&room, |disk| disk == lost).unwrap(),
                None => map.spread(&room, &[room.len() - 1]),
            };
            if let Some(lost) = lost {
                prop_assert_eq!(moves.len(), blocks_on_each(&map, room.len() as u8)[lost]);
                prop_assert!(!map.after(&moves, |disk| disk).disks().contains(&(lost as u8)));
            }

            let done = &moves[..done.index(moves.len() + 1)];
            done.iter().for_each(|moved| disks.write(moved.to, &disks.read(moved.from).unwrap()));
            done.iter().flat_map(|moved| pieces_of(moved.from)).for_each(|piece| drop(disks.0.remove(&piece)));
            map = map.after(done, |disk| disk);

            let plain = BlockMap::new(shape, map.size(), PIECE_BYTES, map.disks().into(), room.len()).unwrap();
            let stored = map.slots().map_or(Ok(plain.clone()), |slots| plain.in_slots(slots.into()));
            prop_assert_eq!(stored.as_ref(), Ok(&map));
            for (place, bytes) in map.groups().flat_map(|group| blocks_of(&map, group)) {
                prop_assert_eq!(disks.read(place), Some(bytes));
            }
        }
    }

#[test]
    fn waiting_reads_are_spread_as_evenly_as_any_assignment_could(pairs in prop::collection::vec((0..4_usize, 1..4_usize), 1..10)) {
        let choices: Vec<_> = pairs.into_iter().map(|(disk, step)| [disk, (disk + step) % 4]).collect();
        let mut scheduler = Scheduler::new(4, false);
        for disks in &choices {
            scheduler.submit(Time::ORIGIN, read(Class::Stream, 0, disks, 0), "").unwrap();
        }

        let cost_of = |bits: usize| (0..4).map(|disk| choices.iter().enumerate().filter(|(index, disks)| disks[bits >> index & 1] == disk).count().pow(2)).sum::<usize>();
        prop_assert_eq!((0..4).map(|disk| scheduler.queued(disk).pow(2)).sum::<usize>(), (0..1 << choices.len()).map(cost_of).min().unwrap());
    }
}

fn seconds(seconds: f64) -> Time {
    Time::from_secs(seconds)
}

fn read(class: Class, deadline_s: u32, disks: &[usize], block: u32) -> Work<u32> {
    Work {
        due: Due { class, deadline: seconds(deadline_s.into()) },
        disks: disks.into(),
        bytes: 1000,
        read: Some(block),
    }
}

#[test]
fn a_disk_serves_by_class_and_then_by_deadline_and_reads_a_block_once() {
    let mut scheduler = Scheduler::new(1, true);
    let arrivals = [
        (Class::Scrub, 0, 1, "scrub"),
        (Class::Bulk, 0, 2, "download"),
        (Class::Stream, 5, 3, "late"),
        (Class::Stream, 4, 4, "early"),
        (Class::Start, 9, 2, "seek"),
    ];
    for (class, deadline, block, asker) in arrivals {
        scheduler.submit(Time::ORIGIN, read(class, deadline, &[0], block), asker).unwrap();
    }
    let served: Vec<_> = std::iter::from_fn(|| scheduler.start(Time::ORIGIN, 0, Class::Bulk))
        .map(|started| started.askers)
        .collect();
    assert_eq!(served, [&["download", "seek"][..], &["early"], &["late"]]);
}

#[test]
fn a_slow_disk_gets_less_and_a_hung_one_loses_what_waits_for_it() {
    let mut scheduler = Scheduler::new(2, true);
    for (disk, takes) in [(0, 0.01), (1, 0.04)] {
        scheduler.submit(Time::ORIGIN, read(Class::Stream, 0, &[disk], 0), "").unwrap();
        let started = scheduler.start(Time::ORIGIN, disk, Class::Scrub).unwrap();
        scheduler.finish(seconds(takes), &started, true);
    }
    for block in 0..10 {
        scheduler.submit(seconds(1.0), read(Class::Stream, block, &[0, 1], block), "").unwrap();
    }
    assert_eq!([0, 1].map(|disk| scheduler.queued(disk)), [8, 2]);

    scheduler.start(seconds(1.0), 0, Class::Scrub).unwrap();
    assert!(!scheduler.has_hung(seconds(1.5), 0) && scheduler.has_hung(seconds(1.51), 0));
    assert_eq!(scheduler.queues(seconds(1.51), &[0, 1], Class::Stream)[0], f64::INFINITY);
    let mut served = 0;
    while let Some(started) = scheduler.start(seconds(1.51), 1, Class::Scrub) {
        scheduler.finish(seconds(1.55), &started, true);
        served += 1;
    }
    assert_eq!(served, 9);
}

#[test]
fn a_slow_disk_is_read_round_even_while_its_queue_is_empty() {
    let mut scheduler = Scheduler::new(4, true);
    for (disk, takes) in [(0, 0.01), (1, 0.04), (2, 0.012), (3, 0.01)] {
        scheduler.submit(Time::ORIGIN, read(Class::Stream, 0, &[disk], 0), "").unwrap();
        let started = scheduler.start(Time::ORIGIN, disk, Class::Scrub).unwrap();
        scheduler.finish(seconds(takes), &started, true);
    }
    let skipped = |disks: [usize; 3]| {
        let queues = scheduler.queues(seconds(1.0), &disks, Class::Stream);
        ParityUse::Anywhere.skip(&queues[..2], queues[2])
    };
    assert_eq!([[0, 1, 3], [0, 2, 3], [0, 3, 1]].map(skipped), [Some(1), None, None]);
}

#[test]
fn parity_is_read_only_to_get_round_a_disk_that_is_well_behind_or_dead() {
    assert_eq!(ParityUse::Selective.skip(&[9.0, 12.0, 1.0], 5.0), Some(1));
    assert_eq!(ParityUse::Selective.skip(&[9.0, 12.0, 1.0], 6.0), None);
    assert_eq!(ParityUse::Selective.skip(&[8.0, 12.0, 1.0], 0.0), None);
    assert_eq!(ParityUse::Anywhere.skip(&[8.0, 12.0, 1.0], 0.0), Some(1));
    assert_eq!(ParityUse::Never.skip(&[1.0, f64::INFINITY], 99.0), Some(1));
    assert_eq!(ParityUse::BelowLongest.skip(&[1.0, f64::INFINITY], f64::INFINITY), None);
}

#[test]
fn a_mirror_comes_with_demand_outlasts_a_lull_and_gives_way_as_room_runs_short() {
    let mut heat = Heat::new(Time::ORIGIN, Duration::from_secs(50), false);
    assert_eq!((0..9).position(|_| heat.add_viewer(Time::ORIGIN)), Some(7));

    let is_mirrored = |at: f64, was: bool| choose_mirrors(&[(heat.at(seconds(at)), was, 10)], 100)[0];
    assert_eq!(
        [0.0, 100.0, 201.0].map(|at| (is_mirrored(at, false), is_mirrored(at, true))),
        [(true, true), (false, true), (false, false)]
    );

    let rivals = [(9.0, true, 10), (50.0, false, 10), (20.0, false, 10)];
    assert_eq!(choose_mirrors(&rivals, 50), [true, true, false]);
    assert_eq!(choose_mirrors(&rivals, 30), [true, false, false]);
    assert_eq!(choose_mirrors(&rivals, 10), [false; 3]);
}
