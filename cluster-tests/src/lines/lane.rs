//! One direction of a line. A packet may be lost, waits in the queue, is sent at the line's rate, and travels.
//!
//! There is no I/O here, and the time is passed in.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

/// What a line does to packets, the same in each direction. The default is perfect.
#[derive(Clone, Copy, Debug, Default)]
pub struct Line {
    pub round_trip: Duration,
    /// `None` is unlimited.
    pub rate_bps: Option<u64>,
    /// A packet that would have to wait longer than this to be sent is dropped.
    pub queue: Duration,
    /// The share of packets that is lost at random, from 0 to 1.
    pub loss: f64,
}

impl Line {
    /// Nothing crosses it, and neither end is told.
    pub const DEAD: Self = Self::with_round_trip_ms(0).loss(1.0);

    /// Its queue holds one round trip, as routers are usually sized, and at least 50 ms.
    pub const fn with_round_trip_ms(round_trip_ms: u64) -> Self {
        Self {
            round_trip: Duration::from_millis(round_trip_ms),
            rate_bps: None,
            queue: Duration::from_millis(if round_trip_ms > 50 { round_trip_ms } else { 50 }),
            loss: 0.0,
        }
    }

    pub const fn rate_bps(self, rate_bps: u64) -> Self {
        Self { rate_bps: Some(rate_bps), ..self }
    }

    pub const fn queue_ms(self, queue_ms: u64) -> Self {
        Self { queue: Duration::from_millis(queue_ms), ..self }
    }

    pub const fn loss(self, loss: f64) -> Self {
        Self { loss, ..self }
    }
}

pub struct Lane {
    pub line: Line,
    /// In the order of sending, each with the time at which it reaches the far end.
    packets: VecDeque<(Instant, Vec<u8>)>,
    /// When everything in the queue will have been sent.
    idle_at: Instant,
    random: Pcg32,
    /// The bytes that have reached the far end, for each pair of addresses and ports.
    flows: BTreeMap<u128, u64>,
}

impl Lane {
    /// The same seed loses the same places in a sequence of packets.
    pub fn new(seed: u64, now: Instant) -> Self {
        Self {
            line: Line::default(),
            packets: VecDeque::new(),
            idle_at: now,
            random: Pcg32::seed_from_u64(seed),
            flows: BTreeMap::new(),
        }
    }

    pub fn send(&mut self, packet: Vec<u8>, now: Instant) {
        if self.line.loss > 0.0 && self.random.random_bool(self.line.loss) {
            return;
        }

        self.idle_at = match self.line.rate_bps {
            None => now,
            Some(_) if self.idle_at > now + self.line.queue => return,
            Some(rate_bps) => {
                let bits = 8 * packet.len() as u64;
                self.idle_at.max(now) + Duration::from_nanos(bits * 1_000_000_000 / rate_bps)
            }
        };
        self.packets.push_back((self.idle_at + self.line.round_trip / 2, packet));
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.packets.front().map(|(arrival, _)| *arrival)
    }

    /// The next packet that has reached the far end by `now`, and when it did.
    pub fn receive(&mut self, now: Instant) -> Option<(Instant, Vec<u8>)> {
        let (arrival, packet) = self.packets.pop_front_if(|(arrival, _)| *arrival <= now)?;
        *self.flows.entry(flow_of(&packet)).or_default() += packet.len() as u64;
        Some((arrival, packet))
    }

    pub fn bytes(&self) -> u64 {
        self.flows.values().sum()
    }

    pub fn flows_of_at_least(&self, bytes: u64) -> usize {
        self.flows.values().filter(|&&carried| carried >= bytes).count()
    }
}

/// Both addresses end an IPv4 header that has no options, and both ports follow them in TCP and in UDP.
fn flow_of(packet: &[u8]) -> u128 {
    let mut flow = [0; 16];
    if let Some(ends) = packet.get(12..24) {
        flow[..12].copy_from_slice(ends);
    }
    u128::from_ne_bytes(flow)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends packets of 1,000 bytes all at once, and returns the milliseconds that each took to arrive.
    fn arrivals(line: Line, packets: usize) -> Vec<u128> {
        let start = Instant::now();
        let mut lane = Lane { line, ..Lane::new(1, start) };
        for _ in 0..packets {
            lane.send(vec![0; 1000], start);
        }

        let mut arrivals = Vec::new();
        while let Some(arrival) = lane.next_arrival() {
            assert!(lane.receive(arrival - Duration::from_nanos(1)).is_none());
            lane.receive(arrival).unwrap();
            arrivals.push((arrival - start).as_millis());
        }
        assert_eq!(lane.bytes(), 1000 * arrivals.len() as u64);
        arrivals
    }

    #[test]
    fn a_burst_is_spaced_by_the_rate_and_what_overflows_the_queue_is_dropped() {
        let line = Line::with_round_trip_ms(200).rate_bps(800_000).queue_ms(25);
        assert_eq!(arrivals(line, 10), [110, 120, 130]);
    }

    #[test]
    fn the_given_share_is_lost() {
        let arrived = arrivals(Line::default().loss(0.02), 10_000).len();
        assert!((9750..9850).contains(&arrived), "{arrived}");
        assert_eq!(arrivals(Line::DEAD, 100), [0_u128; 0]);
    }
}
