mod line;

use std::time::Duration;

use proptest::prelude::*;

use self::line::{Run, line};
use super::*;

fn median_ms(queues: &mut [Duration]) -> u128 {
    queues.sort_unstable();
    queues[queues.len() / 2].as_millis()
}

#[track_caller]
fn assert_rates(measured: &[f64], expected: &[f64]) {
    let close = |(measured, expected): (&f64, &f64)| (measured - expected).abs() <= expected * 0.02;
    assert!(measured.len() == expected.len() && measured.iter().zip(expected).all(close), "{measured:?}");
}

#[test]
fn a_full_link_plays_on_fibre_a_country_line_and_both_orbits() {
    // The line, the link, the viewers and their rate, and the start that is left after the leader's round trip.
    let cases = [
        (line(50, 30, 0.0), 45, 10, 4.0, 1.47),
        (line(50, 80, 0.001), 45, 10, 4.0, 1.92),
        (line(50, 50, 0.01), 45, 10, 4.0, 1.95),
        (line(20, 650, 0.001), 18, 4, 4.0, 3.85),
        (line(50, 650, 0.001), 45, 1, 25.0, 4.35),
    ];
    for (line, link, viewers, mbit, start_s) in cases {
        let mut run = Run::new(line, Rate::mbit(link));
        for _ in 0..viewers {
            run.add(mbit, true);
            run.pass(1.0);
        }
        run.pass(5.0);
        let before = run.asked_bytes;
        run.pass(20.0);

        let mut starts: Vec<_> = run.readers.iter().map(|reader| reader.start.unwrap()).collect();
        assert!(median_ms(&mut starts) as f64 <= start_s * 1000.0, "{line:?}: {starts:?}");
        assert!(run.readers.iter().all(|reader| !reader.has_stalled && reader.trouble.is_none()), "{line:?}");
        assert!(run.twice_bytes <= run.arrived_bytes * 3 / 100, "{line:?}: {} twice", run.twice_bytes);
        let asked = (run.asked_bytes - before) as f64 * 8e-6 / 20.0;
        assert!(asked <= link as f64 * 1.005 && asked >= link as f64 * 0.95, "{line:?}: {asked} Mbit/s");
    }
}

#[test]
fn with_nothing_to_lend_each_gets_its_floor_and_second_asks_count_against_it() {
    let mut run = Run::new(line(50, 650, 0.0), Rate::mbit(16));
    (0..4).for_each(|_| run.add(4.0, true));
    run.add(0.0, true);
    run.pass(3.0);
    assert_rates(&run.pass(10.0), &[4.0, 4.0, 4.0, 4.0, 0.0]);

    run.line.loss = 0.02;
    run.pass(17.0);
    assert!(run.twice_bytes > 0);
    assert!(run.asked_bytes <= Rate::mbit(16).bytes_in(Duration::from_secs(30)) + 4 * MAX_EXTENT_BYTES / 10);
}

#[test]
fn extents_are_cut_to_what_tcp_will_send_at_once() {
    let mut run = Run::new(line(20, 100, 0.0), Rate::mbit(2));
    run.window_bytes = Some(7 * 1448);
    run.add(2.0, true);
    run.pass(10.0);
    run.largest_bytes = 0;
    assert_rates(&run.pass(10.0), &[2.0]);
    assert!((5 * 1448..=6 * 1448 - 60).contains(&run.largest_bytes), "{}", run.largest_bytes);
}

#[test]
fn the_first_byte_takes_one_round_trip() {
    let mut run = Run::new(line(20, 650, 0.0), Rate::mbit(18));
    run.add(4.0, true);
    run.pass(1.0);
    assert!(run.readers[0].first_byte.unwrap() < Duration::from_millis(660));
}

#[test]
fn what_is_lent_goes_to_whoever_has_least_in_hand_and_is_then_shared() {
    let mut run = Run::new(line(100, 30, 0.0), Rate::mbit(26));
    run.add(4.0, true);
    run.add(0.0, true);
    run.add(2.0, false);
    run.pass(20.0);
    assert_rates(&run.pass(10.0), &[14.0, 10.0, 2.0]);

    run.add(4.0, true);
    let rates = run.pass(2.0);
    assert!(
        rates[3] > 15.0 && rates[1] > 1.0,
        "the newcomer has most, and the download still some: {rates:?}"
    );
}

#[test]
fn a_download_fills_a_line_of_unknown_rate_and_not_its_queue() {
    for line in
        [line(20, 30, 0.0), line(1, 100, 0.0), line(50, 650, 0.0), line(20, 50, 0.02), line(150, 10, 0.0)]
    {
        let (mut run, mbit) = (Run::new(line, Rate::mbit(1000)), line.rate.0 as f64 / 1e6);
        run.add(0.0, true);
        run.pass(8.0 + 15.0 * line.trip.as_secs_f64());
        run.queues.clear();
        let rate = run.pass(10.0)[0];

        let queue = median_ms(&mut run.queues);
        assert!(rate >= 0.85 * mbit && queue <= 50, "{line:?}: {rate} Mbit/s behind {queue} ms");
        let measured = run.capacity.measured().map(|rate| rate.0 as f64 / 1e6);
        assert!(
            measured.is_some_and(|measured| (0.85 * mbit..=mbit).contains(&measured)),
            "{line:?}: {measured:?}"
        );
    }
}

