//! A fetcher, a line and some readers, on a simulated clock.
//!
//! The line has a rate, a queue and a delay. A lost packet holds up its connection for as long as TCP would
//! take to repair it. TCP's own windows are left out: the tests across namespaces have those.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::home::line::*;
use crate::pacing::Appetite;
use crate::{Rate, Time};

#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub rate: Rate,
    pub trip: Duration,
    pub loss: f64,
}

pub fn line(mbit: u64, trip_ms: u64, loss: f64) -> Line {
    Line { rate: Rate::mbit(mbit), trip: Duration::from_millis(trip_ms), loss }
}

enum Event {
    Call,
    Connected(ConnectionId),
    /// These two reach the source.
    Ask(ConnectionId, Ask),
    Probe(ConnectionId),
    Extent(ConnectionId, AskId, u64),
    Echo(ConnectionId, Echo),
}

/// A player that starts with two seconds in hand, or a download if its floor is zero.
pub struct Reader {
    pub want: WantId,
    floor: Rate,
    opened: Time,
    pub taken: u64,
    /// Extents that have arrived and not been taken.
    pub held: BTreeMap<u64, u64>,
    pub is_reading: bool,
    pub first_byte: Option<Duration>,
    pub start: Option<Duration>,
    pub has_stalled: bool,
    pub trouble: Option<(Time, Trouble)>,
}

pub struct Run {
    pub line: Line,
    pub fetcher: Fetcher,
    pub capacity: Capacity,
    pub now: Time,
    /// What the floors leave of this is lent.
    pub link: Rate,
    pub readers: Vec<Reader>,
    pub connections: BTreeMap<ConnectionId, Time>,
    /// Nothing comes back on these.
    pub dead: BTreeSet<ConnectionId>,
    pub is_frozen: bool,
    pub refuses_dials: bool,
    /// What a neighbour's download keeps in the queue.
    pub others_queue: Duration,
    /// What the source says of TCP's window, and the largest extent that was asked for.
    pub window_bytes: Option<u64>,
    pub largest_bytes: u64,
    pub appetite: Option<Appetite>,
    pub asked_bytes: u64,
    pub arrived_bytes: u64,
    pub twice_bytes: u64,
    /// The queue that the packets of a neighbour's call meet.
    pub queues: Vec<Duration>,
    busy_until: Time,
    events: BTreeMap<(Time, u64), Event>,
    random: u64,
}

impl Run {
    /// The source has been known for five seconds.
    pub fn new(line: Line, link: Rate) -> Self {
        let mut run = Self {
            line,
            fetcher: Fetcher::new(Time::ORIGIN, PoolLimits::new(Some(1), 1, link)),
            capacity: Capacity::default(),
            now: Time::ORIGIN,
            link,
            readers: Vec::new(),
            connections: BTreeMap::new(),
            dead: BTreeSet::new(),
            is_frozen: false,
            refuses_dials: false,
            others_queue: Duration::ZERO,
            window_bytes: None,
            largest_bytes: 0,
            appetite: None,
            asked_bytes: 0,
            arrived_bytes: 0,
            twice_bytes: 0,
            queues: Vec::new(),
            busy_until: Time::ORIGIN,
            events: BTreeMap::new(),
            random: 1,
        };
        run.happen(Event::Call);
        run.pass(5.0);
        run
    }

    pub fn add(&mut self, mbit: f64, borrows: bool) {
        self.add_on(Terms { floor: Rate((mbit * 1e6) as u64), borrows, ..Terms::BULK });
    }

    pub fn add_on(&mut self, terms: Terms) {
        let (hold, floor) = (HoldId(self.readers.len() as u64), terms.floor);
        self.fetcher.open_hold(self.now, hold, Terms { rank: hold.0, ..terms });
        self.readers.push(Reader {
            want: self.fetcher.open_want(self.now, hold, 0..1 << 40).unwrap(),
            floor,
            opened: self.now,
            taken: 0,
            held: BTreeMap::new(),
            is_reading: true,
            first_byte: None,
            start: None,
            has_stalled: false,
            trouble: None,
        });
    }

    /// Lets `seconds` go by, and returns what each reader took in them, in Mbit/s.
    pub fn pass(&mut self, seconds: f64) -> Vec<f64> {
        let (end, before) = (self.now + Duration::from_secs_f64(seconds), self.taken());
        loop {
            let (commands, next) = self.fetcher.poll(self.now);
            assert!(next.is_none_or(|next| next > self.now), "it would spin at {:?}", self.now);
            commands.into_iter().for_each(|command| self.obey(command));
            let event = self.events.first_key_value().map(|(&(time, _), _)| time);
            self.now = next.into_iter().chain(event).fold(end, Time::min);
            if event == Some(self.now) {
                let (_, event) = self.events.pop_first().unwrap();
                self.happen(event);
            } else if self.now == end {
                break;
            }
        }
        (0..self.readers.len()).for_each(|index| self.read(index));
        self.taken()
            .iter()
            .zip(before)
            .map(|(after, before)| (after - before) as f64 * 8e-6 / seconds)
            .collect()
    }

