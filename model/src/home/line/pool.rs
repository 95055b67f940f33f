//! The connections to one source: how many there are, and which of them takes the next ask.
//!
//! TCP halves its pace at every lost packet and holds back all that follows one, so on a long or lossy line
//! one connection carries little. Many do, each with hardly more than the ten packets that it may always
//! send, and a loss then delays one extent. After a loss it may send fewer, and an extent that did not fit would
//! take two round trips. So the source says what fits, and the extents on that connection are cut to it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::gauge::{EXTENT_BYTES, Gauge};
use super::{Command, ConnectionId};
use crate::{Rate, Time};

/// The other nodes to which a node keeps connections while it wants nothing of them.
pub const WARM_LINES: usize = 16;
/// What all of a node's lines share, idle and busy.
const WARM_CONNECTIONS: usize = 256;
const BUSY_CONNECTIONS: usize = 1024;
/// The same on a node that is resting, whose every packet is counted.
const RESTING_CONNECTIONS: usize = 12;
/// The extents that one connection may come to have on their way.
const MAX_DEPTH: f64 = 4.0;
/// What is kept free of TCP's window, for headers and the empty message that follows an extent.
const TRAILER_BYTES: u64 = 1600;
const LEAST_ROOM_BYTES: u64 = 2700;
/// Where more than this share of extents is slow, none is put behind another while the pool can grow instead.
const LOSSY: f64 = 0.04;
/// The extents over which that share is averaged, and the connections among which a second ask picks.
const SAMPLE: (f64, usize) = (64.0, 16);
/// Handshakes under way at once: for warmth on all lines, and on one for floors or asks that wait.
const MAX_DIALS: (usize, usize) = (48, 160);
/// After a dial has failed, the pause before the next: at first, at most for a reader, and at most.
const REDIAL: [Duration; 3] = [Duration::from_millis(50), Duration::from_secs(1), Duration::from_secs(30)];
const IDLE_LIFE: Duration = Duration::from_secs(60);
/// Linux starts a connection's window afresh when it has rested for a round trip and this.
const REST: Duration = Duration::from_millis(200);

/// One line's share of its node's connections, not counting the few for probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolLimits {
    warm: usize,
    warm_dials: usize,
    most: usize,
    /// No more are kept warm than this rate would use.
    link: Rate,
    /// Nothing is dialled or probed unless a reader needs it.
    pub(super) is_resting: bool,
}

impl PoolLimits {
    /// For one of `busy` lines in use. `warm` is the number that are kept warm, if this is one of them.
    pub fn new(warm: Option<usize>, busy: usize, link: Rate) -> Self {
        let share = |all: usize, lines: usize| (all / lines.max(1)).max(2);
        Self {
            warm: warm.map_or(0, |lines| share(WARM_CONNECTIONS, lines)),
            warm_dials: share(MAX_DIALS.0, warm.unwrap_or(1)),
            most: share(BUSY_CONNECTIONS, busy),
            link,
            is_resting: false,
        }
    }

    /// The same for a node that is resting.
    pub fn resting(self) -> Self {
        let warm = (self.warm * RESTING_CONNECTIONS).div_ceil(WARM_CONNECTIONS);
        Self { warm, warm_dials: 0, is_resting: true, ..self }
    }

    /// A handshake takes two round trips, so the further the source, the more is kept ready.
    fn warm(&self, trip: Duration) -> usize {
        let useful = usize::try_from(self.link.bytes_in(trip) / EXTENT_BYTES).unwrap_or(usize::MAX);
        (trip.as_millis() as usize / 8).min(useful).clamp(1, 128).min(self.warm)
    }

    fn most(&self, trip: Duration) -> usize {
        (2 * trip.as_millis() as usize).clamp(8, 512).min(self.most)
    }
}

pub struct Pool {
    pub limits: PoolLimits,
    carriers: BTreeMap<ConnectionId, Carrier>,
    /// Those with room: the emptiest first, and of them the one whose window is the freshest.
    ready: BTreeSet<Rank>,
    dialling: BTreeSet<ConnectionId>,
    last_id: u64,
    /// When a dial last failed, and the pause that this calls for.
    setback: Option<(Time, Duration)>,
    last_swept: Time,
    slow_share: f64,
    /// An ask has just been put behind another on a lossy line.
    is_crowded: bool,
}

type Rank = (u64, Reverse<Time>, ConnectionId);