#[test]
fn a_line_that_was_never_full_has_no_measured_capacity() {
    let mut run = Run::new(line(50, 50, 0.02), Rate::mbit(10));
    run.add(0.0, true);
    run.pass(20.0);
    assert_eq!(run.capacity.measured(), None);
}

#[test]
fn a_neighbours_queue_stops_borrowing_but_not_floors_and_is_no_measure_of_the_line() {
    let mut run = Run::new(line(50, 50, 0.0), Rate::mbit(20));
    run.add(4.0, false);
    run.add(4.0, false);
    run.add(0.0, true);
    run.pass(5.0);
    // A download's queue rises and falls.
    let mut rates = Vec::new();
    for millis in (0..100).map(|step| 200 + step % 10 * 10) {
        run.others_queue = Duration::from_millis(millis);
        rates.push(run.pass(0.2));
    }

    let mean = |reader: usize| rates[50..].iter().map(|rates| rates[reader]).sum::<f64>() / 50.0;
    assert_rates(&[mean(0), mean(1)], &[4.0, 4.0]);
    assert!(mean(2) < 0.5, "{} Mbit/s were borrowed", mean(2));
    assert_eq!(run.capacity.measured(), None);
}

#[test]
fn a_source_that_answers_probes_but_takes_no_connection_for_video_is_given_up() {
    let mut run = Run::new(line(50, 1, 0.0), Rate::mbit(4));
    run.add(4.0, true);
    run.pass(2.0);
    run.refuses_dials = true;
    run.dead = run.connections.keys().copied().filter(|&id| id != ConnectionId(2)).collect();
    run.pass(10.0);
    assert_eq!(run.readers[0].trouble.map(|(_, trouble)| trouble), Some(Trouble::Unreachable));
}

#[test]
fn borrowing_yields_to_floors_on_a_line_that_is_thinner_than_the_link() {
    let mut run = Run::new(line(20, 80, 0.0), Rate::mbit(1000));
    run.add(0.0, true);
    run.pass(10.0);
    (0..4).for_each(|_| run.add(4.0, false));
    run.pass(5.0);
    run.queues.clear();
    assert_rates(&run.pass(10.0)[1..], &[4.0; 4]);
    assert!(median_ms(&mut run.queues) <= 50, "{} ms", median_ms(&mut run.queues));
}

#[test]
fn the_queue_does_not_creep_up_and_a_longer_route_is_not_taken_for_one() {
    let mut run = Run::new(line(4, 60, 0.0), Rate::mbit(1000));
    run.add(0.0, true);
    run.pass(250.0);
    run.queues.clear();
    run.pass(10.0);
    assert!(median_ms(&mut run.queues) <= 50, "{} ms", median_ms(&mut run.queues));

    run.line.trip = Duration::from_millis(300);
    run.pass(20.0);
    assert!(run.pass(10.0)[0] > 3.4);
}

#[test]
fn when_a_line_shrinks_those_who_began_first_keep_their_rate_and_the_others_wait_until_it_recovers() {
    for (trip_ms, mbit_left, kept) in [(30, 20, 4), (30, 39, 9), (650, 10, 2), (80, 3, 0)] {
        let mut run = Run::new(line(50, trip_ms, 0.0), Rate::mbit(42));
        (0..10).for_each(|_| run.add(4.0, true));
        run.pass(8.0);
        // This queue has no limit, so it takes long to tell a slight shortfall, and to drain after a great one.
        run.line.rate = Rate::mbit(mbit_left);
        run.pass(80.0);

        let rates = run.pass(10.0);
        assert_rates(&rates[..kept], &vec![4.0; kept]);
        let others: f64 = rates[kept + 1..].iter().sum();
        assert!(rates[kept] > 0.5 + 3.0 * others, "most of what is left goes to the next: {rates:?}");

        run.line.rate = Rate::mbit(50);
        run.pass(20.0);
        assert!(run.pass(5.0).iter().all(|&rate| rate > 3.95), "{trip_ms} ms");
        assert!(run.readers.iter().all(|reader| reader.trouble.is_none()));
    }
}

#[test]
fn a_line_that_shrinks_below_its_oldest_viewer_is_not_asked_for_ever_more() {
    let mut run = Run::new(line(50, 80, 0.0), Rate::mbit(1));
    run.add(1.0, false);
    run.pass(5.0);
    run.line.rate = Rate(400_000);
    run.pass(60.0);
    let owed = run.line.rate.time_for(run.asked_bytes - run.arrived_bytes);
    assert!(owed < Duration::from_secs(3), "{owed:?}");
    assert!(run.pass(10.0)[0] > 0.35);
}

