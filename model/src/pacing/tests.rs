use super::*;

const CHUNK: u64 = 256 * 1024;

/// Greedy streams on a simulated clock: each asks for more the moment that it has sent.
struct Run {
    pacer: Pacer<usize>,
    now: Time,
    flows: Vec<FlowId>,
}

fn peer() -> MemberName {
    "n2".parse().unwrap()
}

impl Run {
    fn new(spare: Rate) -> Self {
        Self { pacer: Pacer::new(Time::ORIGIN, spare), now: Time::ORIGIN, flows: Vec::new() }
    }

    fn add(&mut self, mbit: u64, borrows: bool, lane: Option<MemberName>) {
        let id = self.pacer.open(self.now, FlowSpec { floor: Rate::mbit(mbit), borrows, lane });
        self.pacer.wait(self.now, id, CHUNK, self.flows.len());
        self.flows.push(id);
    }

    fn lend(&mut self, mbit: u64, seconds: u64) {
        let loans = BTreeMap::from([(peer(), Rate::mbit(mbit))]);
        self.pacer.set_loans(self.now, self.now + Duration::from_secs(seconds), Rate::ZERO, &loans);
    }

    /// Each stream's rate over the next ten seconds, in Mbit/s.
    fn ten_seconds(&mut self) -> Vec<f64> {
        let end = self.now + Duration::from_secs(10);
        let mut sent = vec![0; self.flows.len()];
        loop {
            let mut released = Vec::new();
            let next = self.pacer.poll(self.now, |stream, bytes| released.push((stream, bytes)));
            for &(stream, bytes) in &released {
                sent[stream] += bytes;
                self.pacer.wait(self.now, self.flows[stream], CHUNK, stream);
            }
            if released.is_empty() {
                if self.now == end {
                    return sent.into_iter().map(|bytes| bytes as f64 * 8.0 / 1e7).collect();
                }
                self.now = next.map_or(end, |next| next.min(end));
            }
        }
    }
}

#[track_caller]
fn assert_rates(measured: &[f64], expected: &[f64]) {
    let close = |(measured, expected): (&f64, &f64)| (measured - expected).abs() <= expected * 0.011;
    assert!(measured.len() == expected.len() && measured.iter().zip(expected).all(close), "{measured:?}");
}

#[test]
fn on_a_full_link_each_stream_gets_its_floor_and_together_no_more() {
    let mut run = Run::new(Rate::UNLIMITED);
    (0..4).for_each(|_| run.add(4, true, Some(peer())));
    run.add(0, true, Some(peer()));

    let rates = run.ten_seconds();
    assert_rates(&rates, &[4.0, 4.0, 4.0, 4.0, 0.0]);
    assert!(rates.iter().sum::<f64>() <= 16.0);
}

#[test]
fn a_loan_is_shared_equally_on_top_of_the_floors_and_can_be_taken_back() {
    let mut run = Run::new(Rate::UNLIMITED);
    run.add(4, true, Some(peer()));
    run.add(0, true, Some(peer()));
    run.add(2, false, Some(peer()));

    run.lend(10, 60);
    assert_rates(&run.ten_seconds(), &[9.0, 5.0, 2.0]);
    run.lend(0, 60);
    assert_rates(&run.ten_seconds(), &[4.0, 0.0, 2.0]);
}

#[test]
fn a_loan_that_is_not_renewed_lapses() {
    let mut run = Run::new(Rate::UNLIMITED);
    run.add(0, true, Some(peer()));
    run.lend(10, 5);
    assert_rates(&run.ten_seconds(), &[5.0]);
}

#[test]
fn local_and_remote_borrowers_share_the_nodes_spare_bandwidth() {
    let mut run = Run::new(Rate::mbit(12));
    run.add(4, true, None);
    run.add(0, true, Some(peer()));

    run.lend(100, 60);
    assert_rates(&run.ten_seconds(), &[10.0, 6.0]);
    run.lend(2, 60);
    assert_rates(&run.ten_seconds(), &[14.0, 2.0]);
}

#[test]
fn an_idle_stream_saves_up_less_than_a_third_of_a_second() {
    let mut pacer = Pacer::<()>::new(Time::ORIGIN, Rate::ZERO);
    let flow = pacer.open(Time::ORIGIN, FlowSpec { floor: Rate::mbit(4), borrows: true, lane: None });
    assert_eq!(pacer.try_take(Time::ORIGIN, flow, CHUNK), None);
    assert_eq!(pacer.try_take(Time::from_secs(60.0), flow, CHUNK), Some(150_000));
    assert_eq!(pacer.try_take(Time::from_secs(60.0), flow, CHUNK), None);
}