struct Carrier {
    asked_bytes: u64,
    /// The extents that it may have on their way, and what TCP's window allows.
    depth: f64,
    window_bytes: u64,
    was_filled: bool,
    /// An ask is late on it, and the next would wait behind that.
    is_blocked: bool,
    last_used: Time,
    last_heard: Time,
}

impl Carrier {
    fn rank(&self, id: ConnectionId) -> Rank {
        (self.asked_bytes, Reverse(self.last_used), id)
    }

    fn has_room(&self, extent_bytes: u64) -> bool {
        let is_shallow = self.asked_bytes as f64 <= (self.depth.floor() - 0.5) * extent_bytes as f64;
        !self.is_blocked && is_shallow && (self.asked_bytes == 0 || self.room_bytes() >= extent_bytes / 2)
    }

    fn room_bytes(&self) -> u64 {
        self.window_bytes.saturating_sub(self.asked_bytes + TRAILER_BYTES)
    }
}

impl Pool {
    pub fn new(now: Time, limits: PoolLimits) -> Self {
        let (carriers, ready, dialling) = Default::default();
        Self {
            limits,
            carriers,
            ready,
            dialling,
            last_id: 0,
            setback: None,
            last_swept: now,
            slow_share: 0.0,
            is_crowded: false,
        }
    }

    pub fn len(&self) -> usize {
        self.carriers.len()
    }

    /// What is on its way on all connections.
    pub fn asked_bytes(&self) -> u64 {
        self.carriers.values().map(|carrier| carrier.asked_bytes).sum()
    }

    pub fn is_dialling(&self) -> bool {
        !self.dialling.is_empty()
    }

    pub fn note_dialled(&mut self, id: ConnectionId) {
        self.dialling.remove(&id);
        self.setback = None;
    }

    pub fn add(&mut self, now: Time, id: ConnectionId) {
        let carrier = Carrier {
            asked_bytes: 0,
            depth: 1.0,
            window_bytes: u64::MAX,
            was_filled: false,
            is_blocked: false,
            last_used: now,
            last_heard: now,
        };
        self.ready.insert(carrier.rank(id));
        self.carriers.insert(id, carrier);
    }

    /// A connection that breaks is a setback too, or a source that hangs up at once would be dialled in a loop.
    pub fn remove(&mut self, now: Time, id: ConnectionId) {
        let has_failed = self.dialling.remove(&id);
        self.forget(id);
        self.setback = Some(match self.setback {
            Some((time, pause)) if has_failed && now - time >= pause.min(REDIAL[1]) => {
                (now, REDIAL[2].min(2 * pause))
            }
            Some(setback) => setback,
            None => (now, REDIAL[0]),
        });
    }

    /// The connection for the next ask, and the most to ask for on it.
    pub fn next_free(&self, gauge: &Gauge) -> Option<(ConnectionId, u64)> {
        let &(.., id) = self.ready.first()?;
        Some((id, self.carriers.get(&id)?.room_bytes().clamp(LEAST_ROOM_BYTES, gauge.extent_bytes())))
    }

    /// For an extent whose size has been fixed.
    pub fn widest_free(&self) -> Option<ConnectionId> {
        let ready = self.ready.iter().take(SAMPLE.1).map(|&(bytes, _, id)| (bytes, id));
        ready.min_by_key(|(bytes, id)| (*bytes, Reverse(self.carriers[id].room_bytes()))).map(|(_, id)| id)
    }

    pub fn note_window(&mut self, id: ConnectionId, bytes: u64, gauge: &Gauge) {
        self.change(id, gauge, |carrier| carrier.window_bytes = bytes);
    }

    pub fn last_heard(&self, id: ConnectionId) -> Option<Time> {
        self.carriers.get(&id).map(|carrier| carrier.last_heard)
    }

    pub fn note_asked(&mut self, now: Time, id: ConnectionId, bytes: u64, gauge: &Gauge) {
        let is_behind = self.carriers.get(&id).is_some_and(|carrier| carrier.asked_bytes > 0);
        self.is_crowded |= is_behind && self.slow_share > LOSSY;
        self.change(id, gauge, |carrier| {
            if carrier.asked_bytes == 0 && now - carrier.last_heard > gauge.trip() + REST {
                carrier.depth = 1.0;
            }
            carrier.asked_bytes += bytes;
            carrier.was_filled = !carrier.has_room(gauge.extent_bytes());
            carrier.last_used = now;
        });
    }