#[test]
fn second_asks_for_what_was_lent_do_not_hold_a_viewer_up_once_the_loan_has_ended() {
    let mut run = Run::new(line(50, 300, 0.0), Rate::mbit(40));
    run.add(1.0, true);
    run.pass(8.0);
    (run.is_frozen, run.link) = (true, Rate::mbit(1));
    run.pass(2.0);
    run.is_frozen = false;
    run.pass(4.0);
    assert_rates(&run.pass(4.0), &[1.0]);
}

#[test]
fn a_connection_that_dies_in_silence_costs_no_stall_and_is_hung_up() {
    let mut run = Run::new(line(50, 80, 0.0), Rate::mbit(16));
    (0..4).for_each(|_| run.add(4.0, true));
    run.pass(5.0);
    run.dead = run.connections.keys().copied().step_by(2).collect();
    run.pass(10.0);

    assert!(run.readers.iter().all(|reader| !reader.has_stalled && reader.trouble.is_none()));
    assert!(run.dead.iter().filter(|id| run.connections.contains_key(id)).count() < run.dead.len() / 2);
}

#[test]
fn a_frozen_source_is_given_up_after_two_seconds_or_six_round_trips() {
    for (trip_ms, patience_s) in [(1, 2.0), (650, 4.9)] {
        let mut run = Run::new(line(50, trip_ms, 0.0), Rate::mbit(4));
        run.add(4.0, true);
        run.pass(5.0);
        let frozen = run.now;
        run.is_frozen = true;
        run.pass(10.0);

        let (time, trouble) = run.readers[0].trouble.unwrap();
        let late = (time - frozen).as_secs_f64() - trip_ms as f64 / 2000.0;
        assert!(trouble == Trouble::Silent && (late - patience_s).abs() < 0.15, "{trouble:?} after {late} s");
    }
}

#[test]
fn a_reader_who_stops_holds_what_was_on_its_way_and_little_more() {
    for trip_ms in [10, 100, 1000] {
        let (mut run, floor) = (Run::new(line(50, trip_ms, 0.0), Rate::mbit(4)), Rate::mbit(4));
        run.add(4.0, true);
        run.pass(10.0);
        run.readers[0].is_reading = false;
        run.pass(30.0);

        let held: u64 = run.readers[0].held.iter().map(|(start, end)| end - start).sum();
        assert!(held <= 600_000 + 2 * floor.bytes_in(run.line.trip), "{held} bytes at {trip_ms} ms");
        assert_eq!(run.appetite.unwrap().streams, 0);
    }
}

#[test]
fn the_pool_grows_with_the_need_within_its_share_and_shrinks_again() {
    let mut run = Run::new(line(100, 650, 0.0), Rate::mbit(90));
    assert!(run.connections.len() > 16);
    run.fetcher.set_limits(PoolLimits::new(Some(16), 8, Rate::mbit(90)));
    run.add(80.0, true);
    run.pass(15.0);
    assert_eq!(run.connections.len(), 1024 / 8 + 6);

    run.fetcher.close_hold(HoldId(0));
    run.readers.clear();
    run.pass(80.0);
    assert_eq!(run.connections.len(), 256 / 16 + 6);
}

#[test]
fn a_download_that_is_lent_nothing_says_so_and_is_given_up_but_one_on_a_slow_line_is_not() {
    let mut run = Run::new(line(50, 30, 0.0), Rate::mbit(4));
    run.add(4.0, true);
    run.add(0.0, true);
    run.pass(5.0);
    assert_eq!(run.appetite.unwrap().starved, 1);
    run.pass(20.0);
    assert_eq!(run.readers[1].trouble.unwrap().1, Trouble::Starved(Rate::ZERO));

    let mut run = Run::new(line::Line { rate: Rate(60_000), ..line(1, 300, 0.0) }, Rate::mbit(4));
    run.add(0.0, true);
    run.pass(60.0);
    assert_eq!(run.readers[0].trouble, None);
}

#[test]
fn background_work_that_is_lent_nothing_leaves_no_claim_and_waits() {
    let mut run = Run::new(line(50, 30, 0.0), Rate::mbit(4));
    run.add(4.0, false);
    run.add_on(Terms { is_background: true, ..Terms::BULK });
    run.pass(60.0);
    assert_eq!((run.appetite.unwrap().starved, run.readers[1].trouble), (0, None));
}

proptest! {
    #![proptest_config(crate::seeded(12))]

    #[test]
    fn on_any_line_the_link_holds_and_every_viewer_gets_their_rate(
        mbit in 4..=50u64, trip_ms in 1..=1000u64, loss in 0.0..0.02f64, viewers in 1..=6u64,
    ) {
        let link = Rate(mbit * 900_000);
        let (mut run, floor) = (Run::new(line(mbit, trip_ms, loss), link), mbit as f64 * 0.8 / viewers as f64);
        (0..viewers).for_each(|_| run.add(floor, true));
        run.pass(10.0);
        let rates = run.pass(30.0);

        prop_assert!(rates.iter().all(|&rate| rate >= floor * 0.97), "{rates:?} under {floor}");
        prop_assert!(run.asked_bytes <= link.bytes_in(Duration::from_millis(40_300)));
    }
}
