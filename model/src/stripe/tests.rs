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

/// Disks that keep one byte for each piece of a title, which is enough to tell where every part came from.
struct Miniature(Vec<Vec<Option<u8>>>);

fn value_at(offset: u64) -> u8 {
    ((offset / PIECE_BYTES + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8
}

impl Miniature {
    fn write(map: &BlockMap, disks: usize) -> Self {
        let (mut stored, mut offset) = (vec![Vec::new(); disks], 0);
        while offset < map.size() {
            let places = map.places(offset);
            let data = |place: &Place| {
                (place.offset..place.offset + place.length)
                    .step_by(PIECE_BYTES as usize)
                    .map(value_at)
                    .collect::<Vec<_>>()
            };
            for place in places.iter().filter(|place| place.length > 0) {
                let mut values = data(place);
                if place.is_parity {
                    places[1..map.shape().data()]
                        .iter()
                        .for_each(|other| xor_into(&mut values, &data(other)));
                }
                assert_eq!(
                    stored[place.disk].len() as u64 * PIECE_BYTES,
                    place.disk_offset,
                    "a gap or an overlap"
                );
                stored[place.disk].extend(values.into_iter().map(Some));
            }
            offset = map.group_at(offset).end;
        }
        Self(stored)
    }

    fn read(&self, place: Place) -> Option<Vec<u8>> {
        self.0[place.disk]
            .iter()
            .skip((place.disk_offset / PIECE_BYTES) as usize)
            .take(place.length.div_ceil(PIECE_BYTES) as usize)
            .copied()
            .collect()
    }

    fn rebuild(&self, map: &BlockMap, lost: Place) -> Option<Vec<u8>> {
        let mut sum = vec![0; lost.length.div_ceil(PIECE_BYTES) as usize];
        map.fellows(lost)
            .into_iter()
            .try_for_each(|fellow| self.read(fellow).map(|values| xor_into(&mut sum, &values)))?;
        Some(sum)
    }
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn any_range_is_found_and_with_redundancy_also_without_any_one_disk(
        layout in prop::sample::select(&Layout::ALL[..]),
        room in prop::collection::vec(1000..4000_u64, 1..=32),
        (pieces, odd_bytes, block_pieces) in (0..90_u64, -1..=1_i64, 1..=4_u64),
        (start, gone) in any::<(prop::sample::Index, prop::sample::Index)>(),
        seed: u64,
    ) {
        let (size, shape) = ((pieces * PIECE_BYTES).saturating_add_signed(odd_bytes), Shape::of(layout, 2, &room));
        let map = Dealer::default().deal(shape, size, block_pieces * PIECE_BYTES, seed % 500_000, &room, seed).unwrap();
        let mut disks = Miniature::write(&map, room.len());
        if shape.tolerance() > 0 {
            let gone = gone.index(room.len());
            prop_assert!(map.survives(|disk| disk == gone));
            disks.0[gone].fill(None);
        }
        prop_assert_eq!(shape.tolerance() > 0, layout != Layout::Segment && room.len() > 1);

        let mut offset = start.index(pieces as usize + 1) as u64 * PIECE_BYTES;
        while offset < size {
            let copies = map.copies(offset..offset + 3 * PIECE_BYTES);
            let found = copies.iter().find_map(|&copy| disks.read(copy)).or_else(|| disks.rebuild(&map, copies[0]));
            let end = offset + copies[0].length;
            prop_assert_eq!(found, Some((offset..end).step_by(PIECE_BYTES as usize).map(value_at).collect()));
            offset = end;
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