    fn taken(&self) -> Vec<u64> {
        self.readers.iter().map(|reader| reader.taken).collect()
    }

    fn obey(&mut self, command: Command) {
        let there = self.now + self.line.trip / 2;
        match command {
            Command::Dial(id) => self.schedule(self.now + 2 * self.line.trip, Event::Connected(id)),
            Command::HangUp(id) => _ = self.connections.remove(&id),
            Command::Ask(id, ask) => {
                self.asked_bytes += ask.extent.end - ask.extent.start;
                self.largest_bytes = self.largest_bytes.max(ask.extent.end - ask.extent.start);
                let repair = self.repair_time(1);
                self.schedule(there + repair, Event::Ask(id, ask));
            }
            Command::Probe(id, appetite) => {
                self.appetite = Some(appetite);
                self.schedule(there, Event::Probe(id));
            }
            Command::Fail(want, trouble) => {
                let reader = self.readers.iter_mut().find(|reader| reader.want == want).unwrap();
                reader.trouble = Some((self.now, trouble));
            }
        }
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Call => {
                self.queues.push(self.busy_until - self.now);
                self.schedule(self.now + Duration::from_millis(97), Event::Call);
            }
            Event::Connected(id) if self.is_frozen || self.refuses_dials => self.fetcher.lost(self.now, id),
            Event::Connected(id) => {
                self.connections.insert(id, self.now);
                self.fetcher.connected(self.now, id, self.line.trip);
            }
            Event::Ask(id, ask) => {
                let bytes = ask.extent.end - ask.extent.start;
                self.send(id, bytes, Event::Extent(id, ask.id, bytes));
            }
            Event::Probe(id) => {
                let floors = Rate(self.readers.iter().map(|reader| reader.floor.0).sum());
                let sent = self.now + Duration::from_secs(12_345);
                self.send(
                    id,
                    100,
                    Event::Echo(id, Echo { sent, clock: 1, allowance: self.link.less(floors) }),
                );
            }
            Event::Extent(id, ..) | Event::Echo(id, _) if !self.connections.contains_key(&id) => {}
            Event::Echo(id, echo) => self.fetcher.echoed(self.now, id, echo),
            Event::Extent(_, ask, bytes) => {
                self.arrived_bytes += bytes;
                self.capacity.note(
                    self.now,
                    &"shore".parse().unwrap(),
                    bytes,
                    self.fetcher.is_full(self.now),
                );
                match self.fetcher.arrived(self.now, ask, self.window_bytes) {
                    Arrival::Fresh(want, extent) => {
                        let index = self.readers.iter().position(|reader| reader.want == want).unwrap();
                        assert_eq!(self.readers[index].held.insert(extent.start, extent.end), None);
                        self.read(index);
                    }
                    Arrival::Twice => self.twice_bytes += bytes,
                    Arrival::Unwanted => {}
                }
            }
        }
    }

    fn read(&mut self, index: usize) {
        let (reader, now) = (&mut self.readers[index], self.now);
        let age = now - reader.opened;
        if let Some(start) = reader.start.filter(|_| reader.is_reading) {
            reader.has_stalled |= reader.floor.bytes_in(age - start) > reader.taken;
        }
        while reader.is_reading
            && let Some(end) = reader.held.remove(&reader.taken)
        {
            reader.taken = end;
            reader.first_byte.get_or_insert(age);
        }
        if reader.taken >= reader.floor.bytes_in(Duration::from_secs(2)) {
            reader.start.get_or_insert(age);
        }
        self.fetcher.taken(now, reader.want, reader.taken);
    }

    /// From the source, through the queue, and in order on its connection.
    fn send(&mut self, id: ConnectionId, bytes: u64, event: Event) {
        if self.is_frozen || self.dead.contains(&id) {
            return;
        }
        let packets = bytes.div_ceil(1448);
        self.busy_until = self.busy_until.max(self.now) + self.line.rate.time_for(bytes + 52 * packets);
        let arrives = self.busy_until + self.others_queue + self.line.trip / 2 + self.repair_time(packets);
        if let Some(last) = self.connections.get_mut(&id) {
            *last = arrives.max(*last);
            let arrives = *last;
            self.schedule(arrives, event);
        }
    }

    fn repair_time(&mut self, packets: u64) -> Duration {
        let (trip, mut longest) = (self.line.trip, Duration::ZERO);
        for packet in 1..=packets {
            if self.is_lost() {
                let first = if packet == packets { trip * 5 / 4 + Duration::from_millis(20) } else { trip };
                longest = longest.max(first + if self.is_lost() { 4 * trip } else { Duration::ZERO });
            }
        }
        longest
    }

    fn is_lost(&mut self) -> bool {
        (self.next_random() >> 11) as f64 / (1u64 << 53) as f64 > 1.0 - self.line.loss
    }

    fn next_random(&mut self) -> u64 {
        self.random =
            self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        self.random
    }

    fn schedule(&mut self, time: Time, event: Event) {
        let order =
            self.events.range((time, 0)..=(time, u64::MAX)).next_back().map_or(0, |(key, _)| key.1 + 1);
        self.events.insert((time, order), event);
    }
}