    /// An answer has freed `bytes`. If it was an extent, `took` shows whether TCP could send it at once.
    pub fn note_answer(
        &mut self,
        now: Time,
        id: ConnectionId,
        bytes: u64,
        took: Option<Duration>,
        gauge: &Gauge,
    ) {
        let prompt = gauge.trip() * 3 / 2 + Duration::from_millis(10);
        if let Some(took) = took {
            self.slow_share += (f64::from(took > prompt) - self.slow_share) / SAMPLE.0;
        }
        self.change(id, gauge, |carrier| {
            // The loss that made it slow has since cut the window, as CUBIC does, by three tenths.
            if took > Some(prompt) && carrier.window_bytes != u64::MAX {
                carrier.window_bytes = carrier.window_bytes / 10 * 7;
            }
            carrier.asked_bytes -= bytes;
            (carrier.is_blocked, carrier.last_heard) = (false, now);
            carrier.depth = match took {
                Some(took) if took > prompt => carrier.depth / 2.0,
                Some(_) if carrier.was_filled => carrier.depth + 1.0 / carrier.depth.floor(),
                _ => carrier.depth,
            }
            .clamp(1.0, MAX_DEPTH);
        });
    }

    pub fn note_late(&mut self, id: ConnectionId, gauge: &Gauge) {
        self.change(id, gauge, |carrier| carrier.is_blocked = true);
    }

    /// Dials and hangs up, and says when it would next dial. `is_short` means that an ask found no room, and
    /// `others` are the connections that probes lack. What `floors` will need is dialled before it is missed.
    pub fn tend(
        &mut self,
        now: Time,
        is_short: bool,
        others: usize,
        floors: Rate,
        gauge: &Gauge,
        commands: &mut Vec<Command>,
    ) -> Option<Time> {
        let trip = gauge.shortest_trip();
        let (warm, most) = (self.limits.warm(trip), self.limits.most(trip));
        // Half as many again, for the extents that take a second round trip.
        let needed = (floors.bytes_in(trip * 3 / 2) / gauge.extent_bytes()).min(most as u64) as usize;
        self.sweep(now, warm.max(needed), most, commands);

        let missing = match std::mem::take(&mut self.is_crowded) || is_short {
            true => (self.len() / 2).clamp(1, MAX_DIALS.1).min(most.saturating_sub(self.len())),
            false => 0,
        };
        let missing = missing.max(needed.saturating_sub(self.len()).min(MAX_DIALS.1));
        let missing =
            others + missing.max(warm.min(most).saturating_sub(self.len()).min(self.limits.warm_dials));
        if self.dialling.len() >= missing {
            return None;
        }
        let longest = if is_short { REDIAL[1] } else { REDIAL[2] };
        let earliest = self.setback.map(|(time, pause)| time + pause.min(longest));
        if earliest > Some(now) {
            return earliest;
        }
        // One is enough to find out whether a source is back.
        while self.dialling.len() < if self.setback.is_some() { 1 } else { missing } {
            self.last_id += 1;
            self.dialling.insert(ConnectionId(self.last_id));
            commands.push(Command::Dial(ConnectionId(self.last_id)));
        }
        None
    }

    /// Lets a new reader try at once, whatever has failed before.
    pub fn forgive(&mut self) {
        self.setback = self.setback.map(|(_, pause)| (Time::ORIGIN, pause));
    }

    fn sweep(&mut self, now: Time, warm: usize, most: usize, commands: &mut Vec<Command>) {
        if now - self.last_swept < Duration::from_secs(1) {
            return;
        }
        self.last_swept = now;
        let idle: Vec<_> = self.ready.iter().take_while(|(bytes, ..)| *bytes == 0).copied().collect();
        for (_, Reverse(last_used), id) in idle.into_iter().rev() {
            if self.len() > most || (self.len() > warm && now - last_used >= IDLE_LIFE) {
                self.forget(id);
                commands.push(Command::HangUp(id));
            }
        }
    }

    fn forget(&mut self, id: ConnectionId) {
        if let Some(carrier) = self.carriers.remove(&id) {
            self.ready.remove(&carrier.rank(id));
        }
    }

    fn change(&mut self, id: ConnectionId, gauge: &Gauge, change: impl FnOnce(&mut Carrier)) {
        let Some(carrier) = self.carriers.get_mut(&id) else { return };
        self.ready.remove(&carrier.rank(id));
        change(carrier);
        if carrier.has_room(gauge.extent_bytes()) {
            self.ready.insert(carrier.rank(id));
        }
    }
}