#[test]
fn a_lane_asks_for_more_only_while_it_uses_what_it_has() {
    let mut run = Run::new(Rate::mbit(8));
    run.add(0, true, Some(peer()));
    let mut ceiling_with = |mbit| {
        run.lend(mbit, 60);
        run.ten_seconds();
        run.pacer.end_period(run.now);
        run.pacer.appetites().next().unwrap().1.ceiling
    };

    assert_eq!(ceiling_with(4), Rate::UNLIMITED);
    assert_rates(&[ceiling_with(100).0 as f64], &[16e6]);

    run.pacer.close(run.flows[0]);
    (0..2).for_each(|_| run.pacer.end_period(run.now));
    assert_eq!(run.pacer.appetites().count(), 0);
}

#[test]
fn in_a_crowd_a_local_stream_is_paid_a_piece_ahead_and_one_on_the_link_never_is() {
    let (floor, mut pacer) = (Rate(250_000), Pacer::<usize>::new(Time::ORIGIN, Rate::ZERO));
    let lanes = (0..CROWD).map(|stream| (stream == 0).then(peer));
    let flows: Vec<_> =
        lanes.map(|lane| pacer.open(Time::ORIGIN, FlowSpec { floor, borrows: false, lane })).collect();
    flows.iter().zip(0..).for_each(|(&flow, stream)| pacer.wait(Time::ORIGIN, flow, PIECE_BYTES, stream));

    let (mut now, mut sent, mut sends) = (Time::ORIGIN, vec![0; CROWD], vec![0; CROWD]);
    while now < Time::from_secs(20.0) {
        let mut released = Vec::new();
        let next = pacer.poll(now, |stream, bytes| released.push((stream, bytes)));
        let earned = floor.bytes_in(now - Time::ORIGIN);
        for &(stream, bytes) in &released {
            let advance = if stream == 0 { 0 } else { PIECE_BYTES };
            assert!(sent[stream] + floor.bytes_in(FLOOR_STEP) + 1 >= earned, "it has fallen behind");
            sent[stream] += bytes;
            sends[stream] += 1;
            assert!(sent[stream] <= earned + advance);
            assert_eq!(pacer.is_paid_ahead(now, flows[stream]) && sent[stream] > earned, stream > 0);
            pacer.wait(now, flows[stream], PIECE_BYTES, stream);
        }
        if released.is_empty() {
            now = next.unwrap();
        }
    }
    assert!(sends[0] >= 199 && sends[1..].iter().all(|&count| count == 10), "{sends:?}");
}

#[test]
fn bulk_work_is_refused_only_after_an_unbroken_spell_under_the_minimum() {
    let mut transfer = Starvation::default();
    let mut wait =
        |seconds, bytes| (0..seconds).map(|_| transfer.note(Duration::from_secs(1), bytes)).last().unwrap();

    assert_eq!(wait(18, 0), Hunger::Starved);
    assert_eq!(wait(2, 8000), Hunger::Fed);
    assert_eq!(wait(19, 1000), Hunger::Starved);
    assert_eq!(wait(1, 1000), Hunger::Hopeless(Rate(8000)));
}

#[test]
fn homes_that_ask_share_the_spare_bandwidth_by_streams_within_their_loans() {
    let (mut pacer, now) = (Pacer::<()>::new(Time::ORIGIN, Rate::mbit(30)), Time::ORIGIN);
    let (one, other) = (peer(), "n3".parse::<MemberName>().unwrap());
    let hungry = |streams| Appetite { streams, ceiling: Rate::UNLIMITED, starved: 0 };
    assert_eq!(pacer.allow(now, &one, hungry(2)), Rate::ZERO, "nothing has been lent");
    assert_eq!(pacer.allow(now, &other, hungry(1)), Rate::ZERO);
    assert_eq!(pacer.appetites().collect::<Vec<_>>(), [(&one, hungry(2)), (&other, hungry(1))]);

    let lend = |pacer: &mut Pacer<()>, mbit| {
        let loans = BTreeMap::from([(other.clone(), Rate::mbit(mbit))]);
        pacer.set_loans(now, Time::from_secs(1.0), Rate::UNLIMITED, &loans);
        [pacer.allow(now, &one, hungry(2)), pacer.allow(now, &other, hungry(1))]
    };
    assert_eq!(lend(&mut pacer, 100), [Rate::mbit(20), Rate::mbit(10)]);
    assert_eq!(lend(&mut pacer, 4), [Rate::mbit(26), Rate::mbit(4)]);

    pacer.end_period(Time::from_secs(4.0));
    assert_eq!(pacer.appetites().count(), 0, "a home that has gone wants nothing");
}
